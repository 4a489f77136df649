"""Figures of the posterior. Where times and loads were fitted separately, `part` is 0 for times and 1 for loads."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchmsvar.core.errors import InputError
from torchmsvar.devices import own_defaults
from torchmsvar.models.model import RouteModel, engine_of
from torchmsvar.report import style
from torchmsvar.report.data import link_measures
from torchmsvar.report.regime_runs import runs_by_regime
from torchmsvar.report.regime_words import regime_labels
from torchmsvar.report.runs import TrainingRuns
from torchmsvar.sampler.posterior.stored import Stored

REGIMES_PER_FIGURE = 6


def transition_matrix(model: RouteModel, part: int = 0) -> Figure:
    """Draw the mean transition matrix of the regimes in use or, for a mixture, their hourly weights."""
    posterior, periodic = model.posteriors[part], model.config.sampler.switching == "periodic"
    chances = (posterior.period_weights if periodic else posterior.transition).mean((0, 1)).cpu().numpy()
    used = TrainingRuns(model, part).in_use[-1] + 1  # The commonest come first.
    chances = chances[: None if periodic else used, :used]
    side = min(7.0, 3.2 + 0.25 * len(chances))
    figure, axes = style.panels(1, 1, side, side + 1.2)
    image = axes[0, 0].imshow(chances, cmap=style.SEQUENTIAL, vmin=0, vmax=max(0.2, chances.max()), aspect="auto")
    for (row, column), chance in np.ndenumerate(chances) if len(chances) <= 10 else ():
        colour = "white" if chance > 0.6 * chances.max() else "black"
        axes[0, 0].text(column, row, f"{chance:.2f}", ha="center", va="center", color=colour)
    axes[0, 0].set(xlabel="Regime of a run", ylabel="Hour of departure" if periodic else "Regime of its leader")
    for axis in (axes[0, 0].xaxis, axes[0, 0].yaxis):
        style.whole_numbers(axis, 16)
    figure.colorbar(image, label="Probability")
    return figure


@own_defaults()
def regime_parameters(model: RouteModel, regimes: Sequence[int] | None = None, part: int = 0) -> Figure:
    """Draw each regime's mean, lag coefficients and covariance. By default, for the six commonest in use."""
    posterior, runs = model.posteriors[part], TrainingRuns(model, part)
    line = runs.line
    states = posterior.initial.shape[-1]
    shown = list(runs.in_use[:REGIMES_PER_FIGURE] if regimes is None else regimes)
    if not shown or not set(shown) <= set(range(states)):
        raise InputError(f"regimes cannot be {shown}. The model's are numbered from 0 to {states - 1}.")
    values = engine_of(model).encoder.parts()[part].values.tolist()
    matrices = [each.mean((0, 1)).cpu().numpy() for each in (posterior.coef, posterior.covariance)]
    limits = [max(0.05, np.quantile(np.abs(each), level)) for each, level in zip(matrices, (0.995, 0.97), strict=True)]
    means = link_measures(runs)
    figure, axes = style.panels(len(shown), len(means) + 2, 2.5 * len(shown) + 0.9, sharey="col")
    for row, regime in zip(axes, shown, strict=True):
        for each, (measured, label) in zip(row, means, strict=False):
            difference = runs.regime_means(measured)[regime] - np.nanmean(measured, axis=0)
            each.bar(np.arange(1, len(line.stops)), difference, color=style.BLUE)
            each.axhline(0, color=style.BLACK, linewidth=0.5)
            each.set(xlabel="Link", title=f"{label},\nless the route's mean" if regime == shown[0] else "")
            style.whole_numbers(each.xaxis, 6)
        row[0].set_ylabel(f"Regime {regime}: {runs.regimes[:, regime].mean():.0%} of runs", fontweight="bold")
        images = [
            style.value_matrix(each, matrix[regime], line, values, limit)
            for each, matrix, limit in zip(row[-2:], matrices, limits, strict=True)
        ]
    for column, image, title in zip((-2, -1), images, ("Coefficients\non the leader", "Covariance"), strict=True):
        axes[0, column].set_title(title)
        ticks = MaxNLocator(3, symmetric=True)
        figure.colorbar(image, ax=axes[-1, column], location="bottom", label="In scores", extend="both", ticks=ticks)
    return figure


