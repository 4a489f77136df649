"""Converting written times to seconds on one time line, and back to the input's clock.

Inside the package a time is float64 seconds since 1970: in UTC where the zone is known, and on the
wall clock where it is not.
"""

import datetime
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from torchmsvar.core.errors import InputError
from torchmsvar.io.dates import DAY, Stamps, to_seconds
from torchmsvar.io.table import map_distinct

Zone = datetime.tzinfo | None
Moment = str | datetime.datetime | np.datetime64


class PlacedTimes(NamedTuple):
    """Times in seconds since 1970, their UTC offsets, and whether each is in an hour that a clock change repeats."""

    seconds: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]
    ambiguous: Bool[np.ndarray, " row"]


def from_seconds(seconds: Float[np.ndarray, " row"], zone: Zone = None) -> pd.DatetimeIndex:
    """Convert seconds since 1970 to datetimes, to the microsecond. It is the inverse of `to_seconds`."""
    micro = np.where(np.isnan(seconds), np.iinfo(np.int64).min, np.nan_to_num(seconds * 1e6).round().astype(np.int64))
    times = pd.DatetimeIndex(micro.view("datetime64[us]"))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def fixed_zone(offset: float) -> datetime.timezone:
    """The zone that is always this many seconds ahead of UTC."""
    return datetime.timezone(datetime.timedelta(seconds=offset))


def date_text(days: Float[np.ndarray, " row"]) -> Shaped[np.ndarray, " row"]:
    """Write days since 1970 as YYYY-MM-DD, and NaN as ""."""
    return map_distinct(lambda day: "" if math.isnan(day) else str(np.datetime64(int(day), "D")), days)


def read_moment(value: Any, name: str) -> pd.Timestamp:
    """Parse a time or date that the user gave as an argument. Text must start with the year, which is unambiguous."""
    try:
        with warnings.catch_warnings(action="error"):
            moment = pd.to_datetime(value, format="ISO8601") if isinstance(value, str) else pd.Timestamp(value)
    except (ValueError, TypeError, OverflowError, UserWarning):
        moment = None
    if not isinstance(moment, pd.Timestamp) or isinstance(value, int | float):
        raise InputError(f"{name} cannot be {value!r}. Write it as 2025-01-26, or with a time as 2025-01-26 17:30.")
    return moment


def read_date(value: Any, name: str) -> str:
    """Parse a service date that the user gave as an argument, into YYYY-MM-DD."""
    return read_moment(value, name).date().isoformat()


def in_zone(moment: pd.Timestamp, zone: Zone) -> pd.Timestamp:
    """Convert a moment to the records' time zone. A moment with no zone is taken to be in it already."""
    if moment.tz is None:
        return moment if zone is None else moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    if zone is None:
        raise InputError(f"{moment} has a UTC offset and the records have none. Drop it, or give --timezone.")
    return moment.tz_convert(zone)


def moment_seconds(moment: pd.Timestamp) -> float:
    """A moment in seconds since 1970: in UTC if it has a zone, and on the wall clock if not."""
    return float((moment.to_datetime64().astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))


def service_date(moment: datetime.datetime, day_start_hour: float) -> str:
    """A moment's service date: the date on its wall clock, or the day before if it is before `day_start_hour`."""
    return (moment.replace(tzinfo=None) - datetime.timedelta(hours=day_start_hour)).date().isoformat()


def date_clock_times(
    stamps: Stamps, days: Float[np.ndarray, " row"], run: Int[np.ndarray, " row"], zone: Zone, from_noon: np.ndarray
) -> Stamps:
    """Add the service date to bare clock times. Rows must be in order along each run.

    A clock that falls back by over 12 hours has passed midnight. GTFS counts `from_noon`: its times
    start 12 hours before noon, which is not midnight on the day of a clock change.
    """
    bare = ~stamps.dated & ~np.isnan(stamps.wall)
    if not bare.any():
        return stamps
    clock = np.where(bare, stamps.wall, np.nan)
    latest = pd.Series(clock).groupby(run).cummax().to_numpy()
    clock[latest - clock > DAY / 2] += DAY
    offset = stamps.offset
    if from_noon.any() and zone is not None:
        noon = (days + 0.5) * DAY
        offset = np.where(bare & from_noon, noon - _localise(noon, zone, earlier=True), offset)
    return Stamps(np.where(bare, days * DAY + clock, stamps.wall), offset)


def place(stamps: Stamps, zone: Zone, run: Int[np.ndarray, " row"]) -> PlacedTimes:
    """Convert written times to UTC by their offsets, or else by the zone. Rows must be in order along each run."""
    seconds, ambiguous = stamps.instant, np.zeros(len(run), bool)
    if zone is None:
        return PlacedTimes(seconds, np.nan_to_num(stamps.offset), ambiguous)
    naive = np.where(np.isnan(stamps.offset), stamps.wall, np.nan)
    if not np.isnan(naive).all():
        early, late = _localise(naive, zone, earlier=True), _localise(naive, zone, earlier=False)
        ambiguous = late > early
        if ambiguous.any():
            early = np.where(ambiguous & _after_the_change(naive, ambiguous, run), late, early)
        seconds = np.where(np.isnan(naive), seconds, early)
    wall = to_seconds(from_seconds(seconds, zone).tz_localize(None))
    return PlacedTimes(seconds, (wall - seconds).round(), ambiguous)


def _localise(wall: Float[np.ndarray, " row"], zone: datetime.tzinfo, earlier: bool) -> Float[np.ndarray, " row"]:
    flags = np.full(len(wall), earlier)
    return to_seconds(from_seconds(wall).tz_localize(zone, ambiguous=flags, nonexistent=datetime.timedelta(hours=1)))


def _after_the_change(wall: np.ndarray, ambiguous: np.ndarray, run: np.ndarray) -> Bool[np.ndarray, " row"]:
    """Whether each time is in a repeated hour's second pass: its run's clock has fallen back, or runs on past it."""
    walls = pd.Series(wall).groupby(run)
    fell_back = pd.Series(walls.cummax().to_numpy() - wall > 60).groupby(run)
    runs_on = walls.transform("max") > pd.Series(np.where(ambiguous, wall, np.nan)).groupby(run).transform("max")
    return (fell_back.cummax() | (runs_on & ~fell_back.transform("any"))).to_numpy()


def to_instants(stamps: Stamps, zone: Zone) -> Float[np.ndarray, " row"]:
    """Convert written times to seconds since 1970, each without regard to the others. One with no date is NaN."""
    time = stamps.wall - stamps.offset
    naive = np.flatnonzero(np.isnan(stamps.offset))
    time[naive] = stamps.wall[naive] if zone is None else _localise(stamps.wall[naive], zone, earlier=True)
    return np.where(stamps.dated, time, np.nan)


def utc_offset(time: float, zone: datetime.tzinfo) -> float:
    """Return the seconds by which a zone's wall clock is ahead at a POSIX time."""
    return (datetime.datetime.fromtimestamp(time, zone).utcoffset() or datetime.timedelta()).total_seconds()
