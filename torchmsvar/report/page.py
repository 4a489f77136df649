"""The report: one HTML page that needs no network."""

import base64
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Literal, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchmsvar import __version__
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike, check_writable, write_atomically
from torchmsvar.evaluation.evaluate import Evaluation, evaluate
from torchmsvar.evaluation.replay import load_unit
from torchmsvar.forecast.forecast import samples_of
from torchmsvar.gtfs.timetable import Timetable, TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.sources import Data
from torchmsvar.models.model import RouteModel, prepared, recorded_trips
from torchmsvar.models.network import Network, as_models
from torchmsvar.report import data, forecast, regimes, scores, style
from torchmsvar.report import model as posterior
from torchmsvar.report.regime_runs import runs_by_regime
from torchmsvar.report.regime_words import describe
from torchmsvar.report.runs import TrainingRuns, unusual_tables
from torchmsvar.trips.cleaning import finished_runs
from torchmsvar.trips.line import LoadScale
from torchmsvar.trips.reader import Records
from torchmsvar.trips.trips import Trips

_BASELINES = {"history": "History's", "lookup": "The look-up's"}
# Each column's title, and what it is multiplied by.
_VERSUS = {
    "cases": ("Predictions", 1),
    "answered": ("Answered (%)", 100),
    "mae": ("Our mean miss (s)", 1),
    "agency_mae": ("The agency's (s)", 1),
    "ratio": ("Ours, as % of theirs", 100),
    "cover90": ("90 % intervals held (%)", 100),
    "eta": ("Our ETA accuracy (%)", 100),
    "agency_eta": ("The agency's (%)", 100),
}
_OF_ROUTES = {
    "cases": ("Arrivals", 1),
    "crps": ("CRPS (s)", 1),
    "of_history": ("As % of history's", 100),
    "of_lookup": ("As % of the look-up's", 100),
    "cover90": ("90 % intervals held (%)", 100),
}


class _Picture(NamedTuple):
    caption: str
    png: str
    width: int


def write_report(
    model: RouteModel | Network,
    visits: Data,
    path: PathLike,
    *,
    since: clock.Moment | None = None,
    at: clock.Moment | None = None,
    evaluation: Evaluation | None = None,
    seed: int = 0,
    gtfs: TimetableLike | None = None,
    predictions: Data | None = None,
) -> None:
    """Write an HTML report: the accuracy, the chains' convergence, the regimes, unusual runs, and every figure.

    For a network, or a route that has only a pace, the page has the accuracy alone, with a row per route.

    Args:
        model: the fitted route, or a network of them.
        visits: its records, best with days after the training days.
        path: the HTML file.
        since: the first test day, as in `evaluate`.
        at: the moment of the example forecast. By default, the last day's busiest quarter hour.
        evaluation: scores that you already have. By default the test days are replayed.
        seed: the same seed gives the same page.
        gtfs: a GTFS timetable, for the zone, routes, stop names and scheduled times. `visits` may then be positions.
        predictions: the agency's archived TripUpdates, as in `evaluate`.
    """
    check_writable(path)
    timetable, faults = None if gtfs is None else read_gtfs(gtfs), Faults()
    records = as_models(model).reader(timetable).read(visits, faults)
    faults.warn()
    scored = evaluation or evaluate(model, records, gtfs=timetable, since=since, seed=seed, predictions=predictions)
    models = list(model.values()) if isinstance(model, Network) else [model]
    test_days = sorted(scored.cases[col.DATE].unique())
    accuracy = [
        _picture("Intervals are honest where the points lie on the grey line.", scores.calibration(scored)),
        _picture("Error by how far ahead the forecast looks. Lower is better.", scores.error_by_stops_ahead(scored)),
    ]
    if len(scored.reliability()):
        caption = "How reliable the chance of crowding is. The numbers are of this model's forecasts in each range."
        accuracy.append(_picture(caption, scores.crowding_reliability(scored)))
    if loaded := [each for each in models if prepared(each).has_loads]:
        busiest = max(loaded, key=lambda each: (prepared(each).line.scale or LoadScale()).busy)
        caption = "Loads as they were measured in training" + (", on the fullest route." if len(loaded) > 1 else ".")
        accuracy.append(_picture(f"{caption} Grey has no count.", data.loads_by_hour(busiest)))
    content = {
        "crowding": _crowding(scored, load_unit(model)) if len(scored.loads) else None,
        "version": __version__,
        "test_days": test_days,
        "overlap": len(set(test_days) & {day for each in models for day in each.days}),
        "accuracy": _accuracy(scored, load_unit(model)),
        "countdowns": _cells(scored.eta_accuracy().map(lambda cell: 100 * cell if isinstance(cell, float) else cell)),
        "versus": _versus(scored, "horizon") if len(scored.predictions) else None,
        "sections": {"Accuracy": accuracy},
    }
    if isinstance(model, Network):
        content |= {"title": f"{len(models)} routes", "about": [], "routes": _routes(models, scored)}
    else:
        name = prepared(model).line.name
        about = model.summary().removeprefix(f"Route {name}: ").splitlines()
        content |= {"title": f"Route {name}", "about": about[:2] + [each for each in about[2:] if "Times are" in each]}
        if model.posteriors:
            content |= _of_posterior(model, records, timetable, at, seed, accuracy)
    environment = jinja2.Environment(loader=jinja2.PackageLoader("torchmsvar.report"), autoescape=True)
    write_atomically(path, environment.get_template("report.html").render(**content).encode())


