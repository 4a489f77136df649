"""One route's pace as it is stored, and as it is laid over the timetable that is in force."""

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
    """The paces of some routes, with a row for each of their `LinkTable`, and one of coefficients for each route."""

    roads: LinkTable
    usual: BaselineTimes
    delays: DelayCoefficients

    @classmethod
    def join(cls, parts: Sequence["PaceTables"]) -> "PaceTables":
        """Several, whose variants have been padded to one number of links."""
        joined = concatenate(parts)
        links = [len(part.roads.seconds) for part in parts]
        first = np.repeat(np.cumsum(links) - links, [len(part.roads.of_variant) for part in parts])
        own = joined.roads.of_variant
        return joined._replace(roads=joined.roads._replace(names=[], of_variant=own + first[:, None] * (own >= 0)))

    def delays_of(self, route: Int[Tensor, " bus"]) -> DelayCoefficients:
        """With each bus's own coefficients."""
        return self.delays._replace(**{name: getattr(self.delays, name)[route] for name in _COEFFICIENTS})


class Pace(Buffers):
    """The fields of `BaselineTimes` and of `DelayCoefficients`, for the links that buses have been seen on, and these."""

    names: UInt8[Tensor, " byte"]
    """The JSON of each link's `LinkName`."""
    level: Float[Tensor, ""]
    """The route's usual time over its scheduled time."""
    hourly: Float[Tensor, "day_type hour"]
    """How that changes over the week. These two serve for links that it does not have."""
    seconds: Float[Tensor, "link day_type hour"]
    model_share: Float[Tensor, ""]
    """How far the route's model takes over, from 0 to 1."""

    @classmethod
    def of(
        cls, names: Sequence[LinkName], usual: BaselineTimes, delays: DelayCoefficients, level: Tensor, hourly: Tensor
    ) -> "Pace":
        """One that the route's model has no part in."""
        text = torch.tensor(list(json.dumps(names).encode()), dtype=torch.uint8, device=level.device)
        fields = usual._asdict() | delays._asdict() | {"level": level, "hourly": hourly}
        return cls(names=text, model_share=torch.zeros_like(level), **{k: v.clone() for k, v in fields.items()})

    @classmethod
    def untaught(cls, like: Tensor, model_share: float) -> "Pace":
        """One that has seen no bus, and so follows the timetable."""
        by_hour = like.new_empty(0, DAY_TYPES, HOURS)
        usual = BaselineTimes(by_hour, like.new_empty(0, MOST_CELLS + 2), like.new_empty(0, dtype=torch.long), by_hour)
        pace = cls.of([], usual, DelayCoefficients.plain(0, like), like.new_ones(()), like.new_ones(DAY_TYPES, HOURS))
        pace.model_share.fill_(model_share)
        return pace

    def over(self, roads: LinkTable, former: Mapping[str, str]) -> PaceTables:
        """What it has learnt of each link, or else the first guess. `former` has the ids that some stops had."""
        like = self.level
        rows = {tuple(name): row for row, name in enumerate(json.loads(bytes(self.names.tolist())))}
        index = []
        for link, (start, end, is_first) in enumerate(roads.names):
            as_named = rows.get((start, end, is_first), len(rows) + link)
            index.append(rows.get((former.get(start, start), former.get(end, end), is_first), as_named))
        row: Int[Tensor, " link"] = torch.tensor(index, device=like.device)

        cells = torch.as_tensor(roads.cells, device=like.device)
        scaled = like.new_tensor(roads.seconds) * self.level ** like.new_tensor(roads.is_scheduled)
        seconds = scaled[:, None, None] * self.hourly
        guessed = BaselineTimes(
            seconds, profile_of(like.new_tensor(roads.stop_share), cells), cells, torch.ones_like(seconds)
        )
        usual = BaselineTimes(
            *(torch.cat([self.get_buffer(name), new])[row] for name, new in guessed._asdict().items())
        )
        plain = DelayCoefficients.plain(len(row), like)
        by_link = {
            name: torch.cat([self.get_buffer(name), getattr(plain, name)])[row] for name in ("weights", "of_cells")
        }
        return PaceTables(
            roads, usual, DelayCoefficients(**{name: self.get_buffer(name)[None] for name in _COEFFICIENTS}, **by_link)
        )
