"""Figures of any series' posterior, with the names and dates that it was given."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from torchmsvar.core.errors import InputError
from torchmsvar.report import style
from torchmsvar.sampler.data.frames import Sequential
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sampler.posterior.stored import Stored

_MOST_VALUES = 6  # The number of values that are drawn, unless some are named.
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def regime_history(posterior: Posterior, *, sequence: int = 0, names: list[str] | None = None) -> Figure:
    """Draw a training sequence, and below it each regime's probability over time.

    Args:
        posterior: from `sample_posterior`.
        sequence: which of the training sequences.
        names: the values to draw. By default, the first six.
    """
    stored = Stored.of(posterior)
    data, shown = stored.table_of(None), _chosen(stored, names)
    _check_index("sequence", sequence, len(data.lengths))
    x = _positions(data.row_labels(sequence))
    figure, axes = style.panels(len(shown) + 1, 1, 1.3 * (len(shown) + 1) + 0.5, sharex=True)
    for panel, (value, name) in zip(axes[:-1, 0], shown.items(), strict=True):
        panel.plot(x, data.values[sequence, : len(x), value], color=style.BLACK, linewidth=0.9)
        panel.set_ylabel(name)
    shares, below = posterior.regime_probabilities[sequence, : len(x)].cpu().numpy(), axes[-1, 0]
    regimes = np.flatnonzero(shares.any(axis=0))
    colours = [style.COLOURS[regime % len(style.COLOURS)] for regime in regimes]
    below.stackplot(x, shares.T[regimes], labels=[f"Regime {regime}" for regime in regimes], colors=colours, step="mid")
    below.set(ylabel="Probability", ylim=(0, 1), xmargin=0)
    figure.legend(loc="outside lower center", ncols=8, frameon=False)
    _label_steps(below, x)
    return figure


def forecast_fan(
    posterior: Posterior,
    values: Sequential = None,
    steps: int = 8,
    *,
    sequence: int = 0,
    history: int = 24,
    names: list[str] | None = None,
    **options: Any,
) -> Figure:
    """Draw a fan chart: the last known steps, and the median and central 50 and 90 % of what is unknown.

    Args:
        posterior: from `sample_posterior`.
        values: as in `Posterior.forecast`. By default, the training data.
        steps: how many more steps to forecast.
        sequence: which of the sequences.
        history: how many of the given steps to show.
        names: the values to draw. By default, the first six.
        options: the other arguments of `Posterior.forecast`, such as `covariates`.
    """
    stored = Stored.of(posterior)
    data, shown = stored.table_of(values), _chosen(stored, names)
    _check_index("sequence", sequence, len(data.lengths))
    samples = posterior.forecast(values, steps, **options).cpu().numpy()
    x = _positions(data.row_labels(sequence, steps))
    window = slice(max(0, len(x) - steps - history), len(x))
    levels = np.quantile(samples[:, sequence, window], _LEVELS, axis=0)
    columns = min(3, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure, axes = style.panels(rows, columns, 2.7 * rows + 0.4)
    for panel, (value, name) in zip(axes.flat, shown.items(), strict=False):
        _fan(panel, x[window], levels[..., value])
        known = data.values[sequence, window.start : len(x) - steps, value]
        panel.plot(x[window][: len(known)], known, color=style.BLACK, linewidth=1.6, label="known")
        panel.set_title(name, fontsize=11)
        _label_steps(panel, x)
    for spare in axes.flat[len(shown) :]:
        spare.remove()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def impulse_responses(
    posterior: Posterior, steps: int = 12, *, regime: int = 0, orthogonal: bool = True, names: list[str] | None = None
) -> Figure:
    """Draw each value's response to a shock in each, in one regime: the median and the central 50 and 90 %.

    Args:
        posterior: any posterior.
        steps: how many steps after the shock to follow.
        regime: the regime, which is taken to last.
        orthogonal: as in `Posterior.impulse_responses`.
        names: the values to draw. By default, the first six.
    """
    stored = Stored.of(posterior)
    shown = _chosen(stored, names)
    _check_index("regime", regime, stored.shape[2])
    responses = posterior.impulse_responses(steps, orthogonal=orthogonal)[:, :, regime].flatten(0, 1).cpu().numpy()
    size = len(shown)
    figure, axes = style.panels(size, size, 1.8 * size + 1, min(style.WIDTH, 3 * size + 2), sharex=True, sharey="row")
    for row, (value, name) in zip(axes, shown.items(), strict=True):
        row[0].set_ylabel(name)
        for panel, shock in zip(row, shown, strict=True):
            panel.axhline(0, color=style.GREY, linewidth=0.8)
            _fan(panel, np.arange(steps + 1), np.quantile(responses[..., value, shock], _LEVELS, axis=0))
    for top, bottom, name in zip(axes[0], axes[-1], shown.values(), strict=True):
        top.set_title(f"Shock to {name}", fontsize=11)
        bottom.set_xlabel("Steps after")
        style.whole_numbers(bottom.xaxis, 6)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _fan(axes: Axes, x: Any, levels: np.ndarray) -> None:
    q05, q25, q50, q75, q95 = levels
    axes.fill_between(x, q05, q95, color=style.BLUE, alpha=0.2, linewidth=0, label="90 %")
    axes.fill_between(x, q25, q75, color=style.BLUE, alpha=0.35, linewidth=0, label="50 %")
    axes.plot(x, q50, color=style.BLUE, linewidth=1.4, label="median")


def _chosen(stored: Stored, names: list[str] | None) -> dict[int, str]:
    every = stored.names("values")
    if unknown := [name for name in names or [] if name not in every]:
        raise InputError(f"The series has no value named {unknown[0]!r}. Choose among {every}.")
    return {every.index(name): style.literal(name) for name in names or every[:_MOST_VALUES]}


def _check_index(name: str, index: int, count: int) -> None:
    if index not in range(count):
        raise InputError(f"{name} cannot be {index!r}. Give 0 to {count - 1}.")


def _positions(index: pd.Index) -> np.ndarray:
    """Return the steps' x coordinates: their dates or numbers if every step has one, and otherwise 0, 1, 2, ..."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    is_usable = index.dtype.kind in "Mif" and index.is_monotonic_increasing
    return index.to_numpy() if is_usable else np.arange(len(index))


def _label_steps(axes: Axes, x: np.ndarray) -> None:
    if x.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
