"""The commands that show how good a model is: `evaluate`, `compare`, `report` and `demo`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from torchmsvar.cli.messages import progress, say, show, show_json
from torchmsvar.cli.options import (
    READING,
    Data,
    Device,
    Gtfs,
    Json,
    Models,
    Predictions,
    Reading,
    Seed,
    check_moments,
    check_target,
    given,
    write_table,
)
from torchmsvar.cli.serving import check_extra

_DEMO_LAST_TRAINING_DAY, _DEMO_MOMENT = "2025-03-17", "2025-03-19 17:30"


def evaluate(
    model: Models,
    /,
    *data: Data,
    since: str | None = None,
    until: str | None = None,
    by: Literal["stops_ahead", "hour", "service_date", "route"] | None = None,
    eta: bool = False,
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
        every_minutes: The time between forecasts.
        samples: Samples per forecast.
        out: A .csv, .parquet or .json file to write the table to as well. With --predictions, it is the comparison.
    """
    check_target(out, model, *data, *predictions, table=True)
    check_moments(since=since, until=until)
    paths, models = given(data, gtfs), reading.models(model, device)
    from torchmsvar.evaluation.evaluate import evaluate as replay
    from torchmsvar.evaluation.held_out import load_unit
    from torchmsvar.transit.tables.writing import as_text, records

    options: dict[str, Any] = {"since": since, "until": until, "every_minutes": every_minutes, "samples": samples}
    result = replay(models, paths, seed=seed, predictions=list(predictions) or None, **options)
    days = sorted(result.cases["service_date"].unique())
    loads = f", and loads in {load_unit(models)}" if (result.cases["target"] == "load").any() else ""
    say(f"Test days: {len(days)}, from {days[0]} to {days[-1]}. Times are in seconds{loads}.")
    tables = {"": result.table(by), "ETA Accuracy Benchmark\n": result.eta_accuracy()}
    main = tables[""]
    if model.is_dir():
        tables["Arrivals, by route\n"] = result.routes()
    if predictions:
        main = result.versus("route" if by == "route" else "horizon")
        tables["Beside the agency's predictions\n"] = result.versus()
    if predictions and model.is_dir():
        tables["The same, by route\n"] = result.versus("route")
    if eta:
        main = result.eta_accuracy()
        tables = {"": main}
    if out:
        write_table(main, out)
    if json:
        show_json(records(main))
    else:
        show("\n\n".join(title + as_text(table) for title, table in tables.items()))


def compare(
    *data: Data,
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
    check_target(out, *data, table=True)
    check_moments(until=until)
    paths, config = given(data, gtfs), reading.settings()
    from torchmsvar.evaluation.compare import compare as compare_models
    from torchmsvar.evaluation.compare import wide_table
    from torchmsvar.transit.tables.writing import as_text, records

    table = compare_models(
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
    )
    if out:
        write_table(table, out)
    say(
        f"Chains: {chains} of {warmup} + {draws} sweeps. * marks the K chosen on the validation days. "
        "A gap is the 95 % interval of the CRPS less the default model's."
    )
    show_json(records(table)) if json else show(as_text(wide_table(table)))


def report(
    model: Models,
    /,
    *data: Data,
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
    check_target(out, model, *data, *predictions)
    check_moments(since=since, at=at)
    paths, models = given(data, gtfs), reading.models(model, device)
    from torchmsvar.report import write_report

    write_report(models, paths, out, since=since, at=at, seed=seed, predictions=list(predictions) or None)
    say(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB).")


def demo(
    *,
    out: Path | None = None,
    serve: bool = False,
    port: int = 8080,
    seed: Seed = 0,
    device: Device = "auto",
    json: Json = False,
) -> None:
    """Simulate a route, fit it, forecast and score the forecasts.

    Example: torchmsvar demo --out demo

    Args:
        out: A folder for the records, the model, the forecast and the report.
        serve: Instead, replay a small network into the live page.
        port: The page's port.
    """
    if serve:
        check_extra()
        from torchmsvar.service.demo import serve_demo

        serve_demo(port, seed, device)
        return
    import torchmsvar
    from torchmsvar.cli.publishing import readable
    from torchmsvar.files import check_writable, make_folder
    from torchmsvar.transit.tables.writing import as_text, records

    if out:
        check_writable(make_folder(out) / "report.html")
    say("Simulating 18 days of a route with 16 stops, and fitting the first 15.")
    visits = torchmsvar.simulate(days=18, seed=seed)
    with progress() as callback:
        model = torchmsvar.fit(visits, until=_DEMO_LAST_TRAINING_DAY, seed=seed, device=device, callback=callback)
    forecast = model.forecast(visits, _DEMO_MOMENT, seed=seed)
    say("Replaying the last 3 days.")
    evaluation = torchmsvar.evaluate(model, visits, seed=seed)
    frame = forecast.to_frame()
    if json:
        show_json({"forecast": records(frame), "scores": records(evaluation.table())})
    else:
        next_stops = as_text(readable(frame.groupby("trip_id_performed").head(3)))
        scores = f"Scores on the held-out days, in seconds and passengers:\n{evaluation}"
        show(f"{model.summary()}\n\n{forecast}\nThe next three stops of each:\n{next_stops}\n\n{scores}")
    if out:
        write_table(visits, out / "stop_visits.csv")
        write_table(frame, out / "forecast.csv")
        model.save(out / "route.safetensors")
        torchmsvar.report.write_report(
            model, visits, out / "report.html", at=_DEMO_MOMENT, evaluation=evaluation, seed=seed
        )
        say(f"Wrote {out / 'route.safetensors'}. Open {out / 'report.html'} in a browser.")
