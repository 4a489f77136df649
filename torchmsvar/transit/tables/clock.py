"""Placing written times on one time line, and showing them again in the input's clock.

Inside the package a time is float64 seconds since 1970: in UTC where the zone is known, and on the
wall clock where it is not.
"""

import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float, Int

from torchmsvar.errors import InputError
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.tables.cells import cast_text, categorical
from torchmsvar.transit.tables.dates import DAY, Stamps, read_stamps, to_seconds

Zone = datetime.tzinfo | None
Moment = str | datetime.datetime | np.datetime64

_SHORTEST_ISO = len("2025-01-26 17:30")


class Placed(NamedTuple):
    """Times on the time line, with the seconds to add for the wall clock."""

    seconds: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]
    ambiguous: Bool[np.ndarray, " row"]


def from_seconds(seconds: Float[np.ndarray, " row"], zone: Zone = None) -> pd.DatetimeIndex:
    """The inverse of `to_seconds`, to the microsecond."""
    micro = np.where(np.isnan(seconds), np.iinfo(np.int64).min, np.nan_to_num(seconds * 1e6).round().astype(np.int64))
    times = pd.DatetimeIndex(micro.view("datetime64[us]"))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def fixed_zone(offset: float) -> datetime.timezone:
    """The zone that is always this many seconds ahead of UTC."""
    return datetime.timezone(datetime.timedelta(seconds=offset))


def date_text(days: Float[np.ndarray, " row"]) -> pd.Categorical:
    """Days since 1970 as YYYY-MM-DD."""
    codes, distinct = pd.factorize(days, sort=True)
    names = distinct.astype(np.int64).astype("datetime64[D]").astype(str)
    return categorical(codes, names.tolist())


def read_moment(value: Any, name: str) -> pd.Timestamp:
    """A time or date that the user gave as an argument. Text must start with the year, which is never ambiguous."""
    try:
        with warnings.catch_warnings(action="error"):
            moment = pd.to_datetime(value, format="ISO8601") if isinstance(value, str) else pd.Timestamp(value)
    except (ValueError, TypeError, OverflowError, UserWarning):
        moment = None
    if not isinstance(moment, pd.Timestamp) or isinstance(value, int | float):
        raise InputError(f"{name} cannot be {value!r}. Write it as 2025-01-26, or with a time as 2025-01-26 17:30.")
    return moment


def read_date(value: Any, name: str) -> str:
    """A service date that the user gave as an argument, as YYYY-MM-DD."""
    return read_moment(value, name).date().isoformat()


def in_zone(moment: pd.Timestamp, zone: Zone) -> pd.Timestamp:
    """A moment in the records' clock, which is also the clock of a moment that names none."""
    if moment.tz is None:
        return moment if zone is None else moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    if zone is None:
        raise InputError(f"{moment} has a UTC offset and the records have none. Drop it, or give --timezone.")
    return moment.tz_convert(zone)


def moment_seconds(moment: pd.Timestamp) -> float:
    """A moment on the time line."""
    return float((moment.to_datetime64().astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))


def service_date(moment: datetime.datetime, day_start_hour: float) -> str:
    """The date on a moment's own wall clock, or the day before if that is earlier than the service day starts."""
    return (moment.replace(tzinfo=None) - datetime.timedelta(hours=day_start_hour)).date().isoformat()


def date_clock_times(
    stamps: Stamps, days: Float[np.ndarray, " row"], run: Int[np.ndarray, " row"], zone: Zone, from_noon: bool
) -> Stamps:
    """Add the service date to bare clock times. Rows must be in order along each run.

    A clock that falls back by over 12 hours has passed midnight. GTFS counts `from_noon`: its times
    start 12 hours before noon, which is not midnight on the day of a clock change.
    """
    bare = ~stamps.dated & ~np.isnan(stamps.wall)
    if not bare.any():
        return stamps
    clock = np.where(bare, stamps.wall, np.nan)
    clock += DAY * (pd.Series(clock).groupby(run).cummax().to_numpy() - clock > DAY / 2)
    offset = stamps.offset
    if from_noon and zone is not None:
        noon = (days + 0.5) * DAY
        offset = np.where(bare, noon - _localise(noon, zone, earlier=True), offset)
    return Stamps(np.where(bare, days * DAY + clock, stamps.wall), stamps.dated | bare, offset)


