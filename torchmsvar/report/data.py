"""Figures of the records."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchmsvar.core.errors import InputError
from torchmsvar.evaluation.baselines import LoadHistory
from torchmsvar.io.clock import Moment, read_date
from torchmsvar.io.sources import Data
from torchmsvar.models.model import RouteModel, prepared
from torchmsvar.report import style
from torchmsvar.report.runs import TrainingRuns, hours, recorded_runs
from torchmsvar.trips.laying_out import lay_out


def time_space_diagram(model: RouteModel, visits: Data, date: Moment | None = None) -> Figure:
    """Draw one service day's runs as stop against time, coloured by load. By default, the last day's."""
    runs = recorded_runs(model, visits)
    wanted = runs.date[-1] if date is None else read_date(date, "date")
    if not len(day := runs[runs.date == wanted]):
        raise InputError(f"The records have no run on {wanted}. Choose a date from {runs.date[0]} to {runs.date[-1]}.")
    figure, axes = style.panels(1, 1, 5.5)
    draw_paths(axes[0, 0], hours(day), day.loads, load_scale(model), linewidth=1.2)
    finish_diagram(axes[0, 0], model, np.nanmin(hours(day)) - 0.1, np.nanmax(hours(day)) + 0.1)
    axes[0, 0].set_title(f"Route {style.literal(prepared(model).line.name, 60)} on {wanted}")
    return figure


def value_distributions(model: RouteModel) -> Figure:
    """Draw the distributions of link times, loads and headways in the training days."""
    runs = TrainingRuns(model)
    shown = link_measures(runs)
    figure, axes = style.panels(len(shown) + 1, 1, 2.5 * (len(shown) + 1))
    links = np.arange(1, len(model.stops))
    for each, (values, label) in zip(axes[:, 0], shown, strict=False):
        style.bands(each, links, values)
        each.set(xlabel="Link, numbered by the stop that it leaves", xlim=(0.3, len(links) + 0.7))
        each.set(ylabel=label, ylim=(0, None))
    axes[0, 0].legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    headways = runs.values[runs.order > 0, 0] / 60
    bins = np.linspace(0, max(1, np.nanquantile(headways, 0.995) * 1.05), 50)
    axes[-1, 0].hist(headways, bins, color=style.BLUE, rwidth=0.9)
    axes[-1, 0].set(xlabel="Headway at the origin (min)", ylabel="Trips")
    return figure


def loads_by_hour(model: RouteModel) -> Figure:
    """Draw the mean load that was measured in training on leaving each stop, by the hour of the run's departure."""
    route = prepared(model)
    if not route.has_loads:
        raise InputError("This model was fitted without loads. Fit it on records that have them.")
    history = LoadHistory(route, lay_out(route.line))
    means = pd.DataFrame(history.loads[:, :-1]).groupby((history.clock // 3600).astype(int)).mean()
    means = means.reindex(range(means.index[0], means.index[-1] + 1))
    figure, axes = style.panels(1, 1, 5)
    edges = np.arange(len(means) + 1) + means.index[0], np.arange(len(model.stops)) + 0.5
    image = axes[0, 0].pcolormesh(*edges, means.to_numpy().T, cmap=style.LOAD_COLOURS, vmin=0)
    style.clock_axis(axes[0, 0].xaxis, len(means))
    style.stop_axis(axes[0, 0], route.line.labels[:-1])
    axes[0, 0].set(xlabel="Departure from the origin", title=f"Route {style.literal(route.line.name, 60)}")
    figure.colorbar(image, ax=axes, label=style.load_label(route.line), pad=0.02, aspect=30)
    return figure


def correlations(model: RouteModel) -> Figure:
    """Draw the rank correlations in the training days: within a run, and between a run and its leader."""
    runs, dim = TrainingRuns(model), len(model.value_names)
    follows = np.flatnonzero(runs.order > 0)
    matrix = pd.DataFrame(np.hstack([runs.values[follows], runs.values[follows - 1]])).rank().corr().to_numpy()
    figure, axes = style.panels(1, 2, 5)
    titles = "Within a run", "A run (rows) with its leader (columns)"
    for each, block, title in zip(axes[0], (matrix[:dim, :dim], matrix[:dim, dim:]), titles, strict=True):
        image = style.value_matrix(each, block, runs.line, range(dim), 1)
        each.set_title(title)
    figure.colorbar(image, ax=axes, label="Rank correlation", shrink=0.8)
    return figure


def link_measures(runs: TrainingRuns) -> list[tuple[Float[np.ndarray, "run link"], str]]:
    """Return the runs' link times and, if the route has them, their loads, each with its axis label."""
    times = runs.seconds, "Link time (s)"
    return [times, (runs.loads, style.load_label(runs.line))] if runs.line.has_loads else [times]


def load_scale(model: RouteModel) -> Normalize | None:
    """Return the range of loads that the colours cover, or None if the model has no loads."""
    if not prepared(model).line.has_loads:
        return None
    return Normalize(0, max(1, np.nanquantile(TrainingRuns(model).loads, 0.99)))


def draw_paths(
    axes: Axes,
    times: Float[np.ndarray, "run stop"],
    loads: Float[np.ndarray, "run stop"],
    scale: Normalize | None,
    **look: float,
) -> None:
    """Draw each run as a line through its known times, coloured by load. A link with no load is grey."""
    run, stop = (~np.isnan(times)).nonzero()
    joined = np.flatnonzero(np.diff(run) == 0)
    points = np.stack([times[run, stop], stop + 1], axis=1)
    lines = LineCollection(list(np.stack([points[joined], points[joined + 1]], axis=1)), color=style.BLUE, **look)
    if scale:
        lines.set(color=style.LOAD_COLOURS(scale(np.ma.masked_invalid(loads[run, stop][joined]))))
    axes.add_collection(lines)


def finish_diagram(axes: Axes, model: RouteModel, first_hour: float, last_hour: float) -> None:
    """Label a time-space diagram."""
    axes.set(xlim=(first_hour, last_hour), xlabel="Time of day")
    style.clock_axis(axes.xaxis, last_hour - first_hour)
    style.stop_axis(axes, prepared(model).line.labels)
    if scale := load_scale(model):
        colours = ScalarMappable(scale, style.LOAD_COLOURS)
        label = style.load_label(prepared(model).line)
        axes.figure.colorbar(colours, ax=axes, label=label, extend="max", pad=0.02, aspect=30)
