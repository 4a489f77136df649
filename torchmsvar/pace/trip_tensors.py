"""Runs as tensors for the pace: each one's links, scheduled times and fixes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.devices.tensors import concatenate, send
from torchmsvar.pace.links import LinkTable
from torchmsvar.trips.trips import Trails, Trips

_MOST_RATIO = 2.0  # A trip that is scheduled further than this from its pattern's mean has a slip in its times.
_RUN_STEP = 2**30  # Fixes are searched by one integer key, in which runs are this far apart.
_TICKS = 1024  # The key's steps per second, or per link.


class FixTensors(NamedTuple):
    """The fixes of many runs, end to end, with the fields of `Trails`."""

    run: Int[Tensor, " fix"]
    time: Float[Tensor, " fix"]
    place: Float[Tensor, " fix"]
    standing: Float[Tensor, " fix"]

    def cut(self, index: Tensor) -> "FixTensors":
        """Select some of the fixes."""
        return FixTensors._make(field[index] for field in self)

    def first_from(self, field: Float[Tensor, " fix"], run: Int[Tensor, "*#batch"], least: Tensor) -> Tensor:
        """Find each run's first fix whose `field` is at least `least`. If it has none, the next run's first fix."""
        keys = self.run * _RUN_STEP + (field * _TICKS).long()
        return torch.searchsorted(keys, run * _RUN_STEP + (least * _TICKS).long())

    def is_of(self, fix: Int[Tensor, "*batch"], run: Int[Tensor, "*#batch"]) -> Bool[Tensor, "*batch"]:
        """Return whether each index, which may be one out of range, is that of a fix of its `run`."""
        return pad(self.run, (1, 1), value=-1)[fix + 1] == run


class TripTensors(NamedTuple):
    """Runs of any routes and days. Times are on the clock of each one's service date, which float32 can hold."""

    link: Int[Tensor, "run link"]
    """Each run's links as rows of a link table, and -1 past its last."""
    clock: Float[Tensor, "run link"]
    """About when the run is on each link, going by when it set out."""
    scheduled: Float[Tensor, "run call"]
    """The scheduled departure from the origin, and then the scheduled arrivals. NaN where the timetable is blank."""
    ratio: Float[Tensor, " run"]
    """The run's scheduled duration over the mean of its pattern's trips."""
    day: Int[Tensor, " run"]
    """A number from 0, which the runs of one route and direction on one service date share."""
    date: Int[Tensor, " run"]
    """The service date, in days since 1970."""
    has_vehicle: Bool[Tensor, " run"]
    day_vehicle: Int[Tensor, " run"]
    """A number from 0, which the runs of one vehicle within a `day` share."""
    day_link: Int[Tensor, "run link"]
    """A number from 0, which the crossings of one link within a `day` share."""
    fixes: FixTensors
    counts: tuple[int, int, int]
    """The number of distinct values of `day`, `day_vehicle` and `day_link`."""

    @classmethod
    def of(
        cls, trips: Trips, trails: Trails, table: LinkTable, like: Tensor, day: np.ndarray | None = None
    ) -> "TripTensors":
        """Convert trips, with the dtype and device of `like`. For trips of several routes, give each one's `day`."""
        link = table.of_variant[trips.variant]
        midnight = trips.midnight
        scheduled = np.take_along_axis(trips.scheduled, trips.layout.call_columns[trips.variant], axis=1)
        scheduled[:, 0] = trips.due_to_leave
        scheduled[:, 1:][link < 0] = np.nan
        scheduled -= midnight[:, None]

        run, time, place, standing = trails
        time = time - midnight[run]
        seconds = np.append(table.seconds, 0.0)[table.of_variant]
        elapsed = (seconds.cumsum(axis=1) - seconds / 2)[trips.variant]
        start = np.where(np.isnan(scheduled[:, 0]), trips.heard - midnight, scheduled[:, 0])
        first = np.flatnonzero(np.diff(run, prepend=-1))
        start[run[first]] = time[first] - elapsed[run[first], place[first].astype(int).clip(max=link.shape[1] - 1)]

        date = trips.date.astype("datetime64[D]").astype(int)
        day = np.unique(date, return_inverse=True)[1] if day is None else day
        day_vehicle, vehicles = pd.factorize(day * len(trips) + pd.factorize(trips.vehicle)[0])
        # The runs of one variant on one day cross the same links, so those are numbered once.
        kind, kinds = pd.factorize(day * len(table.of_variant) + trips.variant)
        days, variants = np.divmod(kinds, len(table.of_variant))
        day_link, links = pd.factorize((days[:, None] * (len(table.seconds) + 1) + table.of_variant[variants]).ravel())
        return cls(
            link=send(link, like),
            clock=send(np.nan_to_num(start)[:, None] + elapsed, like),
            scheduled=send(scheduled, like),
            ratio=send(_ratio(scheduled, trips.layout.scheduled_seconds[trips.variant]), like),
            day=send(day, like),
            date=send(date, like),
            has_vehicle=send(trips.vehicle != "", like),
            day_vehicle=send(day_vehicle, like),
            day_link=send(day_link.reshape(-1, link.shape[1])[kind], like),
            fixes=FixTensors._make(send(field, like) for field in (run, time, place, standing)),
            counts=(int(day.max(initial=-1)) + 1, len(vehicles), len(links)),
        )

    @classmethod
    def join(cls, parts: Sequence["TripTensors"]) -> "TripTensors":
        """Join the runs of several routes, whose links are rows of one table."""
        width = max(part.link.shape[1] for part in parts)
        shifted = []
        runs = days = vehicles = links = 0
        for part in parts:
            padding = 0, width - part.link.shape[1]
            renumbered = part._replace(
                link=pad(part.link, padding, value=-1),
                clock=pad(part.clock, padding),
                scheduled=pad(part.scheduled, padding, value=torch.nan),
                day=part.day + days,
                day_vehicle=part.day_vehicle + vehicles,
                day_link=pad(part.day_link + links, padding),
                fixes=part.fixes._replace(run=part.fixes.run + runs),
            )
            shifted.append(renumbered)
            runs += len(part.link)
            days += part.counts[0]
            vehicles += part.counts[1]
            links += part.counts[2]
        return concatenate(shifted)._replace(counts=(days, vehicles, links))

    def moved(self, rows: Int[Tensor, "run 1"] | int) -> "TripTensors":
        """Return the runs with their links' rows shifted, for a table in which those are `rows` further on."""
        return self._replace(link=self.link + rows * (self.link >= 0))

    @property
    def day_type(self) -> Int[Tensor, " run"]:
        """Each run's day type: 0 from Monday to Friday, 1 on Saturday and 2 on Sunday. 1970 began on a Thursday."""
        return ((self.date + 3) % 7 - 4).clamp(min=0)


def _ratio(scheduled: Float[np.ndarray, "run call"], mean: Float[np.ndarray, "run link"]) -> Float[np.ndarray, " run"]:
    planned = np.diff(scheduled)
    stated = ~np.isnan(planned + mean)
    planned, mean = (each.sum(axis=1, where=stated) + 1 for each in (planned, mean))
    return (planned / mean).clip(1 / _MOST_RATIO, _MOST_RATIO)
