"""One route's pace as it is stored, and its tables for the timetable that is in force."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor

from torchmsvar.devices.buffers import Buffers
from torchmsvar.devices.tensors import concatenate
from torchmsvar.pace.baseline import DAY_TYPES, HOURS, BaselineTimes, profile_of
from torchmsvar.pace.delays import DelayCoefficients
from torchmsvar.pace.links import MOST_CELLS, LinkName, LinkTable

_COEFFICIENTS = ("of_median", "of_spread", "fading", "shape")


class PaceTables(NamedTuple):
    """The paces of some routes: a row for each link of their `LinkTable`, and a row of coefficients for each route."""

    roads: LinkTable
    usual: BaselineTimes
    delays: DelayCoefficients

    @classmethod
    def join(cls, parts: Sequence["PaceTables"]) -> "PaceTables":
        """Join several routes' tables, whose variants have been padded to one number of links."""
        joined = concatenate(parts)
        links = [len(part.roads.seconds) for part in parts]
        first = np.repeat(np.cumsum(links) - links, [len(part.roads.of_variant) for part in parts])
        rows = joined.roads.of_variant
        of_variant = np.where(rows >= 0, rows + first[:, None], rows)
        return joined._replace(roads=joined.roads._replace(names=[], of_variant=of_variant))

    def delays_of(self, route: Int[Tensor, " bus"]) -> DelayCoefficients:
        """Return the delay coefficients with a row for each bus, taken from its route."""
        return self.delays._replace(**{name: getattr(self.delays, name)[route] for name in _COEFFICIENTS})


class Pace(Buffers):
    """A route's stored pace. It also has the fields of `BaselineTimes` and `DelayCoefficients`, for links seen."""

    names: UInt8[Tensor, " byte"]
    """The JSON of each link's `LinkName`."""
    level: Float[Tensor, ""]
    """The route's usual time over its scheduled time."""
    hourly: Float[Tensor, "day_type hour"]
    """The factor on `level` by day type and hour. The two serve for links that no bus was seen on."""
    seconds: Float[Tensor, "link day_type hour"]
    model_share: Float[Tensor, ""]
    """The weight of the route's VAR in the blend with the pace, from 0 to 1."""

    @classmethod
    def of(
        cls, names: Sequence[LinkName], usual: BaselineTimes, delays: DelayCoefficients, level: Tensor, hourly: Tensor
    ) -> "Pace":
        """Make a pace from copies of fitted tables, with a `model_share` of zero."""
        text = torch.tensor(list(json.dumps(names).encode()), dtype=torch.uint8, device=level.device)
        fields = usual._asdict() | delays._asdict() | {"level": level, "hourly": hourly}
        return cls(names=text, model_share=torch.zeros_like(level), **{k: v.clone() for k, v in fields.items()})

    @classmethod
    def untaught(cls, like: Tensor, model_share: float) -> "Pace":
        """Make a pace that has seen no bus, and so follows the timetable."""
        by_hour = like.new_empty(0, DAY_TYPES, HOURS)
        usual = BaselineTimes(by_hour, like.new_empty(0, MOST_CELLS + 2), like.new_empty(0, dtype=torch.long), by_hour)
        pace = cls.of([], usual, DelayCoefficients.plain(0, like), like.new_ones(()), like.new_ones(DAY_TYPES, HOURS))
        pace.model_share.fill_(model_share)
        return pace

    def over(self, links: LinkTable, former: Mapping[str, str]) -> PaceTables:
        """Look up each link's fitted values, or else its first guess. `former` maps stop ids to earlier ones."""
        like = self.level
        rows = {tuple(name): row for row, name in enumerate(json.loads(bytes(self.names.tolist())))}
        index = []
        for link, (start, end, is_first) in enumerate(links.names):
            as_named = rows.get((start, end, is_first), len(rows) + link)
            index.append(rows.get((former.get(start, start), former.get(end, end), is_first), as_named))
        row: Int[Tensor, " link"] = torch.tensor(index, device=like.device)

        cells = torch.as_tensor(links.cells, device=like.device)
        scaled = like.new_tensor(links.seconds) * self.level ** like.new_tensor(links.is_scheduled)
        seconds = scaled[:, None, None] * self.hourly
        profile = profile_of(like.new_tensor(links.stop_share), cells)
        guessed = BaselineTimes(seconds, profile, cells, torch.ones_like(seconds))
        plain = DelayCoefficients.plain(len(row), like)

        def fitted_or(name: str, guess: Tensor) -> Tensor:
            return torch.cat([self.get_buffer(name), guess])[row]

        usual = BaselineTimes(*map(fitted_or, guessed._fields, guessed))
        by_route = {name: self.get_buffer(name)[None] for name in _COEFFICIENTS}
        by_link = {name: fitted_or(name, getattr(plain, name)) for name in ("weights", "of_cells")}
        return PaceTables(links, usual, DelayCoefficients(**by_route, **by_link))
