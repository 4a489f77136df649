"""The `demo` command."""

import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import torchmsvar
from torchmsvar.cli import outputs
from torchmsvar.cli.messages import progress, say, show, show_json
from torchmsvar.cli.options import Device, Json, Seed, write_table
from torchmsvar.cli.serving import check_extra
from torchmsvar.core.errors import ConvergenceWarning, DataWarning

if TYPE_CHECKING:
    import pandas as pd

_LAST_TRAINING_DAY, _MOMENT = "2025-03-17", "2025-03-19 17:30"
_PAPER_SWEEPS = {"chains": 2, "warmup": 120, "draws": 24}  # Of the paper's 10,000, to keep the demo under a minute.
_FILES = {
    "stop_visits.csv": outputs.SIMULATED,
    "forecast.csv": outputs.FORECAST,
    "route.safetensors": outputs.MODEL,
    "report.html": outputs.REPORT,
}


def demo(
    *,
    out: Path | None = None,
    serve: bool = False,
    port: int = 8080,
    seed: Seed = 0,
    device: Device = "auto",
    json: Json = False,
) -> None:
    """Simulate a route, describe its regimes, and forecast it with the default model and with the paper's.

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
    from torchmsvar.cli.publishing import readable
    from torchmsvar.core.files import make_folder
    from torchmsvar.io.writing import as_text, records
    from torchmsvar.report.regime_runs import runs_by_regime
    from torchmsvar.report.regime_words import describe

    if out:
        for name, kind in _FILES.items():
            outputs.check_output(make_folder(out) / name, kind)
    say("Simulating 18 days of a route with 16 stops, and fitting the first 15.")
    visits = torchmsvar.simulate(days=18, seed=seed)
    with progress() as callback:
        model = torchmsvar.fit(visits, until=_LAST_TRAINING_DAY, seed=seed, device=device, callback=callback)
    regimes = describe(runs_by_regime(model, seed=seed))
    say("Fitting the paper's model to the same days, with a short run of the sampler.")
    with progress() as callback, warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        config = torchmsvar.Config.load("paper", sampler=_PAPER_SWEEPS)
        paper = torchmsvar.fit(visits, config, until=_LAST_TRAINING_DAY, seed=seed, device=device, callback=callback)
    say("Replaying the last 3 days with each.")
    forecast, papers_forecast = (each.forecast(visits, _MOMENT, seed=seed) for each in (model, paper))
    frame, papers_frame = forecast.to_frame(), papers_forecast.to_frame()
    evaluation = torchmsvar.evaluate(model, visits, seed=seed)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # They have just been shown.
        papers_evaluation = torchmsvar.evaluate(paper, visits, seed=seed)
    if json:
        tables = {"forecast": frame, "scores": evaluation.table()}
        tables |= {"paper_forecast": papers_frame, "paper_scores": papers_evaluation.table()}
        show_json({name: records(each) for name, each in tables.items()} | {"regimes": [r._asdict() for r in regimes]})
    else:
        next_stops = as_text(readable(frame.groupby("trip_id_performed").head(3)))
        scores = as_text(_scores(evaluation.table(), papers_evaluation.table()))
        sections = [
            model.summary(),
            "\n".join(["The route's regimes:", *(_indented(str(regime)) for regime in regimes)]),
            f"{forecast}\nThe next three stops of each:\n{next_stops}",
            f"At the last stop, beside the paper's model:\n{as_text(_last_stops(frame, papers_frame))}",
            f"Scores on the held-out days, in seconds and passengers:\n{scores}",
        ]
        show("\n\n".join(sections))
    if out:
        write_table(visits, out / "stop_visits.csv")
        write_table(frame, out / "forecast.csv")
        model.save(out / "route.safetensors")
        torchmsvar.report.write_report(model, visits, out / "report.html", at=_MOMENT, evaluation=evaluation, seed=seed)
        say(f"Wrote {out / 'route.safetensors'}. Open {out / 'report.html'} in a browser.")


def _indented(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ")


def _last_stops(default: "pd.DataFrame", paper: "pd.DataFrame") -> "pd.DataFrame":
    """Tabulate each bus's arrival at its last stop, by both models."""
    from torchmsvar.cli.publishing import readable

    ours, theirs = (readable(each.groupby("trip_id_performed").tail(1)).set_index("trip") for each in (default, paper))
    table = ours[["stop", "arrival", "90 % between"]].rename(columns={"arrival": "default"})
    return table.assign(**{"paper": theirs["arrival"], "paper's 90 %": theirs["90 % between"]}).reset_index()


def _scores(default: "pd.DataFrame", paper: "pd.DataFrame") -> "pd.DataFrame":
    """Tabulate the scores of each target: the two models' first, and then the baseline's."""
    import pandas as pd

    is_model = default["forecaster"] == "model"
    ours = default[is_model].assign(forecaster="default")
    theirs = paper[paper["forecaster"] == "model"].assign(forecaster="paper")
    table = pd.concat([ours, theirs, default[~is_model]])
    return pd.concat(rows for _, rows in table.groupby("target", sort=False, observed=True))
