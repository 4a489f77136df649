"""The table, verdict and figure that describe the regimes in use, in the route's own units."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchmsvar.models.model import RouteModel
from torchmsvar.report import style
from torchmsvar.report.regime_words import regime_labels
from torchmsvar.report.runs import TrainingRuns

_SPREAD = "Typical miss of a link's usual time (s)"
_NOTICEABLE = {
    "Trip (min)": ("trip time", 0.05),
    _SPREAD: ("spread", 0.2),
    "Mean load": ("load", 0.15),
    "Change in load per stop": ("boarding", 0.25),
}
"""For some columns of the table: a name, and the share of the route's mean by which regimes must differ to count."""


def regime_table(model: RouteModel, runs: TrainingRuns) -> pd.DataFrame:
    """Tabulate what each regime in use means, in minutes, seconds and passengers."""
    unevenness = np.abs(runs.seconds - np.nanmedian(runs.seconds, axis=0))
    by_hour = pd.DataFrame(runs.regimes).groupby(runs.hours.astype(int))
    common_hours = by_hour.mean()[by_hour.size() >= by_hour.size().median() / 2]
    table = {
        "Regime": np.arange(runs.regimes.shape[1]),
        "Share of runs (%)": 100 * runs.regimes.mean(axis=0),
        "Trip (min)": runs.regime_means(runs.seconds).sum(axis=1) / 60,
        _SPREAD: runs.regime_means(unevenness).mean(axis=1),
        "Headway (min)": runs.regime_means(runs.values[:, :1])[:, 0] / 60,
    }
    if runs.line.has_loads:
        table["Mean load"] = runs.regime_means(runs.loads).mean(axis=1)
        table["Change in load per stop"] = runs.regime_means(np.abs(np.diff(runs.loads, prepend=0))).mean(axis=1)
    table["Likeliest at"] = np.array([f"{hour % 24:02d}:00" for hour in common_hours.idxmax()])
    typical = [
        f"{model.days[runs.day[run]]} {style.clock_text(runs.hours[run])}" for run in map(runs.typical, runs.in_use)
    ]
    return pd.DataFrame(table).iloc[runs.in_use].assign(**{"A typical run": typical})


def verdict(table: pd.DataFrame) -> str:
    """Say in a sentence whether the regimes differ in anything that an operator would notice."""
    if len(table) == 1:
        return "The runs are too alike, or too few, to fall into regimes."
    shares = table["Share of runs (%)"] / 100
    differing = [
        f"{name} ({table[column].min():.1f} to {table[column].max():.1f})"
        for column, (name, least) in _NOTICEABLE.items()
        if column in table and table[column].max() - table[column].min() > least * (table[column] * shares).sum()
    ]
    if not differing:
        return f"The {len(table)} regimes in use hardly differ in time, load or spread. Read no meaning into them."
    return f"The {len(table)} regimes in use differ in {', '.join(differing)}."


def typical_runs(runs: TrainingRuns) -> Figure:
    """Draw a typical run of each of the commonest regimes: how far it falls behind the median times, and its load."""
    labels = regime_labels(runs)
    figure, axes = style.panels(1, 2 if runs.line.has_loads else 1, 3.8)
    behind = np.pad(np.nancumsum(runs.seconds - np.nanmedian(runs.seconds, axis=0), axis=1), ((0, 0), (1, 0))) / 60
    shown = [(behind, "Behind the median pace (min)"), (runs.loads, style.load_label(runs.line))]
    for each, (values, label) in zip(axes[0], shown, strict=False):
        stops = np.arange(values.shape[1]) + 1
        each.fill_between(stops, *np.nanquantile(values, [0.05, 0.95], axis=0), color="#e5e5e5", label="90 % of runs")
        for regime, colour in zip(runs.in_use, style.COLOURS, strict=False):
            name = f"{labels[regime]} ({runs.regimes[:, regime].mean():.1%})"
            each.plot(stops, values[runs.typical(regime)], color=colour, label=name)
        each.set(xlabel="Stop position", ylabel=label)
        style.whole_numbers(each.xaxis)
    handles, names = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, names, ncols=5, loc="outside upper center", frameon=False, fontsize=9)
    return figure
