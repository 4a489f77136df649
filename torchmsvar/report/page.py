"""The report: one HTML page that needs no network."""

import base64
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchmsvar import __version__
from torchmsvar.errors import DataWarning
from torchmsvar.evaluation.evaluate import Evaluation, evaluate
from torchmsvar.files import PathLike, check_writable, write_atomically
from torchmsvar.report import data, forecast, regimes, scores, style
from torchmsvar.report import model as posterior
from torchmsvar.report.runs import TrainingRuns, recorded_runs, unusual_tables
from torchmsvar.route.forecast.forecast import outlook_of
from torchmsvar.route.model import Route, RouteModel
from torchmsvar.route.reading import line_visits
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, with_gtfs
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.sources import Data
from torchmsvar.transit.timetable.gtfs import Timetable


class _Picture(NamedTuple):
    caption: str
    png: str
    width: int


def write_report(
    model: RouteModel,
    visits: Data,
    path: PathLike,
    *,
    since: clock.Moment | None = None,
    at: clock.Moment | None = None,
    evaluation: Evaluation | None = None,
    seed: int = 0,
    gtfs: Timetable | None = None,
) -> None:
    """Write the accuracy, the state of the chains, the regimes, what was unusual, and every figure.

    Args:
        model: the fitted route.
        visits: its records, best with days after the training days.
        path: the HTML file.
        since: the first test day, as in `evaluate`.
        at: the moment of the example forecast. By default, the last day's busiest quarter hour.
        evaluation: scores that you already have. By default the test days are replayed.
        seed: the same seed gives the same page.
        gtfs: a GTFS timetable, for the zone, routes, stop names and scheduled times. `visits` may then be positions.
    """
    check_writable(path)
    faults, visits = Faults(), with_gtfs(visits, gtfs)
    table = line_visits(visits, Route.of(model).line, model.config, faults, required=True)
    faults.warn()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        runs = recorded_runs(model, table)
    source = visits if isinstance(visits, Feeds) else table
    example = model.forecast(source, _busiest(runs, table[col.TIME].dt.tz) if at is None else at, seed=seed)
    scored = evaluation or evaluate(model, source, since=since, seed=seed)
    test_days = sorted(scored.cases[col.DATE].unique())
    parts = ["Times", "Loads"] if len(model.posteriors) > 1 else [""]
    regime_tables = [regimes.regime_table(model, part) for part in range(len(parts))]
    unusual_days, unusual_runs = unusual_tables(model, runs)
    unusual_runs["Left at"] = unusual_runs["Left at"].map(style.clock_text)

    on_example_day = outlook_of(example).runs.date[0] if len(example) else None
    of_forecast = [
        _picture("Each bus's past, and 25 of its sampled futures.", forecast.forecast_diagram(example, model, table))
    ]
    if len(example):
        of_forecast.append(
            _picture("What each bus has still to do.", forecast.forecast_distributions(example, model, table))
        )
    sections = {
        "Accuracy": [
            _picture("Intervals are honest where the points lie on the grey line.", scores.calibration(scored)),
            _picture(
                "Error by how far ahead the forecast looks. Lower is better.", scores.error_by_stops_ahead(scored)
            ),
        ],
        "A forecast": of_forecast,
        "The data": [
            _picture(
                "One day. Lines that meet are bunched buses.", data.time_space_diagram(model, table, on_example_day)
            ),
            _picture("The training days.", data.value_distributions(model)),
            _picture("What moves together. The first row and column are the headway.", data.correlations(model)),
        ],
        "The model": [picture for part, name in enumerate(parts) for picture in _model_pictures(model, part, name)],
    }
    environment = jinja2.Environment(loader=jinja2.PackageLoader("torchmsvar.report"), autoescape=True)
    page = environment.get_template("report.html").render(
        name=Route.of(model).line.name,
        about=model.summary().removeprefix(f"Route {Route.of(model).line.name}: ").splitlines()[:2],
        version=__version__,
        test_days=test_days,
        overlap=len(set(test_days) & set(model.days)),
        accuracy=_accuracy(scored, Route.of(model).line.load_unit),
        countdowns=_cells(scored.eta_accuracy().map(lambda cell: 100 * cell if isinstance(cell, float) else cell)),
        chains=[(name, each.diagnostics) for name, each in zip(parts, model.posteriors, strict=True)],
        regimes=[(name, regimes.verdict(each), _cells(each)) for name, each in zip(parts, regime_tables, strict=True)],
        unusual_days=_cells(unusual_days),
        unusual_runs=_cells(unusual_runs),
        faults=_cells(pd.DataFrame([asdict(fault) for fault in model.faults]).rename(columns=str.capitalize)),
        sections=sections,
    )
    write_atomically(path, page.encode())


def _busiest(runs: Runs, zone: clock.Zone) -> pd.Timestamp:
    day = runs[runs.date == runs.date[-1]]
    starts = np.nanmin(day.times, axis=1)
    moments = np.arange(starts.min() // 900 * 900, day.last_time.max() + 900, 900)
    on_road = ((moments[:, None] >= starts) & (moments[:, None] < day.last_time)).sum(axis=1)
    return clock.from_seconds(moments, zone)[int(on_road.argmax())]


def _accuracy(evaluation: Evaluation, load_unit: str) -> list[dict[str, Any]]:
    table = evaluation.table().set_index(["target", "forecaster"])
    return [
        {
            "title": title,
            "unit": load_unit if target == "load" else "s",
            "model": table.loc[target, "model"],
            "history": table.loc[target, "history"],
            "gain": 1 - table["crps"][target, "model"] / max(table["crps"][target, "history"], 1e-9),
        }
        for target, title in scores.TITLES.items()
        if (target, "model") in table.index
    ]


def _model_pictures(model: RouteModel, part: int, name: str) -> Iterator[_Picture]:
    prefix, in_use = f"{name}. " * bool(name), TrainingRuns(model, part).in_use
    if len(in_use) > 1:
        yield _picture(f"{prefix}A typical run of each regime.", regimes.typical_runs(model, part))
        yield _picture(f"{prefix}How a run's regime is chosen.", posterior.transition_matrix(model, part))
        yield _picture(f"{prefix}When each regime occurs.", posterior.regimes_by_time(model, part))
        caption = f"{prefix}The commonest regimes. Scores are the transformed values that are modelled."
        yield _picture(caption, posterior.regime_parameters(model, part=part))
    yield _picture(f"{prefix}After the warm-up, sound chains overlap.", posterior.chain_traces(model, part))


def _picture(caption: str, figure: Figure) -> _Picture:
    return _Picture(
        caption, base64.b64encode(style.render(figure)).decode(), round(100 * figure.get_figwidth() / style.WIDTH)
    )


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    """A table's text, for the template to escape."""
    rows = table.map(lambda cell: ("" if np.isnan(cell) else f"{cell:.1f}") if isinstance(cell, float) else str(cell))
    numeric = [dtype.kind in "if" for dtype in table.dtypes]
    return {"columns": list(table.columns), "numeric": numeric, "rows": rows.to_numpy().tolist()}
