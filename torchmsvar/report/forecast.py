"""Figures of a forecast."""

import numpy as np
from jaxtyping import Int
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchmsvar.core.errors import InputError
from torchmsvar.forecast.forecast import Forecast, samples_of
from torchmsvar.io.clock import moment_seconds
from torchmsvar.io.sources import Data
from torchmsvar.models.model import RouteModel, prepared
from torchmsvar.report import style
from torchmsvar.report.data import draw_paths, finish_diagram, load_scale
from torchmsvar.report.runs import recorded_runs

_FUTURES = 25
_BUSES = 6


def forecast_diagram(forecast: Forecast, model: RouteModel, visits: Data) -> Figure:
    """Draw a time-space diagram of the recent past and sampled futures. Later rows of `visits` show as the truth."""
    runs, now, hour = recorded_runs(model, visits), moment_seconds(forecast.at), _hour(forecast)
    ahead, seconds_ahead, loads_ahead = _at_model_stops(forecast)
    scale, trip_hours = load_scale(model), sum(prepared(model).line.usual_seconds) / 3600
    times = hour + (runs.times - now) / 3600
    figure, axes = style.panels(1, 1, 5.5)
    diagram = axes[0, 0]
    near = np.abs(runs.last_time - now) < 86_400
    draw_paths(diagram, np.where(times <= hour, times, np.nan)[near], runs.loads[near], scale, linewidth=2.2)

    from_last_stop = ahead | np.roll(ahead, -1, axis=1)
    futures = np.where(from_last_stop, hour + seconds_ahead[:_FUTURES] / 3600, np.nan).reshape(-1, len(model.stops))
    draw_paths(diagram, futures, loads_ahead[:_FUTURES].reshape(futures.shape), scale, linewidth=0.8, alpha=0.45)
    truth = np.where(ahead, _truth(forecast, model, visits)[0], np.nan)
    positions = np.indices(truth.shape)[1] + 1
    diagram.plot((hour + truth / 3600).ravel(), positions.ravel(), "o", color=style.RED, markersize=3)
    diagram.axvline(hour, color=style.BLACK, linestyle="--", linewidth=1)

    ends = np.nanmax(futures, axis=1, initial=hour)  # Not every trip reaches the last stop.
    end = np.quantile(ends, 0.98) if len(ends) else hour + trip_hours
    finish_diagram(diagram, model, hour - 1.1 * trip_hours - 0.02, end + 0.05 * trip_hours + 0.02)
    colour = style.BLUE if scale is None else style.LOAD_COLOURS(0.5)
    futures_label = "Sampled futures" if len(forecast) else "No bus on the road"
    handles = [
        Line2D([], [], color=colour, linewidth=2.2, label="Recorded"),
        Line2D([], [], color=style.BLACK, linestyle="--", linewidth=1, label=f"Now, {forecast.at:%Y-%m-%d %H:%M}"),
        Line2D([], [], color=colour, linewidth=0.8, alpha=0.6, label=futures_label),
    ]
    if np.isfinite(truth).any():
        handles.append(Line2D([], [], color=style.RED, marker="o", markersize=3, linestyle="", label="What happened"))
    figure.legend(handles=handles, ncols=4, loc="outside upper center", frameon=False)
    return figure


def forecast_distributions(forecast: Forecast, model: RouteModel, visits: Data | None = None) -> Figure:
    """Draw the link times, loads and arrivals ahead of up to six buses, with the truth where `visits` has it."""
    buses = buses_to_draw(forecast)
    if not len(buses):
        raise InputError(f"No bus has a stop of the model ahead at {forecast.at}. Choose another moment to draw.")
    route_samples = samples_of(forecast)
    ahead, seconds_ahead, loads_ahead = _at_model_stops(forecast)
    unknown = np.full(ahead.shape, np.nan)
    load_label = style.load_label(route_samples.line)
    labels = ["Time on the link to the stop (s)", load_label, "Arrival less its median forecast (min)"]
    wanted = [0, 1, 2] if prepared(model).line.has_loads else [0, 2]
    median = np.median(seconds_ahead, axis=0)
    true_seconds, true_loads = (unknown, unknown) if visits is None else _truth(forecast, model, visits)
    sampled = [np.diff(seconds_ahead, prepend=np.nan), loads_ahead, (seconds_ahead - median) / 60]
    truth = [np.diff(true_seconds, prepend=np.nan), true_loads, (true_seconds - median) / 60]
    figure, axes = style.panels(len(buses), len(wanted), 2.0 * len(buses) + 0.9, sharex=True)
    for row, bus in zip(axes, buses, strict=True):
        stops = np.flatnonzero(ahead[bus])
        for each, kind in zip(row, wanted, strict=True):
            samples, happened = sampled[kind][:, bus, stops], truth[kind][bus, stops]
            style.bands(each, stops + 1, samples)
            if np.isnan(samples).all():
                each.set_yticks([])
                each.text(0.5, 0.5, "Only the last stop is ahead", ha="center", transform=each.transAxes)
            if np.isfinite(happened).any():
                each.plot(stops + 1, happened, "o", color=style.RED, markersize=3.5, label="what happened")
            each.set_title(labels[kind] if bus == buses[0] else "", fontsize=10)
        ends = style.clock_text(_hour(forecast) + median[bus, stops[-1]] / 3600)
        row[0].set_ylabel(f"{style.literal(route_samples.runs.trip[bus], 18)}\nends about {ends}", fontsize=9)
    for each in axes[-1]:
        each.set_xlabel("Stop position")
    figure.legend(*axes[-1, -1].get_legend_handles_labels(), ncols=4, loc="outside upper center", frameon=False)
    return figure


def buses_to_draw(forecast: Forecast) -> Int[np.ndarray, " bus"]:
    """Return the indices of up to six buses, evenly spread among those with a stop of the model ahead."""
    buses = np.flatnonzero(_at_model_stops(forecast)[0].any(axis=1))
    return buses[np.linspace(0, len(buses) - 1, min(_BUSES, len(buses))).round().astype(int)]


def _hour(forecast: Forecast) -> float:
    return forecast.at.hour + forecast.at.minute / 60 + forecast.at.second / 3600


def _truth(forecast: Forecast, model: RouteModel, visits: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return the forecast buses' recorded arrivals, in seconds from now, and their loads."""
    runs, route_samples = recorded_runs(model, visits), samples_of(forecast)
    row = {key: index for index, key in enumerate(zip(runs.date, runs.trip, strict=True))}
    rows = [row.get(key, -1) for key in zip(route_samples.runs.date, route_samples.runs.trip, strict=True)]
    times, loads = (np.pad(each, ((0, 1), (0, 0)), constant_values=np.nan)[rows] for each in (runs.times, runs.loads))
    loads[:, -1] = np.nan
    return times - moment_seconds(forecast.at), loads


def _at_model_stops(forecast: Forecast) -> list[np.ndarray]:
    """Return which of the model's stops are ahead of each bus, and the samples of the arrivals and loads there."""
    route_samples = samples_of(forecast)
    grids = route_samples.ahead, route_samples.seconds, route_samples.loads
    return [route_samples.at_model_stops(grid) for grid in grids]