def _of_posterior(
    model: RouteModel,
    records: Records,
    timetable: Timetable | None,
    at: clock.Moment | None,
    seed: int,
    accuracy: list[_Picture],
) -> dict[str, Any]:
    """Build the part of the page that needs the route's VAR."""
    history, trips = recorded_trips(model, records, Faults(), timetable)
    runs = finished_runs(trips, Faults())
    zone = history.zones.timestamp(runs.last_time[-1]).tz
    example = model.forecast(records, _busiest(runs, zone) if at is None else at, seed=seed, gtfs=timetable)
    parts = ["Times", "Loads"] if len(model.posteriors) > 1 else [""]
    unusual_days, unusual_runs = unusual_tables(model, runs)
    unusual_runs["Left at"] = unusual_runs["Left at"].map(style.clock_text)

    diagram = forecast.forecast_diagram(example, model, runs)
    of_forecast = [_picture("Each bus's past, and 25 of its sampled futures.", diagram)]
    if len(forecast.buses_to_draw(example)):
        distributions = forecast.forecast_distributions(example, model, runs)
        of_forecast.append(_picture("What each bus has still to do.", distributions))
    date = samples_of(example).runs.date[0] if len(example) else None
    sections = {
        "Accuracy": accuracy,
        "A forecast": of_forecast,
        "The data": [
            _picture("One day. Lines that meet are bunched buses.", data.time_space_diagram(model, runs, date)),
            _picture("The training days.", data.value_distributions(model)),
            _picture("What moves together. The first row and column are the headway.", data.correlations(model)),
        ],
        "The model": [picture for part, name in enumerate(parts) for picture in _model_pictures(model, part, name)],
    }
    return {
        "chains": [(name, each.diagnostics) for name, each in zip(parts, model.posteriors, strict=True)],
        "regimes": _regime_sections(model, parts, seed),
        "unusual_days": _cells(unusual_days),
        "unusual_runs": _cells(unusual_runs),
        "faults": _cells(pd.DataFrame([asdict(fault) for fault in model.faults]).rename(columns=str.capitalize)),
        "sections": sections,
    }


def _versus(evaluation: Evaluation, by: Literal["horizon", "route"]) -> dict[str, Any]:
    table = evaluation.versus(by)
    shown = {title: table[name] * scale for name, (title, scale) in _VERSUS.items()}
    return _cells(pd.DataFrame({"Actual wait" if by == "horizon" else "Route": table[by], **shown}))


def _crowding(evaluation: Evaluation, unit: str) -> dict[str, Any]:
    table = evaluation.crowding()
    shown = {
        "The bus had reported a load": table["reported"].map({True: "Yes", False: "No"}),
        "Forecaster": table["forecaster"].map(
            {"model": "This model", "history": "History", "last_report": "The last report"}
        ),
        "Loads": table["cases"],
        f"Mean miss ({unit})": table["mae"],
        "Status right (%)": 100 * table["status_agrees"],
        "Brier score of crowding, times 100": 100 * table["brier"],
    }
    return _cells(pd.DataFrame(shown).dropna(axis=1, how="all"))


