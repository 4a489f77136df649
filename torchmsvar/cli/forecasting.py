"""The `forecast` command."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torchmsvar.cli.messages import say
from torchmsvar.cli.options import READING, Data, Device, Json, Reading, Seed, check_target, given
from torchmsvar.errors import InputError

if TYPE_CHECKING:
    from torchmsvar.cli.publishing import Publisher


def forecast(
    model: Path,
    /,
    *data: Data,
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
        capacity: The passengers that a vehicle holds, for GTFS-realtime occupancy.
        shown: In GTFS-realtime, publish the time to show a rider in place of the median.
        plot: Draw the forecast in this .png, .svg or .pdf file.
        follow: Read stop visits as JSON lines from standard input, after any in DATA, and forecast at each change.
    """
    from torchmsvar.cli.following import follow_events
    from torchmsvar.cli.publishing import Publisher
    from torchmsvar.route.model import Route
    from torchmsvar.route.reading import line_visits
    from torchmsvar.transit.faults import Faults

    if follow == (at is not None):
        raise InputError('Give either --at, as in --at "2025-03-17 17:30", or --follow.')
    if model.is_dir() and (follow or plot or planned):
        raise InputError("--follow, --plot and --planned are for one route. Name its model file, not the folder.")
    check_target(out, model, *data)
    check_target(plot, model, *data)
    publisher = Publisher(
        out, "json" if json or (follow and not out and not format) else format, capacity, follow, shown
    )
    if model.is_dir():
        _forecast_network(model, given(data), at or "", samples, seed, reading, device, publisher)
        return

    route = reading.model(model, device)
    if at is None:
        if plot:
            raise InputError("--plot draws one moment. Use it with --at.")
        live = route.live()
        live.plan(planned or {})
        if data:
            live.update(line_visits(list(data), Route.of(route).line, route.config, Faults(), required=False))
        follow_events(live, sys.stdin.buffer, samples, seed, publisher)
        return
    result = route.forecast(given(data), at, samples=samples, seed=seed, planned=planned)
    publisher.publish([result])
    if plot:
        from torchmsvar.report import forecast_diagram
        from torchmsvar.report.style import save_figure

        save_figure(forecast_diagram(result, route, list(data)), plot)
        say(f"Wrote {plot}.")


def _forecast_network(
    folder: Path,
    data: list[Path],
    at: str,
    samples: int,
    seed: int,
    reading: Reading,
    device: str,
    publisher: "Publisher",
) -> None:
    from torchmsvar.route.network import model_path, routes_in_service
    from torchmsvar.transit.faults import Faults
    from torchmsvar.transit.records.lines import line_name
    from torchmsvar.transit.records.visits import load_visits
    from torchmsvar.transit.tables.clock import read_moment

    if not (files := sorted(folder.glob("route-*.safetensors"))):
        raise InputError(f"{folder} holds no models. Give the folder that `fit --all-routes` wrote.")
    first, faults = reading.model(files[0], device), Faults()
    visits = load_visits(data, first.config.data, faults, first.config.model.covariates)
    faults.warn()
    forecasts = []
    for line, rows in routes_in_service(visits, read_moment(at, "at"), first.config.forecast.stale_minutes):
        try:
            if not (path := model_path(folder, *line)).exists():
                raise InputError(f"{folder} has no model for it.")
            forecasts.append(reading.model(path, device).forecast(rows, at, samples=samples, seed=seed))
        except InputError as error:
            say(f"Route {line_name(*line)} is left out: {error}")
    publisher.publish(forecasts or [first.forecast(visits[:0], at, samples=samples)], with_routes=True)
