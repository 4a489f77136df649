"""A forecast: joint samples for every bus, and the questions that they answer."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float, Int

from torchmsvar.errors import InputError
from torchmsvar.kernels import sort
from torchmsvar.route.forecast.answers import STATISTICS, statistics
from torchmsvar.route.forecast.batch import as_times
from torchmsvar.route.forecast.feed import trip_forecasts
from torchmsvar.route.forecast.outlook import Outlook
from torchmsvar.state.trips import Trips
from torchmsvar.transit.records.gtfs_realtime import occupancy_levels, trip_updates
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col

Stop = str | int
BUNCHED_SECONDS = 120.0


class Forecast:
    """What the buses of one route have still to do. A stop is named by its id, or by its position as an int.

    Attributes:
        at: the forecast's moment, in the records' clock.
        faults: what was dropped or repaired in the records.
    """

    def __init__(self, outlook: Outlook) -> None:
        self.at = outlook.at
        self.faults = tuple(outlook.faults)
        self._outlook = outlook

    def __len__(self) -> int:
        """The number of buses."""
        return len(self._outlook)

    def __repr__(self) -> str:
        moving, waiting = int(self._outlook.trips.started.sum()), int((~self._outlook.trips.started).sum())
        parts = [f"{moving} bus{'es' * (moving != 1)} on the road" if moving else "no bus is on the road"]
        parts += [f"{waiting} planned"] * bool(waiting) + [f"{len(self._outlook.stale)} stale"] * bool(
            len(self._outlook.stale)
        )
        worth = f" {self._outlook.batch.samples} samples, worth {self.effective_samples:.0f}." if len(self) else ""
        return f"Route {self._outlook.line.name} at {self.at}: {', '.join(parts)}.{worth}"

    @property
    def effective_samples(self) -> float:
        """How many independent samples the samples are worth, allowing for repeats."""
        return self._outlook.effective_samples

    @property
    def stale(self) -> pd.DataFrame:
        """The buses that went silent before their last stop, and where and when they were last seen."""
        trips = self._outlook.stale
        last_seen = clock.from_seconds(np.where(trips.has_fix, trips.fix_time, trips.last_time), self.at.tz)
        keys = self._keys(trips, np.arange(len(trips)), trips.stop_reached)
        return pd.DataFrame(keys | {"last_seen": last_seen})

    def to_frame(self) -> pd.DataFrame:
        """A row per bus and stop ahead: the arrival, the link to it, the load on leaving, and the time to show."""
        return self._outlook.batch.frame(self._outlook.route)

    def samples_frame(self) -> pd.DataFrame:
        """A row per bus, stop ahead and sample. Samples have equal weight, and are joint across buses."""
        (bus, stop), count = self._outlook.ahead.nonzero(), len(self._outlook.seconds)
        columns = {
            "sample": np.tile(np.arange(count), len(bus)),
            "arrival_time": as_times(self._outlook.seconds[:, bus, stop].T.ravel(), self.at),
            col.LOAD: self._outlook.loads[:, bus, stop].T.ravel().astype(float),
        }
        return pd.DataFrame(self._keys(self._outlook.trips, bus.repeat(count), stop.repeat(count)) | columns)

    def travel_time(self, origin: Stop, destination: Stop) -> pd.DataFrame:
        """Seconds between two stops, for each bus that has yet to reach the second."""
        start = self._position(origin)
        end = self._position(destination, after=start)
        seconds = torch.from_numpy(self._outlook.seconds[..., end] - self._outlook.seconds[..., start]).T
        columns = {
            f"seconds_{name}": each for name, each in zip(STATISTICS, statistics(sort(seconds)).numpy(), strict=True)
        }
        return self._per_bus(columns, self._outlook.ahead[:, end])

    def arrival_probability(self, stop: Stop, by: clock.Moment) -> pd.DataFrame:
        """The chance that each bus that has yet to reach a stop does so by a given time."""
        position = self._position(stop)
        limit = (clock.in_zone(clock.read_moment(by, "by"), self.at.tz) - self.at).total_seconds()
        return self._per_bus(
            {"probability": (self._outlook.seconds[..., position] <= limit).mean(axis=0)},
            self._outlook.ahead[:, position],
        )

    def crowding_probability(self, capacity: float, stop: Stop | None = None) -> pd.DataFrame:
        """The chance that each bus's load passes `capacity` on leaving a stop, or by default any stop ahead."""
        if not self._outlook.line.has_loads:
            raise InputError("This model was fitted without loads. Fit it on records that have them.")
        asked = (
            self._outlook.ahead
            if stop is None
            else self._outlook.ahead & (np.arange(self._outlook.ahead.shape[1]) == self._position(stop))
        )
        return self._per_bus(
            {"probability": ((self._outlook.loads > capacity) & asked).any(axis=-1).mean(axis=0)}, asked.any(axis=1)
        )

    def bunching_probability(self, within_seconds: float = BUNCHED_SECONDS) -> pd.DataFrame:
        """The chance that each bus comes this close to the one before it, or passes it, at some stop ahead."""
        chance = np.full(len(self), np.nan)
        chance[1:] = bunching_chance(self._outlook.seconds, self._outlook.ahead, within_seconds)
        columns = {"leader_trip_id": np.roll(self._outlook.trips.trip, 1), "probability": chance}
        return self._per_bus(columns, np.arange(len(self)) > 0)

    def regime_probabilities(self) -> pd.DataFrame:
        """Each bus's chance of being in each regime, in the columns `regime_0`, `regime_1` and so on."""
        columns = {f"regime_{regime}": shares.astype(float) for regime, shares in enumerate(self._outlook.regimes.T)}
        return self._per_bus(columns, np.ones(len(self), bool))

    def to_gtfs_realtime(self, capacity: float | None = None, *, shown: bool = False) -> Any:
        """A GTFS-realtime `FeedMessage` of TripUpdates. Occupancy needs `capacity`, unless loads are levels.

        Times are medians, or `arrival_shown` if `shown`. `uncertainty` is the full width of the 90 % interval.
        """
        outlook = self._outlook
        answers = outlook.answers
        _, low, middle, high = answers.arrival
        occupancy = np.full_like(middle, np.nan)
        if outlook.line.load_unit == col.LEVELS:
            occupancy = answers.load[2]
        elif capacity is not None:
            occupancy = occupancy_levels(answers.load[2], capacity)
        occupancy = np.where(outlook.trips.no_boarding[:, None], np.nan, occupancy)
        wait = np.where(outlook.ahead & shown, answers.shown, middle)
        return trip_updates(trip_forecasts(outlook, wait, high - low, occupancy), self.at)

    def _position(self, stop: Stop, after: int = -1) -> int:
        stops = self._outlook.layout
        options = stops.columns_of(stop) if isinstance(stop, str) else np.array([stop - 1])
        if not len(options := options[(options > after) & (options < stops.width)]):
            raise InputError(
                f"Route {self._outlook.line.name} has no stop {stop!r}{f' after position {after + 1}' * (after >= 0)}. "
                f"Give an id as text, or a position from 1 to {stops.width}."
            )
        return int(options[0])

    def _keys(self, trips: Trips, bus: Int[np.ndarray, " row"], stop: Int[np.ndarray, " row"]) -> dict[str, Any]:
        return {
            col.DATE: pd.array(trips.date, "str").take(bus),
            col.TRIP: pd.array(trips.trip, "str").take(bus),
            col.STOP: pd.array(self._outlook.layout.stop_ids.ravel(), "str").take(
                trips.variant[bus] * self._outlook.layout.width + stop
            ),
            "stop_position": stop + 1,
        }

    def _per_bus(self, columns: dict[str, Any], wanted: Any) -> pd.DataFrame:
        keys = {
            col.DATE: pd.array(self._outlook.trips.date, "str"),
            col.TRIP: pd.array(self._outlook.trips.trip, "str"),
        }
        return pd.DataFrame(keys | columns)[wanted].reset_index(drop=True)


def bunching_chance(
    seconds: Float[np.ndarray, "sample bus stop"], ahead: Bool[np.ndarray, "bus stop"], within_seconds: float
) -> Float[np.ndarray, " follower"]:
    """That each bus but the first comes close to the one before it, or passes it, at a stop ahead of either."""
    gap = np.diff(seconds, axis=1)
    counted = ahead[1:] | ahead[:-1]
    is_ever_close_behind = ((gap <= within_seconds) & counted).any(axis=-1)
    is_ever_close_ahead = ((gap >= -within_seconds) & counted).any(axis=-1)
    return (is_ever_close_behind & is_ever_close_ahead).mean(axis=0)


def outlook_of(forecast: Forecast) -> Outlook:
    """The samples behind a forecast, for the other layers."""
    return forecast._outlook  # noqa: SLF001


def has_news(forecast: Forecast) -> bool:
    """Whether a forecast has anything for a feed, if only that a trip is cancelled."""
    return bool(len(forecast) or len(outlook_of(forecast).closing))