def place(stamps: Stamps, zone: Zone, run: Int[np.ndarray, " row"]) -> Placed:
    """Apply offsets, or the zone where there are none. Rows must be in order along each run."""
    seconds, ambiguous = stamps.wall - np.nan_to_num(stamps.offset), np.zeros(len(run), bool)
    if zone is None:
        return Placed(seconds, np.nan_to_num(stamps.offset), ambiguous)
    naive = np.where(np.isnan(stamps.offset), stamps.wall, np.nan)
    if not np.isnan(naive).all():
        early, late = _localise(naive, zone, earlier=True), _localise(naive, zone, earlier=False)
        ambiguous = late > early
        if ambiguous.any():
            early = np.where(ambiguous & _after_the_change(naive, ambiguous, run), late, early)
        seconds = np.where(np.isnan(naive), seconds, early)
    return Placed(seconds, (to_seconds(from_seconds(seconds, zone).tz_localize(None)) - seconds).round(), ambiguous)


def _localise(wall: Float[np.ndarray, " row"], zone: datetime.tzinfo, earlier: bool) -> Float[np.ndarray, " row"]:
    flags = np.full(len(wall), earlier)
    return to_seconds(from_seconds(wall).tz_localize(zone, ambiguous=flags, nonexistent=datetime.timedelta(hours=1)))


def _after_the_change(wall: np.ndarray, ambiguous: np.ndarray, run: np.ndarray) -> Bool[np.ndarray, " row"]:
    """A time is in the repeated hour's second pass if the run's clock has fallen back, or runs on out of it."""
    walls = pd.Series(wall).groupby(run)
    fell_back = pd.Series(walls.cummax().to_numpy() - wall > 60).groupby(run)
    runs_on = walls.transform("max") > pd.Series(np.where(ambiguous, wall, np.nan)).groupby(run).transform("max")
    return (fell_back.cummax() | (runs_on & ~fell_back.transform("any"))).to_numpy()


def read_times(name: str, column: pd.Series, zone: Zone, date_order: str | None, faults: Faults) -> np.ndarray:
    """A column of whole dates and times as seconds, or NaN. One with no offset is on the zone's clock."""
    if zone is not None and (time := _plain_times(column, zone)) is not None:
        return time
    stamps = read_stamps(name, {"time": column}, "date", date_order, zone is not None, faults)["time"]
    time = stamps.wall - stamps.offset
    naive = np.flatnonzero(np.isnan(stamps.offset))
    time[naive] = place(Stamps(*(part[naive] for part in stamps)), zone, naive).seconds
    return np.where(stamps.dated, time, np.nan)


def _plain_times(column: pd.Series, zone: datetime.tzinfo) -> Float[np.ndarray, " row"] | None:
    """A shortcut for the usual spellings: seconds or milliseconds since 1970, and ISO 8601."""
    is_number = pd.api.types.is_numeric_dtype(column.dtype)
    time = column.to_numpy(float, na_value=np.nan) if is_number else cast_text(column, pa.float64())
    if time is not None:
        time = np.where(time > 1e11, time / 1e3, time)
    elif (instant := cast_text(column, pa.timestamp("us", "UTC"), _SHORTEST_ISO)) is not None:
        time = to_seconds(pd.DatetimeIndex(instant))
    elif (wall := cast_text(column, pa.timestamp("us"), _SHORTEST_ISO)) is not None:
        time = to_seconds(pd.DatetimeIndex(wall))
        return _localise(time, zone, earlier=True) if _are_plausible(time) else None
    return time if time is not None and _are_plausible(time) else None


def _are_plausible(time: Float[np.ndarray, " row"]) -> bool:
    """Whether none is outside the years 2001 to 2033."""
    return not ((time < 1e9) | (time > 2e9)).any()
