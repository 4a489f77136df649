"""The `forecast` command."""

import sys
from pathlib import Path
from typing import Literal

import torchmsvar
from torchmsvar.cli import outputs
from torchmsvar.cli.messages import say
from torchmsvar.cli.options import READING, DataPath, Device, Gtfs, Json, Reading, Seed, check_moments, given
from torchmsvar.core.errors import InputError


def forecast(
    model: Path,
    /,
    *data: DataPath,
    at: str | None = None,
    out: Path | None = None,
    format: Literal["table", "csv", "parquet", "json", "gtfs-rt"] | None = None,  # noqa: A002
    samples: int = 500,
    seed: Seed = 0,
    planned: Path | None = None,
    capacity: float | None = None,
    shown: bool = False,
    plot: Path | None = None,
    follow: bool = False,
    gtfs: Gtfs = None,
    reading: Reading = READING,
    device: Device = "cpu",
    json: Json = False,
) -> None:
    """Forecast every bus on the road: its arrival at each stop ahead, and its load.

    Example: torchmsvar forecast route.safetensors stop_visits.csv --at "2025-03-17 17:30"

    Args:
        model: A model file, or the folder that `fit --all-routes` wrote.
        at: The moment. Only rows at or before it are used.
        out: A file to write: .csv, .parquet, .json, .txt, or .pb for GTFS-realtime.
        format: The format, where --out does not tell it.
        samples: How many joint samples to draw.
        planned: A table of trip_id_performed and schedule_trip_start, for buses that have not left yet.
        capacity: The passengers that a vehicle holds, where its own size is not known.
        shown: In GTFS-realtime, publish the time to show a rider in place of the median.
        plot: Draw the forecast in this .png, .svg or .pdf file.
        follow: Read stop visits as JSON lines from standard input, after any in DATA, and forecast at each change.
    """
    if follow == (at is not None):
        raise InputError('Give either --at, as in --at "2025-03-17 17:30", or --follow.')
    if model.is_dir() and (follow or plot or planned):
        raise InputError("--follow, --plot and --planned are for one route. Name its model file, not the folder.")
    check_moments(at=at)
    if follow and plot:
        raise InputError("--plot draws one moment. Use it with --at.")
    if json and out and out.suffix.lower() != ".json":
        raise InputError(f"--json would write JSON to {out}. Drop --json, or end the name with .json.")
    from torchmsvar.cli.publishing import Publisher

    is_json = json or (follow and not out and not format)
    publisher = Publisher(out, "json" if is_json else format, follow, shown)
    reading = reading.with_capacity(capacity)
    inputs = model, *data, planned, gtfs, reading.config
    outputs.check_output(out, outputs.TRIP_UPDATES if publisher.kind == "gtfs-rt" else outputs.FORECAST, *inputs)
    outputs.check_output(plot, outputs.FIGURE, *inputs)
    paths = given(data, gtfs, needed=not follow)
    if at is None:
        route = reading.model(model, device)
        from torchmsvar.cli.following import follow_events

        follow_events(route, paths, planned, gtfs, sys.stdin.buffer, samples, seed, publisher)
    elif model.is_dir():
        network = torchmsvar.Network(model, device=device, **reading.model_changes())
        forecasts = list(network.forecast(paths, at, samples=samples, seed=seed, gtfs=gtfs).values())
        for reason in network.left_out:
            say(reason)
        forecasts = forecasts or [next(iter(network.values())).forecast(paths, at, samples=1, gtfs=gtfs)]
        publisher.publish(forecasts, with_routes=True)
    else:
        route = reading.model(model, device)
        result = route.forecast(paths, at, samples=samples, seed=seed, planned=planned, gtfs=gtfs)
        publisher.publish([result])
        if plot:
            from torchmsvar.report.runs import recorded_runs
            from torchmsvar.report.style import save_figure

            save_figure(torchmsvar.report.forecast_diagram(result, route, recorded_runs(route, paths, gtfs)), plot)
            say(f"Wrote {plot}.")
