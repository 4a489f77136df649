"""The commands of the live service: `serve`, `export`, and what `demo --serve` does."""

import importlib.util
import os
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from torchmsvar.cli.messages import say
from torchmsvar.cli.options import READING, Device, Json, Reading, check_target, deliver_table
from torchmsvar.errors import InputError

if TYPE_CHECKING:
    from torchmsvar.service.core import Service

_DEMO_ROUTES = {"7": (16, 6.0), "22": (12, 10.0), "41": (20, 5.0)}
_DEMO_START, _DEMO_SPEED = "2025-03-11 07:45", 10


def serve(
    models: Annotated[Path, Parameter(help="A model file, or the folder that `fit --all-routes` wrote.")],
    /,
    *,
    state: Path,
    host: str = "127.0.0.1",
    port: int = 8080,
    clock: Literal["wall", "records"] = "wall",
    gtfs: Path | None = None,
    positions: str | None = None,
    poll_seconds: float = 15.0,
    routes: str | None = None,
    capacity: float | None = None,
    samples: int = 500,
    keep_days: float = 35.0,
    reading: Reading = READING,
    device: Device = "cpu",
) -> None:
    """Take visits or positions over HTTP, and publish forecasts for every route. Writes need TORCHMSVAR_TOKEN.

    Example: torchmsvar serve models --state state --timezone America/Bahia

    Args:
        state: A folder for the store, from which a restart goes on.
        host: The address to listen on.
        port: The port, or 0 for any free one.
        clock: With records, the present is the time of the records received, for replays.
        gtfs: The timetable, for positions, stop names and the trips that have not left.
        positions: The address of a GTFS-realtime feed to poll. TORCHMSVAR_POSITIONS_HEADER may hold "Name: key".
        poll_seconds: The time between polls.
        routes: Serve only these route ids, with commas between, or a part of the network such as 2/4.
        capacity: The passengers that a vehicle holds, for crowding and occupancy.
        samples: Samples per forecast.
        keep_days: How long the store keeps visits.
    """
    check_extra()
    if positions and not gtfs:
        raise InputError("--positions needs the timetable to match them to. Give --gtfs.")
    if not (samples >= 1 and poll_seconds > 0 and keep_days >= 2 and (capacity is None or capacity > 0)):
        raise InputError("--samples, --poll-seconds and --capacity must be above zero, and --keep-days at least 2.")
    if not models.exists():
        raise InputError(f"There is no model or folder {models}. Check the path.")
    changes = reading.model_changes()
    from torchmsvar.service import core, polling, server
    from torchmsvar.transit.timetable.gtfs import read_gtfs

    poller = (
        polling.Poller(positions, os.environ.get("TORCHMSVAR_POSITIONS_HEADER", ""), poll_seconds)
        if positions
        else None
    )
    options = core.Options(
        models, state, clock, read_gtfs(gtfs) if gtfs else None, routes, capacity, samples, keep_days, device, changes
    )
    server.serve(options, host, port, os.environ.get("TORCHMSVAR_TOKEN", ""), poller)


def export(
    state: Annotated[Path, Parameter(help="The folder that `serve` has as --state.")],
    /,
    *,
    out: Path | None = None,
    json: Json = False,
) -> None:
    """Write the stop visits that a server has stored, for the next fit. The server may be running.

    Example: torchmsvar export state --out stop_visits.csv

    Args:
        out: A .csv, .parquet or .json file to write. Without it, CSV is printed.
    """
    import pandas as pd

    from torchmsvar.service.store import stored_visits
    from torchmsvar.transit.tables import columns as col
    from torchmsvar.transit.tables.cells import tidy

    check_target(out, table=True)
    rows, leading = stored_visits(state), [col.DATE, col.TRIP, col.SEQUENCE, col.STOP, col.TIME]
    table = pd.DataFrame(rows, columns=None if rows else leading, dtype=object)
    table = table.drop(columns=["sighting_time", "link_covered"], errors="ignore")  # Some stores' runs have them.
    first = [name for name in leading if name in table]
    # Clients may have sent one column now as text and now as numbers.
    deliver_table(table[[*first, *table.columns.difference(first)]].map(lambda cell: tidy(cell) or None), out, json)


def check_extra() -> None:
    """Refuse to go on without the packages that serving needs."""
    for name in ("fastapi", "uvicorn", "prometheus_client", "google", "google.transit"):
        if importlib.util.find_spec(name) is None:
            raise InputError('Serving needs the `serve` extra. In the clone, run: pip install ".[serve]"')


def serve_demo(port: int, seed: int, device: str) -> None:
    """Fit three simulated routes, and replay a morning into the page."""
    check_extra()
    import pandas as pd

    import torchmsvar
    from torchmsvar.service import core, server
    from torchmsvar.transit.tables import columns as col
    from torchmsvar.transit.tables.writing import records

    say("Simulating and fitting three routes.")
    with tempfile.TemporaryDirectory() as folder:
        days = []
        for number, (route, (stops, headway)) in enumerate(_DEMO_ROUTES.items()):
            visits = torchmsvar.simulate(days=9, stops=stops, headway_minutes=headway, seed=seed + number)
            visits = visits.assign(
                route_id=route,
                vehicle_id=route + visits[col.VEHICLE],
                stop_name="Street " + visits[col.SEQUENCE].astype(str),
            )
            model = torchmsvar.fit(
                visits,
                until="2025-03-10",
                timezone="America/Bahia",
                states=1,
                warmup=10,
                draws=40,
                seed=seed,
                device=device,
            )
            model.save(Path(folder, f"{route}.safetensors"))
            days.append(visits[visits[col.DATE] == _DEMO_START[:10]])
        day = pd.concat(days).sort_values(col.TIME)

        def replay(service: "Service") -> None:
            seconds = ((day[col.TIME] - pd.Timestamp(_DEMO_START)).dt.total_seconds() // _DEMO_SPEED).clip(0)
            began = time.monotonic()
            for second, rows in day.groupby(seconds.to_numpy()):
                time.sleep(max(0, began + second - time.monotonic()))
                service.take("visits", records(rows))

        say(f"Replaying a day at {_DEMO_SPEED} times its speed. Ctrl-C ends it.")
        server.serve(
            core.Options(Path(folder), Path(folder, "state"), "records", capacity=50, device=device),
            "127.0.0.1",
            port,
            "",
            feed=replay,
        )
