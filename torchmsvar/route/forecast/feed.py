"""A forecast in the timetable's terms, for a GTFS-realtime feed."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from torchmsvar.route.forecast.outlook import Outlook
from torchmsvar.transit.records.gtfs_realtime import TripForecast
from torchmsvar.transit.tables.dates import DAY


def trip_forecasts(
    outlook: Outlook,
    now: float,
    arrival: Float[np.ndarray, "bus stop"],
    uncertainty: Float[np.ndarray, "bus stop"],
    load: Float[np.ndarray, "bus stop"],
) -> Iterator[TripForecast]:
    """Each bus but those in doubt, for which riders should not be told to wait."""
    line, runs, departure = outlook.line, outlook.runs, arrival.copy()
    if operations := line.operations:
        held = operations.held(arrival[:, :-1], operations.whole_timetable(runs.due)[:, :-1])
        departure[:, 1:-1] += (held + operations.dwell)[:, 1:]
    start = np.where(np.isnan(runs.start), runs.due[:, 0], runs.start)
    midnight = runs.date.astype("datetime64[D]").astype(float) * DAY - runs.offset
    for bus, ahead in enumerate(outlook.ahead):
        if not outlook.doubted[bus]:
            yield TripForecast(
                line.route,
                line.direction,
                runs.date[bus],
                runs.trip[bus],
                runs.gtfs_trip[bus],
                runs.vehicle[bus],
                runs.relation[bus],
                start[bus] - midnight[bus],
                min(now, outlook.heard[bus]),
                np.array(line.stops, object)[ahead],
                _sequence(runs.gtfs_sequence[bus], np.array(line.gtfs_sequence, float))[ahead],
                *(each[bus, ahead] for each in (arrival, departure, uncertainty, load)),
            )


def _sequence(own: Float[np.ndarray, " stop"], trained: Float[np.ndarray, " stop"]) -> Float[np.ndarray, " stop"]:
    """The trip's own numbers. The rest are those of training, shifted or stretched as its own are, or else NaN."""
    known = ~np.isnan(own)
    if not known.any():
        return trained
    first, last = np.flatnonzero(known)[[0, -1]]
    for basis in (trained, np.arange(len(own)) + 1.0):
        step = (own[last] - own[first]) / (basis[last] - basis[first]) if last > first else 1.0
        guess = own[first] + step * (basis - basis[first])
        if (
            np.array_equal(guess[known], own[known])
            and step > 0
            and not (guess % 1).any()
            and (last > first or own[first] == basis[first])
        ):
            return guess
    return own
