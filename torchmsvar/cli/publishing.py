"""Writing forecasts in the format, and to the place, that the user asked for."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from torchmsvar.cli.messages import say, show
from torchmsvar.core.errors import InputError
from torchmsvar.core.files import write_atomically
from torchmsvar.gtfs.realtime import FeedStamps, entity_bytes
from torchmsvar.io import columns as col
from torchmsvar.io.writing import FORMATS, as_text, encode_table, format_of, records

if TYPE_CHECKING:
    from torchmsvar.forecast.forecast import Forecast

_STALE_SHOWN = 5  # Of the stale buses, the latest are listed. The line above them counts them all.


class Publisher:
    """A writer of forecasts to a file, which is replaced whole each time, or else to standard output."""

    def __init__(self, out: Path | None, kind: str | None, stream: bool = False, shown: bool = False) -> None:
        self.out, self.stream, self.shown = out, stream, shown
        self._stamps = FeedStamps()
        self.kind = kind or (format_of(out, FORMATS | {".pb": "gtfs-rt"}) if out else "table")
        if self.kind in ("parquet", "gtfs-rt") and not out and (stream or sys.stdout.isatty()):
            raise InputError(f"{self.kind} is a binary format. Give a file to write with --out.")

    def publish(self, forecasts: Sequence["Forecast"], with_routes: bool = False) -> None:
        """Write the forecasts of one moment."""
        for forecast in [] if self.stream else forecasts:
            faults = [f"  {fault}" for fault in forecast.faults]
            buses = records(forecast.stale.sort_values("last_seen").tail(_STALE_SHOWN))
            stale = [f"  Stale: trip {bus[col.TRIP]}, last seen at {bus['last_seen']}." for bus in buses]
            say("\n".join([repr(forecast), *faults, *stale]))
        content = self._encode(forecasts, with_routes)
        if self.out:
            write_atomically(self.out, content)
        elif self.kind == "table":
            show(content.decode().rstrip())
        else:
            sys.stdout.buffer.write(content)
            sys.stdout.buffer.flush()

    def _encode(self, forecasts: Sequence["Forecast"], with_routes: bool) -> bytes:
        from torchmsvar.forecast.forecast import samples_of

        if self.kind == "gtfs-rt":
            feeds = (forecast.to_gtfs_realtime(shown=self.shown) for forecast in forecasts)
            return self._stamps.serialise(b"".join(map(entity_bytes, feeds)), forecasts[0].at.timestamp())
        frames = [forecast.to_frame() for forecast in forecasts]
        for frame, forecast in zip(frames, forecasts, strict=True) if with_routes else ():
            frame.insert(0, col.DIRECTION, samples_of(forecast).line.direction)
            frame.insert(0, col.ROUTE, samples_of(forecast).line.route)
        table = pd.concat(frames, ignore_index=True)
        if self.kind == "table":
            return f"{as_text(readable(table))}\n".encode()
        if self.kind == "json" and self.stream:
            first = forecasts[0]
            message = {"at": first.at.isoformat(), "forecast": records(table), "stale": records(first.stale)}
            return f"{json.dumps(message)}\n".encode()
        return encode_table(table, self.kind)


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """Reduce a forecast's table to its medians and 90 % intervals, narrow enough for a terminal."""
    names = {col.ROUTE: "route", col.DIRECTION: "direction", col.TRIP: "trip", "stop_position": "#", col.STOP: "stop"}
    if col.STOP_NAME in frame:
        frame = frame.assign(**{col.STOP: frame[col.STOP_NAME].fillna(frame[col.STOP])})
    table = frame[[name for name in names if name in frame]].rename(columns=names)
    middle, low, high = (frame[f"arrival_{q}"].dt.strftime("%H:%M:%S") for q in ("q50", "q05", "q95"))
    table["arrival"], table["90 % between"] = middle, low + " - " + high
    if frame["load_q50"].notna().any():
        middle, low, high = (frame[f"load_{q}"].map("{:.0f}".format, na_action="ignore") for q in ("q50", "q05", "q95"))
        table[f"load ({', '.join(frame[col.LOAD_UNIT].dropna().unique())})"] = middle
        table["90 %"] = low + " - " + high
    return table