def regimes_by_time(model: RouteModel, part: int = 0) -> Figure:
    """Draw each training run's likeliest regime by day and time, and each regime's share by hour.

    Where the model has one regime, these are the regimes that the report describes, from a short fit.
    """
    return timeline(model, runs_by_regime(model, part))


def timeline(model: RouteModel, runs: TrainingRuns) -> Figure:
    """Draw the figure of `regimes_by_time`, for runs whose regime probabilities are already known."""
    states, named = runs.in_use[-1] + 1, len(style.COLOURS) - 1
    labels = regime_labels(runs)[: min(states, named)]
    if states > named:
        labels.append(f"{named} and up")
    colours = [*style.COLOURS[:named], "#bbbbbb"][: len(labels)]
    rows = min(8.0, 1.2 + 0.22 * len(model.days))
    figure, axes = style.panels(2, 1, rows + 2.6, sharex=True, height_ratios=[rows, 2])
    top, bottom = axes[:, 0]
    likeliest = runs.regimes.argmax(axis=1).clip(max=named)
    colour_scale = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(labels) - 0.5}
    top.scatter(runs.hours, runs.day, 60, likeliest, marker="|", linewidth=2.5, **colour_scale)
    days = range(0, len(model.days), math.ceil(len(model.days) / 32))
    top.set_yticks(days, [f"{pd.Timestamp(model.days[day]):%a %Y-%m-%d}" for day in days], fontsize=8)
    top.set_ylim(len(model.days) - 0.5, -0.5)
    by_label = pd.DataFrame(runs.regimes[:, :states].T).groupby(np.arange(states).clip(max=named)).sum().T
    shares = by_label.groupby(runs.hours // 1).mean()
    for (_, share), (_, end), colour in zip(shares.items(), shares.cumsum(axis=1).items(), colours, strict=True):
        bottom.bar(shares.index, share, 0.95, bottom=end - share, align="edge", color=colour)
    bottom.set(xlabel="Departure from the origin", ylabel="Share of runs", ylim=(0, 1))
    style.clock_axis(bottom.xaxis, np.ptp(runs.hours))
    handles = [Patch(color=colour, label=label) for colour, label in zip(colours, labels, strict=True)]
    figure.legend(handles=handles, ncols=len(labels), loc="outside upper center", frameon=False, fontsize=9)
    return figure


def chain_traces(model: RouteModel, part: int = 0) -> Figure:
    """Draw each chain's log-likelihood, one forecast and, with several regimes, its log joint and the runs moved."""
    posterior = model.posteriors[part]
    probe, sweeps = Stored.of(posterior).probes[..., 0].cpu().numpy(), posterior.moved.shape[1]
    traces = {"Log-likelihood": posterior.log_likelihood.cpu().numpy()}
    if posterior.initial.shape[-1] > 1:
        traces["Log joint"] = posterior.log_joint.cpu().numpy()
        traces["Runs that change\nregime (%)"] = 100 * posterior.moved.cpu().numpy()
    traces["A fixed forecast's\nmean (scores)"] = probe
    figure, axes = style.panels(len(traces), 1, 0.7 + 1.7 * len(traces), sharex=True)
    for each, (label, trace) in zip(axes[:, 0], traces.items(), strict=True):
        sweep = np.arange(sweeps - trace.shape[1], sweeps) + 1
        settled = sweep > (sweeps - probe.shape[1]) // 2  # The first sweeps would dwarf the rest.
        for chain, values in enumerate(trace[:, settled]):
            colour = style.COLOURS[chain % len(style.COLOURS)]
            each.plot(sweep[settled], values, color=colour, linewidth=0.7, alpha=0.8, label=f"Chain {chain + 1}")
        each.axvspan(0, sweeps - probe.shape[1], color="#eeeeee", zorder=0, label="Warm-up")
        each.set_ylabel(label)
    axes[-1, 0].set(xlabel="Sweep", xlim=(0, sweeps))
    *chains, warmup = axes[0, 0].get_legend_handles_labels()[0]
    figure.legend(handles=[*chains[:8], warmup], ncols=9, loc="outside upper center", frameon=False, fontsize=9)
    return figure
