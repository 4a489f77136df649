"""The baseline travel time on each link and in each of its cells, and the times at which runs passed their stops."""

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
    """The usual travel times, with a row for each link. A link is a cell for its first stop, then cells of road."""

    seconds: Float[Tensor, "link day_type hour"]
    """The link's time at each full hour of the service day, for a trip scheduled at its pattern's mean duration."""
    profile: Float[Tensor, "link edge"]
    """The share of the link's time that has passed at the start of each cell. It is 1 beyond the last cell."""
    cells: Int[Tensor, " link"]
    doubt: Float[Tensor, "link day_type hour"]
    """The link's uncertainty: from 1 if no bus has been seen on it, to 0 if many have at about that hour."""


def profile_of(
    stop_share: Float[Tensor, " link"], cells: Int[Tensor, " link"], factor: Float[Tensor, "link cell"] | float = 1.0
) -> Float[Tensor, "link edge"]:
    """Return `BaselineTimes.profile` for links whose cells of road take equal times, but for a `factor` on each."""
    is_road = torch.arange(MOST_CELLS, device=cells.device) < cells[:, None]
    shares = torch.cat([stop_share[:, None], is_road * ((1 - stop_share) / cells)[:, None]], 1) * factor
    return torch.nn.functional.pad(shares.cumsum(1) / shares.sum(1, keepdim=True), (1, 0))


class TablePlaces(NamedTuple):
    """Indices into the baseline's tables for some places on runs. They do not depend on any travel time."""

    run: Int[Tensor, "*batch"]
    link: Int[Tensor, "*batch"]
    """The link's number along its run."""
    cell: Int[Tensor, "*batch"]
    """The cell's number within its link."""
    within: Float[Tensor, "*batch"]
    """The share of the cell that is behind the place."""
    flat_link: Int[Tensor, "*batch"]
    """The link's index in a flattened [run, link] tensor."""
    edge: Int[Tensor, "*batch"]
    """The index of the cell's start in the flattened profiles."""

    @classmethod
    def of(
        cls,
        tensors: TripTensors,
        cells: Int[Tensor, " link"],
        run: Int[Tensor, "*batch"],
        place: Float[Tensor, "*batch"],
    ) -> "TablePlaces":
        """Index some places, in the units of `Trail.place`. Anywhere at the last stop is the end of the last link."""
        link = place.long().minimum(take((tensors.link >= 0).sum(1) - 1, run))
        flat_link = link.add(run, alpha=tensors.link.shape[1])
        row = take(tensors.link.flatten(), flat_link)
        halves = 2 * (place - link).clamp(max=1)
        road_cells = take(cells, row)
        position = halves.clamp(max=1) + (halves - 1).relu() * road_cells
        cell = position.long().minimum(road_cells)
        return cls(run, link, cell, position - cell, flat_link, cell.add(row, alpha=MOST_CELLS + 2))


class LinkPosition(NamedTuple):
    """Places on runs, measured in shares of their links' baseline times."""

    places: TablePlaces
    share: Float[Tensor, "*batch"]
    """The share of the link's time that is behind each place."""
    cell_share: Float[Tensor, "*batch"]
    """The share of the link's time that each place's cell takes."""

    @classmethod
    def of(cls, places: TablePlaces, profile: Float[Tensor, "link edge"]) -> "LinkPosition":
        """Look up each place's shares in the links' profiles."""
        start = take(profile.flatten(), places.edge)
        cell_share = take(profile.flatten()[1:], places.edge) - start
        return cls(places, torch.addcmul(start, cell_share, places.within), cell_share)

    def on_link(self, values: Float[Tensor, "run link"]) -> Float[Tensor, "*batch"]:
        """Pick out each place's value, by its run and the link that it is on."""
        return take(values.flatten(), self.places.flat_link)

    def total(self, values: Float[Tensor, "run link"]) -> Float[Tensor, "*batch"]:
        """Sum per-link values from the origin to each place, counting the part of its link that is behind it."""
        return torch.addcmul(self.on_link(values.cumsum(1) - values), self.share, self.on_link(values))


class TripBaseline(NamedTuple):
    """The baseline travel times of some runs, link by link."""

    usual: BaselineTimes
    tensors: TripTensors
    seconds: Float[Tensor, "run link"]
    """Each run's time on each link, or zero past its last link."""

    @classmethod
    def of(cls, usual: BaselineTimes, tensors: TripTensors, hours: "Hours | None" = None) -> "TripBaseline":
        """Interpolate each link's time at the hour at which the run is on it."""
        index, before, after = hours or Hours.of(tensors)
        table = usual.seconds.flatten()
        return cls(usual, tensors, torch.addcmul(before * take(table, index), after, take(table[1:], index)))

    @property
    def doubt(self) -> Float[Tensor, "run link"]:
        """`BaselineTimes.doubt` for each run's links, at the hour at which it is on them."""
        return take(self.usual.doubt.flatten(), Hours.of(self.tensors).entry)

    def position(self, run: Int[Tensor, "*batch"], place: Float[Tensor, "*batch"]) -> LinkPosition:
        """Locate some places, in the units of `Trail.place`, on their runs' links."""
        return LinkPosition.of(TablePlaces.of(self.tensors, self.usual.cells, run, place), self.usual.profile)


class Hours(NamedTuple):
    """Interpolation in a flat [link, day type, hour] table: an index, and the weights of that hour and the next."""

    entry: Int[Tensor, "run link"]
    before: Float[Tensor, "run link"]
    after: Float[Tensor, "run link"]

    @classmethod
    def of(cls, tensors: TripTensors) -> "Hours":
        """Index each run's links. The weights are scaled by `TripTensors.ratio`, and are zero past its last link."""
        hour = (tensors.clock / 3600).clamp(0, HOURS - 1.001)
        index = (tensors.link.clamp(min=0) * DAY_TYPES + tensors.day_type[:, None]) * HOURS + hour.long()
        weight = tensors.ratio[:, None] * (tensors.link >= 0)
        return cls(index, weight * (1 - hour.frac()), weight * hour.frac())


def from_origin(values: Float[Tensor, "*batch link"]) -> Float[Tensor, "*batch call"]:
    """Sum per-link values from the origin up to each call."""
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))


class StopCrossings(NamedTuple):
    """When runs reached their stops or left the origin, interpolated between fixes. NaN with no fix on one side."""

    time: Float[Tensor, "run call"]
    known: Float[Tensor, "run call"]
    """When the crossing became known: the time of the fix that showed it."""
    unseen: Float[Tensor, "run call"]
    """The variance that interpolating between the two fixes misses, in baseline seconds of road."""

    @classmethod
    def of(cls, baseline: TripBaseline) -> "StopCrossings":
        """Interpolate the crossing of every run at every call. There must be at least one fix."""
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
        unseen = share * ahead  # The variance of a Brownian bridge.
        fields = fixes.time[before] + share * gap, fixes.time[after], unseen
        return cls(*(field.where(is_seen, torch.nan) for field in fields))
