"""The commands that are about records: `inspect`, `visits`, `impute` and `simulate`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import torchmsvar
from torchmsvar.cli import outputs
from torchmsvar.cli.messages import say, show, show_json
from torchmsvar.cli.options import (
    READING,
    DataPath,
    Device,
    Gtfs,
    Json,
    ModelPath,
    Reading,
    Seed,
    check_table_output,
    deliver_table,
    given,
    write_table,
)
from torchmsvar.core.errors import InputError
from torchmsvar.core.files import make_folder, write_atomically


def inspect(*data: DataPath, gtfs: Gtfs = None, reading: Reading = READING, json: Json = False) -> None:
    """List the routes, patterns, days and runs in some records, and each kind of fault.

    Example: torchmsvar inspect stop_visits.csv
    """
    from torchmsvar.io.writing import as_text, records

    found = torchmsvar.inspect(given(data, gtfs), config=reading.settings(), gtfs=gtfs)
    if json:
        show_json({name: records(table) for name, table in vars(found).items()})
        return
    sections = {"Routes": as_text(found.routes.drop(columns="problem"))}
    if len(found.routes) == 1:
        sections["Patterns"] = as_text(found.patterns.drop(columns="stop_ids", errors="ignore"))
    if problems := [problem for problem in found.routes["problem"] if problem]:
        sections["Routes that cannot be fitted"] = "\n".join(problems)
    if len(faulty := found.counters[found.counters["problem"] != ""]):
        sections[f"Faulty counters, of {len(found.counters)}"] = as_text(faulty)
    template = "{count:>9,}  {kind}: {action}.\n           For example, {example}"
    sections["Faults"] = "\n".join(map(template.format_map, records(found.faults))) or "(none)"
    show("\n\n".join(f"{title}\n{text}" for title, text in sections.items()))


def impute(
    model: ModelPath,
    /,
    *data: DataPath,
    out: Path | None = None,
    between_only: bool = False,
    seed: Seed = 0,
    reading: Reading = READING,
    device: Device = "cpu",
    json: Json = False,
) -> None:
    """Fill the gaps in a route's records, with intervals and a flag on each filled value.

    Example: torchmsvar impute route.safetensors stop_visits.csv --out filled.csv

    Args:
        out: A .csv, .parquet or .json file to write. Without it, CSV is printed.
        between_only: Leave out the stops before a run's first record and after its last.
    """
    check_table_output(out, outputs.FILLED, model, *data, reading.config)
    paths, route = given(data), reading.model(model, device)

    table = torchmsvar.impute(route, paths, ends=not between_only, seed=seed)
    loads = table["load_imputed"].sum() if "load_imputed" in table else 0
    say(f"Filled {table['arrival_imputed'].sum():,} times and {loads:,} loads.")
    deliver_table(table, out, json)


def visits(
    *positions: Annotated[Path, Parameter(help="Files or folders of vehicle positions, and any counts.")],
    gtfs: Path,
    out: Path | None = None,
    plot: Path | None = None,
    trip: str | None = None,
    reading: Reading = READING,
    json: Json = False,
) -> None:
    """Turn vehicle positions into TIDES stop visits.

    Example: torchmsvar visits positions.csv --gtfs gtfs.zip --out stop_visits.csv

    Args:
        gtfs: The timetable, as a zip or a folder.
        out: A .csv, .parquet or .json file to write. Without it, CSV is printed.
        plot: Draw one run's match in this .png, .svg or .pdf file.
        trip: The trip_id_performed to draw. By default, a typical run.
    """
    from torchmsvar.core.faults import Faults

    check_table_output(out, outputs.FOUND_VISITS, gtfs, *positions, reading.config)
    outputs.check_output(plot, outputs.FIGURE, gtfs, *positions, reading.config)
    paths, faults = given(positions, gtfs), Faults()
    from torchmsvar.models.reading import match_positions

    match, counted = match_positions(paths, gtfs, reading.settings().data, faults, trip)
    say("\n  ".join([match.account(), *faults.lines()]))
    deliver_table(match if counted is None else counted, out, json)
    if plot:
        from torchmsvar.report.match import match_diagram
        from torchmsvar.report.style import save_figure

        save_figure(match_diagram(match, trip), plot)
        say(f"Wrote {plot}.")


def simulate(
    *,
    out: Path | None = None,
    days: int = 15,
    stops: int = 16,
    headway_minutes: float = 10.0,
    start: str = "2025-03-03",
    rides: bool = False,
    feeds: Path | None = None,
    town: Path | None = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Simulate a route from bus mechanics: passengers, dwell, peaks, incidents and bunching.

    Example: torchmsvar simulate --days 15 --out stop_visits.csv

    Args:
        out: A .csv, .parquet or .json file to write. Without it, CSV is printed.
        days: How many service days.
        stops: How many stops, named S01, S02 and so on.
        headway_minutes: The scheduled headway off the peaks.
        start: The first service date.
        rides: Write smart-card rides, not stop visits.
        feeds: Write gtfs.zip and positions.csv to this folder, as an agency would publish them.
        town: Instead, write to this folder the feeds of a small town, whose timetable changes on the last day.
    """
    check_table_output(out, outputs.SIMULATED)
    if town:
        if out or feeds or rides or json or (stops, headway_minutes) != (16, 10):
            raise InputError("--town writes a folder of its own. Give it only --days, --start and --seed.")
        _write_town(town, days, start, seed)
        return
    if feeds and rides:
        raise InputError("--feeds writes positions, and not rides. Drop one of the two.")
    if feeds:
        _check_simulated(feeds, "gtfs.zip", "positions.csv")
    table = torchmsvar.simulate(
        days=days, stops=stops, headway_minutes=headway_minutes, start=start, seed=seed, rides=rides
    )
    if feeds:
        from torchmsvar.simulation.feeds import simulate_feeds, zipped

        timetable, pings = simulate_feeds(table, seed)
        write_atomically(feeds / "gtfs.zip", zipped(timetable))
        write_table(pings, feeds / "positions.csv")
    if out or json or not feeds:
        deliver_table(table, out, json)


def _check_simulated(folder: Path, *names: str) -> None:
    for name in names:
        kind = outputs.SIMULATED_GTFS if name.endswith(".zip") else outputs.SIMULATED
        outputs.check_output(make_folder(folder) / name, kind)


def _write_town(folder: Path, days: int, start: str, seed: int) -> None:
    from torchmsvar.simulation.feeds import zipped
    from torchmsvar.simulation.town import simulate_town

    _check_simulated(folder, "gtfs.zip", "gtfs-next.zip", "positions.csv", "positions-next.csv", "true_stop_visits.csv")
    _check_simulated(folder, "counts.csv", "vehicles.csv")
    town = simulate_town(days, start, seed)
    for name, tables in zip(("gtfs.zip", "gtfs-next.zip"), town.editions, strict=True):
        write_atomically(folder / name, zipped(tables))
    is_last_day = town.pings["timestamp"] > town.pings["timestamp"].max() - 86_400 / 2
    write_table(town.bare_pings[~is_last_day], folder / "positions.csv")
    write_table(town.bare_pings[is_last_day], folder / "positions-next.csv")
    write_table(town.counts[town.counts["service_date"] < town.visits["service_date"].max()], folder / "counts.csv")
    write_table(town.vehicles, folder / "vehicles.csv")
    write_table(town.visits, folder / "true_stop_visits.csv")
