"""A forecast: joint samples for every bus, and the questions that they answer."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int

from torchmsvar.devices import reproducible
from torchmsvar.errors import InputError
from torchmsvar.route.forecast.countdown import best_countdown
from torchmsvar.route.forecast.engine import MOST_SAMPLED_VALUES, DayFilter
from torchmsvar.route.forecast.feed import closing_trips, trip_forecasts
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.outlook import Outlook, look_ahead
from torchmsvar.route.forecast.scene import cleaned, is_stale, set_scenes
from torchmsvar.state.trips import Day, Trips
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.gtfs_realtime import occupancy_levels, trip_updates
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY

Stop = str | int

_STATISTICS = ("mean", "q05", "q50", "q95")


class Forecast:
    """What the buses of one route have still to do. A stop is named by its id, or by its position as an int.

    Attributes:
        at: the forecast's moment, in the records' clock.
        effective_samples: how many independent samples the samples are worth, allowing for repeats.
        faults: what was dropped or repaired in the records.
    """

    def __init__(self, at: pd.Timestamp, outlook: Outlook, stale: Trips, closing: Trips, faults: Faults) -> None:
        self.at = at
        self.effective_samples = outlook.effective_samples
        self.faults = tuple(faults)
        self._outlook = outlook
        self._stale = stale
        self._closing = closing
        self._line, self._stops, self._runs = outlook.line, outlook.stops, outlook.trips
        self._seconds, self._loads, self._ahead = outlook.seconds, outlook.loads, outlook.ahead

    def __len__(self) -> int:
        """The number of buses."""
        return len(self._runs)

    def __repr__(self) -> str:
        moving, waiting = int(self._runs.started.sum()), int((~self._runs.started).sum())
        parts = [f"{moving} bus{'es' * (moving != 1)} on the road" if moving else "no bus is on the road"]
        parts += [f"{waiting} planned"] * bool(waiting) + [f"{len(self._stale)} stale"] * bool(len(self._stale))
        worth = f" {len(self._seconds)} samples, worth {self.effective_samples:.0f}." if len(self) else ""
        return f"Route {self._line.name} at {self.at}: {', '.join(parts)}.{worth}"

    @property
    def stale(self) -> pd.DataFrame:
        """The buses that went silent before their last stop, and where and when they were last seen."""
        trips = self._stale
        last_seen = clock.from_seconds(np.where(trips.has_fix, trips.fix_time, trips.last_time), self.at.tz)
        keys = self._keys(trips, np.arange(len(trips)), trips.stop_reached(self._stops))
        return pd.DataFrame(keys | {"last_seen": last_seen})

    def to_frame(self) -> pd.DataFrame:
        """A row per bus and stop ahead: the arrival, the link to it, the load on leaving, and the time to show."""
        bus, stop = self._ahead.nonzero()
        arrival = self._seconds[:, bus, stop]
        before = self._stops.preceding[self._runs.variant[bus], stop]
        link = arrival - np.where(before >= 0, self._seconds[:, bus, before], np.nan)
        summary, median = _summary("arrival", arrival), np.zeros(self._ahead.shape)
        median[bus, stop] = summary["arrival_q50"]
        columns = {name: self._times(values) for name, values in summary.items()}
        columns |= _summary("link_seconds", link) | _summary("load", self._loads[:, bus, stop])
        if self._line.load_unit == col.LEVELS:
            columns |= {name: columns[name].round() for name in columns if name.startswith("load_q")}
        columns["arrival_shown"] = self._times(best_countdown(self._seconds, median, self._ahead)[bus, stop])
        if self._stops.names:
            columns[col.STOP_NAME] = self._stops.stop_names[self._runs.variant[bus], stop]
        return pd.DataFrame(self._keys(self._runs, bus, stop) | columns)

    def samples_frame(self) -> pd.DataFrame:
        """A row per bus, stop ahead and sample. Samples have equal weight, and are joint across buses."""
        (bus, stop), count = self._ahead.nonzero(), len(self._seconds)
        columns = {
            "sample": np.tile(np.arange(count), len(bus)),
            "arrival_time": self._times(self._seconds[:, bus, stop].T.ravel()),
            col.LOAD: self._loads[:, bus, stop].T.ravel().astype(float),
        }
        return pd.DataFrame(self._keys(self._runs, bus.repeat(count), stop.repeat(count)) | columns)

    def travel_time(self, origin: Stop, destination: Stop) -> pd.DataFrame:
        """Seconds between two stops, for each bus that has yet to reach the second."""
        start = self._position(origin)
        end = self._position(destination, after=start)
        seconds = self._seconds[..., end] - self._seconds[..., start]
        return self._per_bus(_summary("seconds", seconds), self._ahead[:, end])

    def arrival_probability(self, stop: Stop, by: clock.Moment) -> pd.DataFrame:
        """The chance that each bus that has yet to reach a stop does so by a given time."""
        position = self._position(stop)
        limit = (clock.in_zone(clock.read_moment(by, "by"), self.at.tz) - self.at).total_seconds()
        return self._per_bus(
            {"probability": (self._seconds[..., position] <= limit).mean(axis=0)}, self._ahead[:, position]
        )

    def crowding_probability(self, capacity: float, stop: Stop | None = None) -> pd.DataFrame:
        """The chance that each bus's load passes `capacity` on leaving a stop, or by default any stop ahead."""
        if not self._line.has_loads:
            raise InputError("This model was fitted without loads. Fit it on records that have them.")
        asked = self._ahead if stop is None else self._ahead & (np.arange(self._ahead.shape[1]) == self._position(stop))
        return self._per_bus(
            {"probability": ((self._loads > capacity) & asked).any(axis=-1).mean(axis=0)}, asked.any(axis=1)
        )

    def bunching_probability(self, within_seconds: float = 120.0) -> pd.DataFrame:
        """The chance that each bus comes this close to the one before it, or passes it, at some stop ahead."""
        gap = np.diff(self._seconds, axis=1, prepend=np.nan)
        counted = self._ahead | np.roll(self._ahead, 1, axis=0)
        closest, widest = (np.where(counted & ~np.isnan(gap), sign * gap, np.inf).min(axis=-1) for sign in (1, -1))
        bunched = (closest <= within_seconds) & (widest <= within_seconds)
        columns = {"leader_trip_id": np.roll(self._runs.trip, 1), "probability": bunched.mean(axis=0)}
        return self._per_bus(columns, np.arange(len(self)) > 0)

    def regime_probabilities(self) -> pd.DataFrame:
        """Each bus's chance of being in each regime, in the columns `regime_0`, `regime_1` and so on."""
        columns = {f"regime_{regime}": shares.astype(float) for regime, shares in enumerate(self._outlook.regimes.T)}
        return self._per_bus(columns, np.ones(len(self), bool))

    def to_gtfs_realtime(self, capacity: float | None = None, *, shown: bool = False) -> Any:
        """A GTFS-realtime `FeedMessage` of TripUpdates. Occupancy needs `capacity`, unless loads are levels.

        Times are medians, or `arrival_shown` if `shown`. `uncertainty` is the full width of the 90 % interval.
        """
        _, low, middle, high = _summary("", self._seconds).values()
        arrival = best_countdown(self._seconds, middle, self._ahead) if shown else middle
        occupancy = np.full_like(middle, np.nan)
        if self._line.load_unit == col.LEVELS:
            occupancy = _summary("", self._loads)["_q50"]
        elif capacity is not None:
            occupancy = occupancy_levels(_summary("", self._loads)["_q50"], capacity)
        wait = np.where(self._ahead, arrival, middle)
        return trip_updates(trip_forecasts(self._outlook, self._closing, self.at, wait, high - low, occupancy), self.at)

    def _position(self, stop: Stop, after: int = -1) -> int:
        stops = self._stops
        options = stops.columns_of(stop) if isinstance(stop, str) else np.array([stop - 1])
        if not len(options := options[(options > after) & (options < len(stops))]):
            raise InputError(
                f"Route {self._line.name} has no stop {stop!r}{f' after position {after + 1}' * (after >= 0)}. "
                f"Give an id as text, or a position from 1 to {len(stops)}."
            )
        return int(options[0])

    def _times(self, seconds: Float[np.ndarray, " row"]) -> pd.DatetimeIndex:
        return pd.TimedeltaIndex((seconds * 1e3).round().astype("timedelta64[ms]")) + self.at.as_unit("us")

    def _keys(self, trips: Trips, bus: Int[np.ndarray, " row"], stop: Int[np.ndarray, " row"]) -> dict[str, Any]:
        return {
            col.DATE: pd.array(trips.date, "str").take(bus),
            col.TRIP: pd.array(trips.trip, "str").take(bus),
            col.STOP: pd.array(self._stops.stop_ids.ravel(), "str").take(trips.variant[bus] * len(self._stops) + stop),
            "stop_position": stop + 1,
        }

    def _per_bus(self, columns: dict[str, Any], wanted: Any) -> pd.DataFrame:
        keys = {col.DATE: pd.array(self._runs.date, "str"), col.TRIP: pd.array(self._runs.trip, "str")}
        return pd.DataFrame(keys | columns)[wanted].reset_index(drop=True)


