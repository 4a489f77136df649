"""The baseline seconds on each link and in each of its cells, and from those when runs crossed their stops."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import take
from torchmsvar.matching.journeys import LEFT_ORIGIN
from torchmsvar.pace.links import MOST_CELLS
from torchmsvar.pace.trip_tensors import TripTensors

DAY_TYPES, HOURS = 3, 30
_LONGEST_GAP_SECONDS = 2400.0


class BaselineTimes(NamedTuple):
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


class TablePlaces(NamedTuple):
    """Where some places on runs are in the tables. It does not depend on how long anything takes."""

    run: Int[Tensor, "*batch"]
    link: Int[Tensor, "*batch"]
    """Which of the run's own."""
    cell: Int[Tensor, "*batch"]
    """Which of the link's."""
    within: Float[Tensor, "*batch"]
    """How much of that cell is behind."""
    of_run: Int[Tensor, "*batch"]
    """Its link, counting through all the runs'."""
    edge: Int[Tensor, "*batch"]
    """The start of its cell, counting through all the profiles."""

    @classmethod
    def of(
        cls,
        tensors: TripTensors,
        cells: Int[Tensor, " link"],
        run: Int[Tensor, "*batch"],
        place: Float[Tensor, "*batch"],
    ) -> "TablePlaces":
        """All of the last stop is the end of the last link."""
        link = place.long().minimum(take((tensors.link >= 0).sum(1) - 1, run))
        of_run = link.add(run, alpha=tensors.link.shape[1])
        row = take(tensors.link.flatten(), of_run)
        halves = 2 * (place - link).clamp(max=1)
        own_cells = take(cells, row)
        position = halves.clamp(max=1) + (halves - 1).relu() * own_cells
        cell = position.long().minimum(own_cells)
        return cls(run, link, cell, position - cell, of_run, cell.add(row, alpha=MOST_CELLS + 2))


class LinkPosition(NamedTuple):
    """Places on runs, by a table."""

    places: TablePlaces
    share: Float[Tensor, "*batch"]
    """Of its link's usual time, how much is behind each."""
    cell_share: Float[Tensor, "*batch"]
    """And how much its cell takes."""

    @classmethod
    def of(cls, places: TablePlaces, profile: Float[Tensor, "link edge"]) -> "LinkPosition":
        """Look the shares up."""
        start = take(profile.flatten(), places.edge)
        cell_share = take(profile.flatten()[1:], places.edge) - start
        return cls(places, torch.addcmul(start, cell_share, places.within), cell_share)

    def on_link(self, values: Float[Tensor, "run link"]) -> Float[Tensor, "*batch"]:
        """What a run has for the link that each place is on."""
        return take(values.flatten(), self.places.of_run)

    def total(self, values: Float[Tensor, "run link"]) -> Float[Tensor, "*batch"]:
        """The sum of anything that each link has, from the origin to here."""
        return torch.addcmul(self.on_link(values.cumsum(1) - values), self.share, self.on_link(values))


class TripBaseline(NamedTuple):
    """A table laid along some runs."""

    usual: BaselineTimes
    tensors: TripTensors
    seconds: Float[Tensor, "run link"]
    """Zero past a run's last link."""

    @classmethod
    def of(cls, usual: BaselineTimes, tensors: TripTensors, hours: "Hours | None" = None) -> "TripBaseline":
        """Each link's time is that of the hour at which the run is on it."""
        index, before, after = hours or Hours.of(tensors)
        table = usual.seconds.flatten()
        return cls(usual, tensors, torch.addcmul(before * take(table, index), after, take(table[1:], index)))

    @property
    def doubt(self) -> Float[Tensor, "run link"]:
        """As in the table."""
        return take(self.usual.doubt.flatten(), Hours.of(self.tensors).entry)

    def position(self, run: Int[Tensor, "*batch"], place: Float[Tensor, "*batch"]) -> LinkPosition:
        """Where some places are."""
        return LinkPosition.of(TablePlaces.of(self.tensors, self.usual.cells, run, place), self.usual.profile)


class Hours(NamedTuple):
    """Where each run's links are in a flat table by link, day type and hour, and that hour's and the next's weights."""

    entry: Int[Tensor, "run link"]
    before: Float[Tensor, "run link"]
    after: Float[Tensor, "run link"]

    @classmethod
    def of(cls, tensors: TripTensors) -> "Hours":
        """The weights allow for each trip's own schedule, and are zero past its last link."""
        hour = (tensors.clock / 3600).clamp(0, HOURS - 1.001)
        index = (tensors.link.clamp(min=0) * DAY_TYPES + tensors.day_type[:, None]) * HOURS + hour.long()
        weight = tensors.ratio[:, None] * (tensors.link >= 0)
        return cls(index, weight * (1 - hour.frac()), weight * hour.frac())


def from_origin(values: Float[Tensor, "*batch link"]) -> Float[Tensor, "*batch call"]:
    """The sum of anything that each link has, up to each call."""
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))


class StopCrossings(NamedTuple):
    """All are NaN where a run has no fix on one side of the stop. The origin's are of leaving it."""

    time: Float[Tensor, "run call"]
    known: Float[Tensor, "run call"]
    """The time of the fix that showed it."""
    unseen: Float[Tensor, "run call"]
    """How much of the real time's variance a straight line between the fixes misses, in usual seconds of road."""

    @classmethod
    def of(cls, baseline: TripBaseline) -> "StopCrossings":
        """For every run and call. There must be some fix."""
        fixes = baseline.tensors.fixes
        target = from_origin(baseline.seconds)
        run = torch.arange(len(target), device=target.device)[:, None]
        place = torch.arange(target.shape[1], dtype=target.dtype, device=target.device).clamp(min=LEFT_ORIGIN)
        after = fixes.first_from(fixes.place, run, place)
        is_passed = fixes.is_of(after, run)
        after = after.clamp(max=len(fixes.run) - 1)
        before = torch.where(fixes.place[after] == place, after, after - 1)
        gap = fixes.time[after] - fixes.time[before]
        is_seen = is_passed & fixes.is_of(before, run) & (gap < _LONGEST_GAP_SECONDS)

        elapsed = baseline.position(fixes.run, fixes.place).total(baseline.seconds)
        behind = (target - elapsed[before]).clamp(min=0)
        ahead = (elapsed[after] - target).clamp(min=0)
        share = behind / (behind + ahead).clamp(min=1e-3)
        fields = fixes.time[before] + share * gap, fixes.time[after], share * ahead  # The last is a Brownian bridge's.
        return cls(*(field.where(is_seen, torch.nan) for field in fields))
