"""The usual seconds on each link and in each of its cells, and so from a run's origin to any place."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.pace.passages import Passages
from torchmsvar.pace.roads import MOST_CELLS

DAY_TYPES, HOURS = 3, 30


class Usual(NamedTuple):
    """A table of links."""

    seconds: Float[Tensor, "link day_type hour"]
    """At the start of each hour of the service day, for a trip that is scheduled as its pattern's are on average."""
    profile: Float[Tensor, "link edge"]
    """How much of that has passed at the start of the stop's cell, of each cell of road, and from then on 1."""
    cells: Int[Tensor, " link"]
    doubt: Float[Tensor, "link day_type hour"]
    """From 1 for a link that no bus has been seen on, to 0 for one that many have at about that hour."""


def profile_of(
    stop_share: Float[Tensor, " link"], cells: Int[Tensor, " link"], factor: Float[Tensor, "link cell"] | float = 1.0
) -> Float[Tensor, "link edge"]:
    """The profile of links whose road is even, but for a factor on each cell."""
    is_road = torch.arange(MOST_CELLS, device=cells.device) < cells[:, None]
    shares = torch.cat([stop_share[:, None], is_road * ((1 - stop_share) / cells)[:, None]], 1) * factor
    return torch.nn.functional.pad(shares.cumsum(1) / shares.sum(1, keepdim=True), (1, 0))


class Spot(NamedTuple):
    """Places on runs."""

    run: Int[Tensor, "*batch"]
    link: Int[Tensor, "*batch"]
    """Which of the run's own."""
    share: Float[Tensor, "*batch"]
    """Of that link's usual time, how much is behind."""
    cell_share: Float[Tensor, "*batch"]
    """And how much the place's cell takes."""
    cell: Int[Tensor, "*batch"]
    """Which of the link's that is."""

    def total(self, values: Float[Tensor, "run link"]) -> Float[Tensor, "*batch"]:
        """The sum of anything that each link has, from the origin to here."""
        return (values.cumsum(1) - values)[self.run, self.link] + self.share * values[self.run, self.link]


class Course(NamedTuple):
    """A table laid along some runs."""

    usual: Usual
    passages: Passages
    seconds: Float[Tensor, "run link"]
    """Zero past a run's last link."""

    @classmethod
    def of(cls, usual: Usual, passages: Passages) -> "Course":
        """Each link's time is that of the hour at which the run is on it."""
        index, fraction = hour_of(passages)
        table = usual.seconds.flatten()
        seconds = torch.lerp(table[index], table[index + 1], fraction)
        return cls(usual, passages, seconds * passages.ratio[:, None] * (passages.link >= 0))

    @property
    def doubt(self) -> Float[Tensor, "run link"]:
        """As in the table."""
        return self.usual.doubt.flatten()[hour_of(self.passages)[0]]

    def spot(self, run: Int[Tensor, "*batch"], place: Float[Tensor, "*batch"]) -> Spot:
        """Where some places are. All of the last stop is the end of the last link."""
        last = (self.passages.link >= 0).sum(1)[run] - 1
        link = place.long().minimum(last)
        row = self.passages.link[run, link]
        within = 2 * (place - link).clamp(max=1)
        cells = self.usual.cells[row]
        position = torch.where(within < 1, within, 1 + (within - 1) * cells)
        cell = position.long().minimum(cells)
        index = row * self.usual.profile.shape[1] + cell
        start, end = self.usual.profile.flatten()[index], self.usual.profile.flatten()[index + 1]
        return Spot(run, link, torch.lerp(start, end, position - cell), end - start, cell)


def hour_of(passages: Passages) -> tuple[Int[Tensor, "run link"], Float[Tensor, "run link"]]:
    """Where each run's links are in a flat table by link, day type and hour, and how far into that hour."""
    hour = (passages.clock / 3600).clamp(0, HOURS - 1.001)
    return (passages.link.clamp(min=0) * DAY_TYPES + passages.day_type[:, None]) * HOURS + hour.long(), hour.frac()


def from_origin(values: Float[Tensor, "*batch link"]) -> Float[Tensor, "*batch call"]:
    """The sum of anything that each link has, up to each call."""
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))
