"""The commands that are about records: `inspect`, `impute` and `simulate`."""

from pathlib import Path

from torchmsvar.cli.messages import say, show, show_json
from torchmsvar.cli.options import READING, Data, Device, Json, Model, Reading, Seed, check_target, deliver_table, given


def inspect(*data: Data, reading: Reading = READING, json: Json = False) -> None:
    """List the routes, patterns, days and runs in some records, and each kind of fault.

    Example: torchmsvar inspect stop_visits.csv
    """
    from torchmsvar.route.inspection import inspect as inspect_records
    from torchmsvar.transit.tables.writing import as_text, records

    found = inspect_records(given(data), config=reading.settings())
    if json:
        show_json({name: records(table) for name, table in vars(found).items()})
        return
    sections = {"Routes": as_text(found.routes.drop(columns="problem"))}
    if len(found.routes) == 1:
        sections["Patterns"] = as_text(found.patterns.drop(columns="stop_ids", errors="ignore"))
    if problems := [problem for problem in found.routes["problem"] if problem]:
        sections["Routes that cannot be fitted"] = "\n".join(problems)
    faults = [
        "{count:>9,}  {kind}: {action}.\n           For example, {example}".format(**f) for f in records(found.faults)
    ]
    sections["Faults"] = "\n".join(faults) or "(none)"
    show("\n\n".join(f"{title}\n{text}" for title, text in sections.items()))


def impute(
    model: Model,
    /,
    *data: Data,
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
    check_target(out, model, *data, table=True)
    paths, route = given(data), reading.model(model, device)
    from torchmsvar.route.model import impute as fill

    table = fill(route, paths, ends=not between_only, seed=seed)
    loads = table["load_imputed"].sum() if "load_imputed" in table else 0
    say(f"Filled {table['arrival_imputed'].sum():,} times and {loads:,} loads.")
    deliver_table(table, out, json)


def simulate(
    *,
    out: Path | None = None,
    days: int = 15,
    stops: int = 16,
    headway_minutes: float = 10.0,
    start: str = "2025-03-03",
    rides: bool = False,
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
    """
    from torchmsvar.transit.simulation.simulate import simulate as run_buses

    check_target(out, table=True)
    table = run_buses(days=days, stops=stops, headway_minutes=headway_minutes, start=start, seed=seed, rides=rides)
    deliver_table(table, out, json)
