"""`forecast --follow`: events in as JSON lines, forecasts out."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from torchmsvar.cli.messages import say
from torchmsvar.cli.publishing import Publisher
from torchmsvar.core.errors import InputError
from torchmsvar.io import columns as col
from torchmsvar.models.live import catch_up
from torchmsvar.models.model import RouteModel

_LONGEST_LINE = 2**20


def follow_events(
    model: RouteModel,
    earlier: Any,
    planned: Path | None,
    gtfs: Path | None,
    stream: IO[bytes],
    samples: int,
    seed: int,
    publisher: Publisher,
) -> None:
    """Read events as JSON lines, and publish a forecast after each change.

    Each line is a stop visit or position, a planned departure, or {"at": TIME} to let time pass.
    """
    if samples < 1:
        raise InputError(f"samples cannot be {samples}. Ask for at least 1.")
    live = model.live(gtfs=gtfs)
    live.plan(planned or {})
    if earlier:
        catch_up(live, earlier)
    asked: pd.Timestamp | None = None
    skipped = 0
    if live.latest is not None:
        publisher.publish([live.forecast(samples=samples, seed=seed)])
    for number, line in enumerate(_lines(stream), 1):
        if not line.strip():
            continue
        try:
            event = json.loads(line)
            if isinstance(event, dict) and set(event) == {"at"}:
                forecast = live.forecast(str(event["at"]), samples=samples, seed=seed)
                asked = forecast.at
            else:
                is_plan = isinstance(event, dict) and {col.TRIP_START, col.TRIP} <= set(event) and col.STOP not in event
                if is_plan:
                    live.plan(pd.DataFrame([event]))
                if not (is_plan or live.update([event])) or (moment := _later(asked, live.latest)) is None:
                    continue
                forecast = live.forecast(moment, samples=samples, seed=seed)
        except (ValueError, TypeError, RecursionError) as error:
            reason = error if isinstance(error, InputError) else f"It is not a JSON object of plain values ({error})."
            say(f"Line {number} is skipped. {reason}")
            skipped += 1
            continue
        publisher.publish([forecast])
    if skipped:
        say(f"Lines skipped: {skipped}.")


def _later(asked: pd.Timestamp | None, latest: pd.Timestamp | None) -> pd.Timestamp | None:
    """Return the later of the last moment asked for and the newest event's: a late event cannot turn time back."""
    if asked is None or latest is None or (asked.tz is None) != (latest.tz is None):
        return asked if latest is None else latest
    return max(asked, latest)


def _lines(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield a stream's lines. An overlong one is cut short, and so fails as JSON."""
    while line := stream.readline(_LONGEST_LINE):
        rest = line
        while rest and not rest.endswith(b"\n"):
            rest = stream.readline(_LONGEST_LINE)
        yield line
