"""Figures of an evaluation."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmsvar.core.errors import InputError
from torchmsvar.evaluation.cases import LEVELS
from torchmsvar.evaluation.evaluate import Evaluation
from torchmsvar.report import style

TITLES = {"trip": "Arrival at the last stop", "arrival": "Arrival at any stop", "link": "Link time", "load": "Load"}
_LEAST_CASES = 10  # A share of fewer says nothing.
_LOOKS: dict[str, dict[str, Any]] = {
    "model": {"color": style.BLUE, "marker": "o", "label": "This model"},
    "history": {"color": style.ORANGE, "marker": "s", "linestyle": "--", "label": "History baseline"},
    "lookup": {"color": style.BLACK, "marker": "^", "linestyle": ":", "label": "Look-up of earlier pings"},
}


def calibration(evaluation: Evaluation) -> Figure:
    """Draw how often the 50, 80 and 90 % intervals held the truth. Calibrated ones lie on the diagonal."""
    figure, targets = _by_target(evaluation.table(), list(TITLES))
    for axes, _, table in targets:
        axes.plot([30, 100], [30, 100], color=style.GREY, linewidth=0.8, label="Honest")
        for row in table.to_dict("records"):
            covered = [100 * row[f"cover{level}"] for level in LEVELS]
            axes.plot(LEVELS, covered, markersize=5, **_LOOKS[row["forecaster"]])
        axes.set(xlabel="Interval (%)", ylabel="Truths inside (%)", xticks=LEVELS)
    return _with_legend(figure)


def error_by_stops_ahead(evaluation: Evaluation) -> Figure:
    """Draw the CRPS by how many stops ahead the forecast is, beside the baseline's. Lower is better."""
    figure, targets = _by_target(evaluation.table("stops_ahead"), ["arrival", "link", "load"])
    for axes, target, table in targets:
        for forecaster, rows in table.groupby("forecaster", observed=True):
            axes.plot(rows["stops_ahead"], rows["crps"], markersize=3, **_LOOKS[forecaster])
        axes.set(xlabel="Stops ahead", ylabel="CRPS of the load" if target == "load" else "CRPS (s)", ylim=(0, None))
        style.whole_numbers(axes.xaxis, 6)
    return _with_legend(figure)


def crowding_reliability(evaluation: Evaluation) -> Figure:
    """Draw how often a bus was crowded against the chance that was given of that. Reliable ones lie on the diagonal."""
    if not len(table := evaluation.reliability()):
        raise InputError("The evaluation has no loads. Fit and evaluate on records that have them.")
    table = table[table["cases"] >= min(_LEAST_CASES, table["cases"].max())]
    figure, axes = style.panels(1, 1, 4.2, width=5.5)
    axes[0, 0].plot([0, 100], [0, 100], color=style.GREY, linewidth=0.8, label="Honest")
    for forecaster, rows in table.groupby("forecaster", observed=True):
        axes[0, 0].plot(100 * rows["probability"], 100 * rows["crowded"], markersize=5, **_LOOKS[forecaster])
    for row in table[table["forecaster"] == "model"].itertuples():
        place = 100 * row.probability, 100 * row.crowded
        axes[0, 0].annotate(f"{row.cases:,}", place, (-4, 7), textcoords="offset points", fontsize=8, color=style.BLUE)
    axes[0, 0].set(xlabel="Chance of crowding that was given (%)", ylabel="Buses that were crowded (%)")
    return _with_legend(figure)


def _by_target(table: pd.DataFrame, targets: list[str]) -> tuple[Figure, list[tuple[Axes, str, pd.DataFrame]]]:
    present = [target for target in targets if (table["target"] == target).any()]
    figure, axes = style.panels(1, len(present), 3.5)
    panels = []
    for each, target in zip(axes[0], present, strict=True):
        each.set_title(TITLES[target], fontsize=11)
        panels.append((each, target, table[table["target"] == target]))
    return figure, panels


def _with_legend(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), ncols=4, loc="outside upper center", frameon=False)
    return figure
