"""A figure by which to check the map matching of a run's pings."""

import numpy as np
from matplotlib.figure import Figure

from torchmsvar.core.errors import InputError
from torchmsvar.io import columns as col
from torchmsvar.io.clock import from_seconds
from torchmsvar.matching.matched_visits import MatchedVisits
from torchmsvar.report import style

_AROUND_SECONDS = 600


def match_diagram(match: MatchedVisits, trip: str | None) -> Figure:
    """Draw a run's pings, path and stops on a map, beside distance against time. By default, a run of median length."""
    if match.example is None:
        some_trip = next(match.parts())[col.TRIP].iloc[0]
        raise InputError(f"No run is called {trip}. Give a visit's trip_id_performed, such as {some_trip}.")
    run, pings = match.example
    journey = run.journey
    gtfs = journey.pattern.timetable
    path = journey.pattern.path
    stops = journey.pattern.stops
    time = journey.fixes.time
    first, last = time[[0, -1]]
    near = abs(pings["time"] - pings["time"].clip(first, last)) < _AROUND_SECONDS
    aside = pings[near & ~np.isin(pings["serial"], journey.pings["serial"])]

    figure, axes = style.panels(1, 2, 6)
    plan, graph = axes[0]
    plan.plot(*path.points.T / 1e3, color=style.GREY, linewidth=1, label="Path")
    plan.plot(*gtfs.places[stops].T / 1e3, "s", color=style.BLACK, markersize=3, label="Stop")
    east, north = journey.pings["east"] / 1e3, journey.pings["north"] / 1e3
    plan.plot(east, north, ".", color=style.BLUE, markersize=5, label="Ping on the run")
    east, north = aside["east"] / 1e3, aside["north"] / 1e3
    plan.plot(east, north, "x", color=style.RED, markersize=4, label="Ping before, after or set aside")
    plan.set(xlabel="East (km)", ylabel="North (km)")
    plan.set_aspect("equal", "datalim")

    midnight = from_seconds(time[:1], gtfs.zone)[0].normalize().timestamp()
    graph.plot((time - midnight) / 3600, journey.fixes.along / 1e3, ".", color=style.BLUE, markersize=4)
    stay = (np.stack([journey.times.arrival.time, journey.times.departure.time]) - midnight) / 3600
    lines = graph.plot(stay, np.tile(path.stops / 1e3, (2, 1)), "|-", color=style.ORANGE, linewidth=2)
    lines[0].set_label("Arrival to departure")
    evenly_spaced = np.linspace(path.stops[0], path.stops[-1], 22)
    named = np.unique(np.searchsorted(path.stops, evenly_spaced).clip(max=len(stops) - 1))
    names = gtfs.stops["stop_name"].where(gtfs.stops["stop_name"] != "", gtfs.stops["stop_id"]).to_numpy()[stops[named]]
    ticks = path.stops[named] / 1e3
    labels = [f"{style.literal(name)}  {km:.1f}" for name, km in zip(names, ticks, strict=True)]
    graph.set_yticks(ticks, labels, fontsize=7)
    title = f"{style.literal(run.name, 40)} on {run.date}"
    graph.set(xlabel="Time of day", ylabel="Stop, and km along the path", title=title)
    style.clock_axis(graph.xaxis, (last - first) / 3600, 6)
    figure.legend(ncols=5, loc="outside upper center", frameon=False)
    return figure
