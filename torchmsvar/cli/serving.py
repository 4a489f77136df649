"""The commands of the live service: `serve`, `export` and `backup`."""

import importlib.util
import os
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from torchmsvar.cli import outputs
from torchmsvar.cli.messages import say
from torchmsvar.cli.options import READING, Device, Json, Reading, check_table_output, deliver_table
from torchmsvar.core.errors import InputError

_MODELS = "A model file, or the folder that `fit --all-routes` wrote. Without it, the server fits its own each night."
StatePath = Annotated[Path, Parameter(help="The folder that `serve` has as --state.")]


def serve(
    models: Annotated[Path | None, Parameter(help=_MODELS)] = None,
    /,
    *,
    state: Path,
    host: str = "127.0.0.1",
    port: int = 8080,
    clock: Literal["wall", "records"] = "wall",
    gtfs: str | None = None,
    positions: str | None = None,
    poll_seconds: float = 15.0,
    routes: str | None = None,
    capacity: float | None = None,
    counts: Path | None = None,
    forecast_occupancy: bool = False,
    samples: int | None = None,
    keep_days: float | None = None,
    cors: tuple[str, ...] = (),
    reading: Reading = READING,
    device: Device = "cpu",
) -> None:
    """Follow an agency's buses, and publish forecasts for every route. Rows sent over HTTP need TORCHMSVAR_TOKEN.

    Example: torchmsvar serve --gtfs gtfs.zip --positions https://example.org/positions.pb --state state

    Args:
        state: A folder for the store, from which a restart goes on.
        host: The address to listen on.
        port: The port, or 0 for any free one.
        clock: With records, the present is the time of the records received, for replays.
        gtfs: The timetable: a zip, a folder or an address. A new edition there is picked up.
        positions: The address of a GTFS-realtime feed to poll. TORCHMSVAR_POSITIONS_HEADER may hold "Name: key".
        poll_seconds: The time between polls.
        routes: Serve only these route ids, with commas between, or a part of the network such as 2/4.
        capacity: The passengers that a vehicle holds, where its own size is not known.
        counts: A folder to watch for files of passenger counts, from which the nightly refit learns loads.
        forecast_occupancy: In /vehicle-positions.pb, give a bus that reports no occupancy the forecast one.
        samples: Samples per forecast. Without it 500, or 200 where over 200 routes are served.
        keep_days: Delete records once they are this old. The store remembers it. At first, and with inf, all are kept.
        cors: A site whose pages may read the forecasts, such as https://example.org, or * for any. May be repeated.
    """
    check_extra()
    if positions and not gtfs:
        raise InputError("--positions needs the timetable to match them to. Give --gtfs.")
    if not models and not gtfs:
        raise InputError("With no models, it needs a timetable. Give --gtfs.")
    are_positive = all(each is None or each > 0 for each in (samples, poll_seconds, capacity))
    if not (are_positive and (keep_days is None or keep_days >= 2)):
        raise InputError("--samples, --poll-seconds and --capacity must be above zero, and --keep-days at least 2.")
    if models and not models.exists():
        raise InputError(f"There is no model or folder {models}. Check the path.")
    if counts and (models or not counts.is_dir()):
        raise InputError("--counts must be a folder, and is for a server that fits its own models. Check the path.")
    reading = reading.with_capacity(capacity)
    config, changes = reading.settings(), reading.model_changes()
    from torchmsvar.service import server
    from torchmsvar.service.fetching import is_same_host
    from torchmsvar.service.options import Options

    key = os.environ.get("TORCHMSVAR_POSITIONS_HEADER", "")
    options = Options(
        models,
        state,
        clock,
        gtfs=gtfs,
        positions=positions,
        poll_seconds=poll_seconds,
        routes=routes,
        counts=counts,
        forecast_occupancy=forecast_occupancy,
        samples=samples,
        keep_days=keep_days,
        device=device,
        config=config,
        changes=changes,
        cors=tuple(origin.rstrip("/") for origin in cors),
        token=os.environ.get("TORCHMSVAR_TOKEN", ""),
        positions_header=key,
        gtfs_header=os.environ.get("TORCHMSVAR_GTFS_HEADER", key if is_same_host(positions, gtfs) else ""),
    )
    server.serve(options, host, port)


def export(
    state: StatePath,
    /,
    *,
    out: Path | None = None,
    since: str | None = None,
    positions: bool = False,
    json: Json = False,
) -> None:
    """Write the stop visits that a server has stored or has found in positions. The server may be running.

    Example: torchmsvar export state --out stop_visits.csv

    Args:
        out: A .csv, .parquet or .json file to write. Without it, CSV is printed.
        since: The first service date to write.
        positions: Write the positions themselves, which is what the nightly refit learns from.
    """
    from torchmsvar.io.clock import read_date
    from torchmsvar.service.store.export import Positions, StoredVisits, start_of
    from torchmsvar.service.store.reading import read_store

    check_table_output(out, outputs.EXPORTED_POSITIONS if positions else outputs.EXPORTED_VISITS)
    first = read_date(since, "since") if since else ""
    with read_store(state) as contents:
        if first:
            contents.since = start_of(first, contents.settings())
        if positions:
            deliver_table(Positions(contents), out, json)
        else:
            visits = StoredVisits(contents)
            visits.add_found()
            visits.add_sent(first)
    if not positions:
        visits.faults.warn()
        deliver_table(visits, out, json)
    contents.damage.warn()


def backup(state: StatePath, /, *, out: Path) -> None:
    """Copy a server's store, with its timetables and models, and check the copy. The server may be running.

    To restore it, give the copy to `serve` as --state.

    Example: torchmsvar backup state --out state-2025-03-07

    Args:
        out: A new folder to write.
    """
    from torchmsvar.service.store.backup import back_up

    back_up(state, out).warn()
    say(f"Wrote {out}.")


def check_extra() -> None:
    """Refuse to go on without the packages that serving needs."""
    for name in ("fastapi", "uvicorn", "prometheus_client", "httpx", "google", "google.transit"):
        if importlib.util.find_spec(name) is None:
            raise InputError('Serving needs the `serve` extra. In the clone, run: pip install ".[serve]"')
