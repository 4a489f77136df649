"""A picture by which to check that a run's pings were placed rightly."""

import numpy as np
from matplotlib.figure import Figure

from torchmsvar.errors import InputError
from torchmsvar.report import style
from torchmsvar.transit.positions.matching import Matched
from torchmsvar.transit.positions.paths import patterns_of
from torchmsvar.transit.records.gtfs import Gtfs
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.dates import DAY, to_seconds

_AROUND_SECONDS = 600


def match_diagram(matched: Matched, gtfs: Gtfs, trip: str | None) -> Figure:
    """One run's pings, path and stops on a map, beside distance against time. By default, a run of median length."""
    visits, pings, patterns = matched.visits, matched.pings, patterns_of(gtfs)
    sizes = visits["run"][(visits[col.TRIP] == trip) | (trip is None)].value_counts()
    if not len(sizes):
        raise InputError(
            f"No run is called {trip}. Give a trip_id_performed of the visits, such as {visits[col.TRIP].iloc[0]}."
        )
    run = sizes.index[len(sizes) // 2]
    own, on_run = visits[visits["run"] == run], matched.points[matched.points["run"] == run]
    path, stops = patterns.path(matched.pattern[run]), patterns.stops(matched.pattern[run])
    time = pings["time"].to_numpy()
    first, last = time[on_run["ping"]][[0, -1]]
    near = (pings[col.VEHICLE] == own[col.VEHICLE].iloc[0]).to_numpy() & (
        abs(time - time.clip(first, last)) < _AROUND_SECONDS
    )
    places, aside = pings[["east", "north"]].to_numpy() / 1e3, np.setdiff1d(np.flatnonzero(near), on_run["ping"])

    figure, axes = style.panels(1, 2, 6)
    plan, graph = axes[0]
    plan.plot(*path.points.T / 1e3, color=style.GREY, linewidth=1, label="Path")
    plan.plot(*gtfs.places[stops].T / 1e3, "s", color=style.BLACK, markersize=3, label="Stop")
    plan.plot(*places[on_run["ping"]].T, ".", color=style.BLUE, markersize=5, label="Ping on the run")
    plan.plot(*places[aside].T, "x", color=style.RED, markersize=4, label="Ping before, after or set aside")
    plan.set(xlabel="East (km)", ylabel="North (km)")
    plan.set_aspect("equal", "datalim")

    start = own[col.TIME].dropna().iloc[0]
    midnight = start.timestamp() - (start - start.normalize()).total_seconds() % DAY
    graph.plot((time[on_run["ping"]] - midnight) / 3600, on_run["along"] / 1e3, ".", color=style.BLUE, markersize=4)
    position = _positions(
        own[col.STOP].to_numpy(), gtfs.stops["stop_id"].to_numpy()[stops], path.stops, on_run["along"].min()
    )
    stay = (np.stack([to_seconds(own[col.TIME]), to_seconds(own[col.DEPARTURE])]) - midnight) / 3600
    graph.plot(stay, np.tile(path.stops[position] / 1e3, (2, 1)), "|-", color=style.ORANGE, linewidth=2)[0].set_label(
        "Arrival to departure"
    )
    named = np.unique(
        np.searchsorted(path.stops, np.linspace(path.stops[0], path.stops[-1], 22)).clip(max=len(stops) - 1)
    )
    names = gtfs.stops["stop_name"].where(gtfs.stops["stop_name"] != "", gtfs.stops["stop_id"]).to_numpy()[stops[named]]
    graph.set_yticks(
        path.stops[named] / 1e3,
        [f"{style.literal(name)}  {km:.1f}" for name, km in zip(names, path.stops[named] / 1e3, strict=True)],
        fontsize=7,
    )
    graph.set(
        xlabel="Time of day",
        ylabel="Stop, and km along the path",
        title=f"{style.literal(own[col.TRIP].iloc[0], 40)} on {own[col.DATE].iloc[0]}",
    )
    style.clock_axis(graph.xaxis, (last - first) / 3600, 6)
    figure.legend(ncols=5, loc="outside upper center", frameon=False)
    return figure


def _positions(visited: np.ndarray, stops: np.ndarray, along: np.ndarray, start: float) -> np.ndarray:
    """A run's visits are consecutive stops of its pattern, which may pass the first of them twice."""
    options = np.flatnonzero(stops[: len(stops) - len(visited) + 1] == visited[0])
    return options[abs(along[options] - start).argmin()] + np.arange(len(visited))
