"""The records' clock: a named zone, the UTC offsets that the rows give, or a wall clock with neither."""

import zoneinfo

import numpy as np
import pandas as pd

from torchmsvar.core.errors import InputError
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.trips.reader import Records
from torchmsvar.visits.schema import describe_row, visit_stamps
from torchmsvar.visits.visits import Visits


class Zones:
    """The time zone of the records, as far as the rows read so far have shown it.

    Attributes:
        named: the zone that the settings or a table's times name, if any.
    """

    def __init__(self, name: str | None) -> None:
        self.named: clock.Zone = zoneinfo.ZoneInfo(name) if name else None
        self._is_configured = bool(name)
        self._has_offsets: set[bool] = set()
        self._spans: dict[float, tuple[float, float]] = {}

    def check(self, rows: Records) -> None:
        """Refuse a mix of times with and without a UTC offset, in these rows and earlier ones, unless a zone is set."""
        if not self._is_configured and len(self._has_offsets | rows.has_offsets) > 1:
            stamps = visit_stamps(rows.visits)
            naive = np.flatnonzero(~np.isnan(stamps.wall) & np.isnan(stamps.offset))
            where = describe_row(rows.visits, naive[0]) if len(naive) else "An earlier row"
            raise InputError(
                f"{where} has a time with no UTC offset, while others have one. Give the agency's zone with --timezone."
            )
        for trip in rows.performed:
            if trip.start is not None and not self._is_configured and self._has_offsets | rows.has_offsets == {False}:
                clock.in_zone(trip.start, None)  # Refuses a start that has an offset.

    def learn(self, rows: Records, visits: Visits) -> None:
        """Note the zone and the UTC offsets of some rows, and of the visits that were made of them."""
        self._has_offsets |= rows.has_offsets
        self.named = self.named or rows.zone
        if self.named is None and True in self._has_offsets:
            times, offsets = visits.numbers(col.TIME), visits.numbers(col.OFFSET)
            for offset in np.unique(offsets[~np.isnan(times + offsets)]).tolist():
                seen = times[offsets == offset]
                first, last = self._spans.get(offset, (np.inf, -np.inf))
                self._spans[offset] = min(first, np.nanmin(seen)), max(last, np.nanmax(seen))

    def in_clock(self, at: pd.Timestamp) -> pd.Timestamp:
        """Convert a moment to the records' clock. A moment with no zone is taken to be in that clock already."""
        if self.named is not None or not self._has_offsets:
            return clock.in_zone(at, self.named or at.tz)
        if not self._spans:
            return clock.in_zone(at, None)
        return clock.in_zone(at, clock.fixed_zone(self._offset(clock.moment_seconds(at), is_wall=at.tz is None)))

    def to_frame(self, visits: Visits) -> pd.DataFrame:
        """Make the table of visits that users see. It has the UTC offsets too if they vary and no zone is named."""
        zone = self.named or (clock.fixed_zone(min(self._spans)) if self._spans else None)
        if self.named or len(self._spans) < 2:
            return visits.drop(col.OFFSET).to_frame(zone)
        offsets = np.where(np.isnan(visits[col.TIME]), np.nan, visits[col.OFFSET])
        return visits.assign({col.OFFSET: offsets}).to_frame(zone)

    def timestamp(self, seconds: float) -> pd.Timestamp:
        """Convert seconds on the package's time line to a timestamp in the records' clock."""
        zone = self.named or (clock.fixed_zone(self._offset(seconds, is_wall=False)) if self._spans else None)
        return pd.Timestamp(round(1e6 * seconds), unit="us", tz=zone)

    def offset_at(self, seconds: float) -> float:
        """Return the UTC offset of the records' clock at a time, in seconds."""
        return (self.timestamp(seconds).utcoffset() or pd.Timedelta(0)).total_seconds()

    def _offset(self, seconds: float, is_wall: bool) -> float:
        """Return the UTC offset that the rows last showed by a time or, for a time before them all, their first."""
        begun = []
        for offset, (first, last) in self._spans.items():
            instant = seconds - offset if is_wall else seconds
            if first <= instant:
                begun.append((min(last, instant), first, offset))
        return max(begun)[-1] if begun else min(self._spans, key=self._spans.__getitem__)