def outlook_of(forecast: Forecast) -> Outlook:
    """The samples behind a forecast, for the other layers."""
    return forecast._outlook  # noqa: SLF001


def has_news(forecast: Forecast) -> bool:
    """Whether a forecast has anything for a feed, if only that a trip is cancelled."""
    return bool(len(forecast) or len(forecast._closing))  # noqa: SLF001


def make_forecast(
    forecaster: Forecaster, day: Day, samples: int, seed: int | None, filters: dict[str, DayFilter], faults: Faults
) -> Forecast:
    """Forecast the trips that are under way, and those that are about to be. `filters` is kept for the next time."""
    if samples < 1:
        raise InputError(f"samples cannot be {samples}. Ask for at least 1.")
    if samples * len(day.stops) * (~day.trips.ended).sum() > MOST_SAMPLED_VALUES and not forecaster.engine_in_use:
        raise InputError(f"samples cannot be {samples}. For this many buses and stops, ask for fewer.")
    day = cleaned(forecaster.line, day, faults)
    with reproducible(seed, forecaster.device), torch.inference_mode():
        scenes = list(set_scenes(forecaster, day, filters, faults))
        outlooks = look_ahead(forecaster, scenes, samples) if scenes else []
    for date in filters.keys() - set(day.trips.date):
        del filters[date]
    trips = day.trips
    heard_elsewhere = trips.astray | (trips.replaced & trips.has_fix)
    stale = trips[is_stale(forecaster, day) & trips.started & ~heard_elsewhere & (trips.located > day.now - DAY)]
    stale = stale[forecaster.line.order(stale.on_line(day.stops))]
    outlook = Outlook.join(forecaster, day.stops, day.trips[:0], samples, outlooks)
    return Forecast(day.at, outlook, stale, closing_trips(day), faults)


def _summary(prefix: str, samples: Float[np.ndarray, "sample *rest"]) -> dict[str, np.ndarray]:
    """The mean and quantiles. One sort of contiguous rows is several times faster than `np.quantile`."""
    ranked = np.sort(np.ascontiguousarray(np.moveaxis(samples, 0, -1), float))
    values = [ranked.mean(axis=-1)]
    for level in (0.05, 0.5, 0.95):
        below, fraction = divmod(level * (len(samples) - 1), 1)
        low, high = ranked[..., int(below)], ranked[..., min(int(below) + 1, len(samples) - 1)]
        values.append(low + fraction * (high - low))
    return {f"{prefix}_{name}": value for name, value in zip(_STATISTICS, values, strict=True)}
