"""A forecast: joint samples for every bus, and the questions that they answer."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float

from torchmsvar.core.errors import InputError
from torchmsvar.devices.kernels import sort
from torchmsvar.forecast.batch import RouteSamples, as_times, statistic_columns, stop_keys
from torchmsvar.forecast.feed import trip_forecasts
from torchmsvar.forecast.summary import statistics
from torchmsvar.gtfs.realtime import trip_updates
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import text_array

StopLike = str | int
BUNCHED_SECONDS = 120.0


class Forecast:
    """Joint samples of one route's coming arrivals and loads. A stop is named by its id, or its position as an int.

    Attributes:
        at: the forecast's moment, in the records' clock.
        faults: what was dropped or repaired in the records.
    """

    def __init__(self, route_samples: RouteSamples) -> None:
        self.at = route_samples.at
        self.faults = tuple(route_samples.faults)
        self._samples = route_samples

    def __len__(self) -> int:
        """Count the buses."""
        return len(self._samples)

    def __repr__(self) -> str:
        moving, waiting = int(self._samples.trips.started.sum()), int((~self._samples.trips.started).sum())
        parts = [f"{moving} bus{'es' * (moving != 1)} on the road" if moving else "no bus is on the road"]
        others = {"planned": waiting, "stale": len(self._samples.stale)}
        parts += [f"{count} {label}" for label, count in others.items() if count]
        worth = f" {self._samples.batch.samples} samples, worth {self.effective_samples:.0f}." if len(self) else ""
        return f"Route {self._samples.line.name} at {self.at}: {', '.join(parts)}.{worth}"

    @property
    def effective_samples(self) -> float:
        """How many independent samples the samples are worth, allowing for repeats."""
        return self._samples.effective_samples

    @property
    def stale(self) -> pd.DataFrame:
        """The buses that went silent before their last stop, and where and when they were last seen."""
        trips = self._samples.stale
        last_seen = clock.from_seconds(np.where(trips.has_fix, trips.fix_time, trips.last_time), self.at.tz)
        keys = stop_keys(trips, np.arange(len(trips)), trips.stop_reached)
        return pd.DataFrame(keys | {"last_seen": last_seen})

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each bus and stop ahead: the arrival, the link to it, the load on leaving, and the time to show."""
        return self._samples.batch.frame(self._samples.route)

    def samples_frame(self) -> pd.DataFrame:
        """Tabulate a row per bus, stop ahead and sample. Samples have equal weight, and are joint across buses."""
        (bus, stop), count = self._samples.ahead.nonzero(), len(self._samples.seconds)
        columns = {
            "sample": np.tile(np.arange(count), len(bus)),
            "arrival_time": as_times(self._samples.seconds[:, bus, stop].T.ravel(), self.at),
            col.LOAD: self._samples.loads[:, bus, stop].T.ravel().astype(float),
        }
        return pd.DataFrame(stop_keys(self._samples.trips, bus.repeat(count), stop.repeat(count)) | columns)

    def travel_time(self, origin: StopLike, destination: StopLike) -> pd.DataFrame:
        """Seconds between two stops, for each bus that has yet to reach the second."""
        start = self._position(origin)
        end = self._position(destination, after=start)
        seconds = torch.from_numpy(self._samples.seconds[..., end] - self._samples.seconds[..., start]).T
        columns = statistic_columns("seconds", statistics(sort(seconds)).numpy())
        return self._per_bus(columns, self._samples.ahead[:, end])

    def arrival_probability(self, stop: StopLike, by: clock.Moment) -> pd.DataFrame:
        """The chance that each bus that has yet to reach a stop does so by a given time."""
        position = self._position(stop)
        limit = (clock.in_zone(clock.read_moment(by, "by"), self.at.tz) - self.at).total_seconds()
        chance = (self._samples.seconds[..., position] <= limit).mean(axis=0)
        return self._per_bus({"probability": chance}, self._samples.ahead[:, position])

    def crowding_probability(self, capacity: float | None = None, stop: StopLike | None = None) -> pd.DataFrame:
        """The chance that each bus's load passes `capacity` on leaving a stop, or by default any stop ahead.

        `capacity` is in the unit of the loads. By default it is each vehicle's own.
        """
        if not self._samples.model.has_loads:
            raise InputError("This model was fitted without loads. Fit it on records that have them.")
        limit = self._samples.gauge().capacity[:, None] if capacity is None else capacity
        if np.isnan(limit).any():
            raise InputError("The vehicles' capacity is not known. Give `capacity`, or fit with their sizes.")
        asked = self._samples.ahead
        if stop is not None:
            asked = asked & (np.arange(asked.shape[1]) == self._position(stop))
        chance = ((self._samples.loads > limit) & asked).any(axis=-1).mean(axis=0)
        return self._per_bus({"probability": chance}, asked.any(axis=1))

    def bunching_probability(self, within_seconds: float = BUNCHED_SECONDS) -> pd.DataFrame:
        """The chance that each bus comes this close to the one before it, or passes it, at some stop ahead."""
        chance = np.full(len(self), np.nan)
        chance[1:] = bunching_chance(self._samples.seconds, self._samples.ahead, within_seconds)
        columns = {"leader_trip_id": np.roll(self._samples.trips.trip, 1), "probability": chance}
        return self._per_bus(columns, np.arange(len(self)) > 0)

    def regime_probabilities(self) -> pd.DataFrame:
        """Each bus's chance of being in each regime, in the columns `regime_0`, `regime_1` and so on."""
        columns = {f"regime_{regime}": shares.astype(float) for regime, shares in enumerate(self._samples.regimes.T)}
        return self._per_bus(columns, np.ones(len(self), bool))

    def to_gtfs_realtime(self, capacity: float | None = None, *, shown: bool = False) -> Any:
        """A GTFS-realtime `FeedMessage` of TripUpdates. `capacity` is for vehicles whose own size is not known.

        Times are medians, or `arrival_shown` if `shown`. `uncertainty` is the full width of the 90 % interval.
        """
        route_samples = self._samples
        summary = route_samples.summary
        _, low, middle, high = summary.arrival
        occupancy = route_samples.statuses(capacity)
        wait = np.where(route_samples.ahead & shown, summary.shown, middle)
        return trip_updates(trip_forecasts(route_samples, wait, high - low, occupancy), self.at)

    def _position(self, stop: StopLike, after: int = -1) -> int:
        layout = self._samples.layout
        options = layout.columns_of(stop) if isinstance(stop, str) else np.array([stop - 1])
        if not len(options := options[(options > after) & (options < layout.width)]):
            where = f" after position {after + 1}" if after >= 0 else ""
            raise InputError(
                f"Route {self._samples.line.name} has no stop {stop!r}{where}. "
                f"Give an id as text, or a position from 1 to {layout.width}."
            )
        return int(options[0])

    def _per_bus(self, columns: dict[str, Any], wanted: Any) -> pd.DataFrame:
        trips = self._samples.trips
        keys = {col.DATE: text_array(trips.date), col.TRIP: text_array(trips.trip)}
        return pd.DataFrame(keys | columns)[wanted].reset_index(drop=True)


def bunching_chance(
    seconds: Float[np.ndarray, "sample bus stop"], ahead: Bool[np.ndarray, "bus stop"], within_seconds: float
) -> Float[np.ndarray, " follower"]:
    """Return the chance that each bus but the first nears or passes its leader, at a stop ahead of either."""
    gap = np.diff(seconds, axis=1)
    counted = ahead[1:] | ahead[:-1]
    is_ever_close_behind = ((gap <= within_seconds) & counted).any(axis=-1)
    is_ever_close_ahead = ((gap >= -within_seconds) & counted).any(axis=-1)
    return (is_ever_close_behind & is_ever_close_ahead).mean(axis=0)


def samples_of(forecast: Forecast) -> RouteSamples:
    """Return the samples behind a forecast, for use within the package."""
    return forecast._samples  # noqa: SLF001


def has_news(forecast: Forecast) -> bool:
    """Tell whether a forecast has anything for a feed, if only that a trip is cancelled."""
    return bool(len(forecast) or len(samples_of(forecast).closing))