def _routes(models: list[RouteModel], evaluation: Evaluation) -> list[dict[str, Any]]:
    """Build a table with a row for each scored route and, given its predictions, one that compares with the agency."""
    methods = {route.line.name: route.method for route in map(prepared, models)}
    table = evaluation.routes()
    shown = {title: table[name] * scale for name, (title, scale) in _OF_ROUTES.items() if name in table}
    cells = _cells(pd.DataFrame({"Route": table["route"], "Times are by": table["route"].map(methods), **shown}))
    return [cells, _versus(evaluation, "route")] if len(evaluation.predictions) else [cells]


def _busiest(runs: Trips, zone: clock.Zone) -> pd.Timestamp:
    day = runs[runs.date == runs.date[-1]]
    starts = np.nanmin(day.times, axis=1)
    moments = np.arange(starts.min() // 900 * 900, day.last_time.max() + 900, 900)
    on_road = ((moments[:, None] >= starts) & (moments[:, None] < day.last_time)).sum(axis=1)
    return clock.from_seconds(moments, zone)[int(on_road.argmax())]


def _accuracy(evaluation: Evaluation, unit: str) -> list[dict[str, Any]]:
    """Return each target's scores, and its gain over the first baseline that has all of its cases, if any does."""
    table = evaluation.table()
    cards = []
    for target, title in scores.TITLES.items():
        rows = table[table["target"] == target].set_index("forecaster")
        if len(rows):
            ours = rows.loc["model"]
            card = {"title": title, "unit": unit if target == "load" else "s", "model": ours}
            for name, theirs in rows[rows["cases"] == ours["cases"]][1:2].iterrows():
                gain = 1 - ours["crps"] / max(theirs["crps"], 1e-9)
                card |= {"baseline": _BASELINES[str(name)], "theirs": theirs, "gain": gain}
            cards.append(card)
    return cards


def _regime_sections(model: RouteModel, parts: list[str], seed: int) -> list[dict[str, Any]]:
    """Build a section for each part of the model with several regimes or, if none has, one from a short fit."""
    switching = [part for part in range(len(parts)) if len(TrainingRuns(model, part).in_use) > 1]
    sections = []
    for part in switching or [0]:
        runs = runs_by_regime(model, part, seed)
        table = regimes.regime_table(model, runs)
        label = parts[part] if switching else ""
        section = {"label": label, "is_own": bool(switching), "verdict": regimes.verdict(table)}
        if len(table) > 1:
            pictures = [
                _picture("When each regime occurs.", posterior.timeline(model, runs)),
                _picture("A typical run of each regime.", regimes.typical_runs(runs)),
            ]
            section |= {"descriptions": describe(runs), "cells": _cells(table), "pictures": pictures}
        sections.append(section)
    return sections


def _model_pictures(model: RouteModel, part: int, name: str) -> Iterator[_Picture]:
    prefix = f"{name}. " if name else ""
    if len(TrainingRuns(model, part).in_use) > 1:
        yield _picture(f"{prefix}How a run's regime is chosen.", posterior.transition_matrix(model, part))
        caption = f"{prefix}The commonest regimes. Scores are the transformed values that are modelled."
        yield _picture(caption, posterior.regime_parameters(model, part=part))
    yield _picture(f"{prefix}After the warm-up, sound chains overlap.", posterior.chain_traces(model, part))


def _picture(caption: str, figure: Figure) -> _Picture:
    png = base64.b64encode(style.render(figure)).decode()
    return _Picture(caption, png, width=round(100 * figure.get_figwidth() / style.WIDTH))


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    """Format a table's cells as text, for the template to escape."""
    rows = table.map(lambda cell: ("" if np.isnan(cell) else f"{cell:.1f}") if isinstance(cell, float) else str(cell))
    numeric = [dtype.kind in "if" for dtype in table.dtypes]
    return {"columns": list(table.columns), "numeric": numeric, "rows": rows.to_numpy().tolist()}
