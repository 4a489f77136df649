"""The commands that show how good a model is: `evaluate`, `compare` and `report`."""

from pathlib import Path
from typing import Annotated, Any, Literal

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
    ModelsPath,
    Predictions,
    Reading,
    Seed,
    check_moments,
    check_table_output,
    given,
    write_table,
)


def evaluate(
    model: ModelsPath,
    /,
    *data: DataPath,
    since: str | None = None,
    until: str | None = None,
    by: Literal["stops_ahead", "hour", "service_date", "route"] | None = None,
    eta: bool = False,
    crowding: bool = False,
    counts: Literal["live", "next-day"] | None = None,
    crowded: float | None = None,
    predictions: Predictions = (),
    every_minutes: float = 15.0,
    samples: int = 200,
    out: Path | None = None,
    seed: Seed = 0,
    gtfs: Gtfs = None,
    reading: Reading = READING,
    device: Device = "auto",
    json: Json = False,
) -> None:
    """Replay held-out days, and score the forecasts beside the baselines and the agency's own predictions.

    Example: torchmsvar evaluate route.safetensors stop_visits.csv --by stops_ahead

    Args:
        since: The first test day. By default, the day after the model's last training day.
        until: The last test day.
        by: Break the scores down by this.
        eta: Give only the ETA Accuracy Benchmark, as for --json or --out.
        crowding: Likewise, give only the scores of loads, statuses and the chance of crowding.
        counts: Whether a forecast may use the day's counts so far. By default it may, unless there are positions too.
        crowded: The load above which a bus counts as crowded. By default, what one training load in ten exceeded.
        every_minutes: The time between forecasts.
        samples: Samples per forecast.
        out: A .csv, .parquet or .json file to write the table to as well. With --predictions, it is the comparison.
    """
    check_table_output(out, outputs.SCORES, model, *data, *predictions, gtfs, reading.config)
    check_moments(since=since, until=until)
    paths, models = given(data, gtfs), reading.models(model, device)
    from torchmsvar.evaluation.replay import load_unit
    from torchmsvar.io.writing import as_text, records

    options: dict[str, Any] = {"since": since, "until": until, "every_minutes": every_minutes, "samples": samples}
    options |= {"counts": counts, "crowded": crowded}
    result = torchmsvar.evaluate(models, paths, gtfs=gtfs, seed=seed, predictions=list(predictions) or None, **options)
    days = sorted(result.cases["service_date"].unique())
    loads = f", and loads in {load_unit(models)}" if (result.cases["target"] == "load").any() else ""
    say(f"Test days: {len(days)}, from {days[0]} to {days[-1]}. Times are in seconds{loads}.")
    tables = {"": result.table(by), "ETA Accuracy Benchmark\n": result.eta_accuracy()}
    main = tables[""]
    if len(result.loads):
        tables["Crowding, by whether the bus had reported a load\n"] = result.crowding()
    if model.is_dir():
        tables["Arrivals, by route\n"] = result.routes()
    if predictions:
        main = result.versus("route" if by == "route" else "horizon")
        tables["Beside the agency's predictions\n"] = result.versus()
    if predictions and model.is_dir():
        tables["The same, by route\n"] = result.versus("route")
    if eta or crowding:
        main = result.crowding() if crowding else result.eta_accuracy()
        tables = {"": main}
    if out:
        write_table(main, out)
    if json:
        show_json(records(main))
    else:
        show("\n\n".join(title + as_text(table) for title, table in tables.items()))


def compare(
    *data: DataPath,
    states: Annotated[tuple[int, ...], Parameter(consume_multiple=True)] = (1, 5, 10, 20, 30),
    until: str | None = None,
    chains: int = 2,
    warmup: int = 200,
    draws: int = 100,
    every_minutes: float = 30.0,
    out: Path | None = None,
    seed: Seed = 0,
    gtfs: Gtfs = None,
    reading: Reading = READING,
    device: Device = "auto",
    json: Json = False,
) -> None:
    """Make the paper's table of four models on your route, with the default model and history beside them.

    Example: torchmsvar compare stop_visits.csv --states 1 5 10

    Args:
        states: The numbers of regimes to try.
        until: The last day before the test days. By default the last quarter of the days are tested on.
        chains: Chains for every model.
        warmup: Sweeps before the first draw.
        draws: Sweeps after the warm-up.
        every_minutes: The time between forecasts.
        out: A .csv, .parquet or .json file to write the full table to.
    """
    check_table_output(out, outputs.SCORES, *data, gtfs, reading.config)
    check_moments(until=until)
    paths, config = given(data, gtfs), reading.settings()
    from torchmsvar.evaluation.compare import wide_table
    from torchmsvar.io.writing import as_text, records

    table = torchmsvar.compare(
        paths,
        states=states,
        config=config,
        until=until,
        chains=chains,
        warmup=warmup,
        draws=draws,
        every_minutes=every_minutes,
        seed=seed,
        device=device,
        gtfs=gtfs,
    )
    if out:
        write_table(table, out)
    say(
        f"Chains: {chains} of {warmup} + {draws} sweeps. * marks the K chosen on the validation days. "
        "A gap is the 95 % interval of the CRPS less the default model's."
    )
    if json:
        show_json(records(table))
    else:
        show(as_text(wide_table(table)))


def report(
    model: ModelsPath,
    /,
    *data: DataPath,
    out: Path = Path("report.html"),
    since: str | None = None,
    at: str | None = None,
    predictions: Predictions = (),
    seed: Seed = 0,
    gtfs: Gtfs = None,
    reading: Reading = READING,
    device: Device = "auto",
) -> None:
    """Write one self-contained HTML page on the data, the model, a forecast and the accuracy.

    Example: torchmsvar report route.safetensors stop_visits.csv --out report.html

    Args:
        out: The page to write.
        since: The first test day. By default, the day after the model's last training day.
        at: The moment of the example forecast. By default, the last day's busiest.
    """
    outputs.check_output(out, outputs.REPORT, model, *data, *predictions, gtfs, reading.config)
    check_moments(since=since, at=at)
    paths, models = given(data, gtfs), reading.models(model, device)

    torchmsvar.report.write_report(
        models, paths, out, gtfs=gtfs, since=since, at=at, seed=seed, predictions=list(predictions) or None
    )
    say(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB).")
