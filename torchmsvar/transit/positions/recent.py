"""The last hours of a stream of positions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.pings import holds_pings, join_pings, read_pings
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.settings import DataSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.clock import from_seconds
from torchmsvar.transit.tables.sources import Source

_SKEW_SECONDS = 600.0


class RecentPings:
    """Pings as they come, each kept once, for a while."""

    def __init__(self, gtfs: Gtfs, settings: DataSettings, kept_seconds: float = 26 * 3600.0) -> None:
        self._gtfs, self._settings, self._kept, self._now = gtfs, settings, kept_seconds, -np.inf
        self.table: pd.DataFrame | None = None

    @property
    def latest(self) -> pd.Timestamp | None:
        """The newest time, bar any far ahead of most of the vehicles last heard from."""
        return None if self.table is None else from_seconds(np.array([self._now]), self._gtfs.zone)[0]

    def take(self, events: Sequence[Any] | pd.DataFrame | bytes) -> bool | None:
        """Whether the events add anything, or None if they are not positions."""
        if isinstance(events, bytes):
            source = Source("The message", pd.DataFrame(), message=events)
        elif isinstance(events, pd.DataFrame) or all(isinstance(event, Mapping) for event in events):
            source = Source("The events", pd.DataFrame(events))
        else:
            return None
        if not holds_pings(source, self._settings) or col.TIME in source.table:
            return None
        new = read_pings([source], self._gtfs, self._settings, Faults(), source.name).dropna(
            subset=[col.VEHICLE, "time"]
        )
        if not len(new):
            return False
        old = new[:0] if self.table is None else self.table
        table = join_pings([old, new]).drop_duplicates([col.VEHICLE, "time"])
        newest = table[-max(len(new), 50) :].groupby(col.VEHICLE, observed=True)["time"].max()
        self._now = max(self._now, newest[newest <= newest.quantile(0.5, "lower") + _SKEW_SECONDS].max())
        self.table = table[table["time"] > self._now - self._kept]
        self.table = self.table.assign(
            **{name: self.table[name].cat.remove_unused_categories() for name in self.table.select_dtypes("category")}
        )
        return len(table) > len(old)
