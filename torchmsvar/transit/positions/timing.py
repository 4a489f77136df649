"""When each run reached and left each stop, from where its pings were."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.transit.positions.paths import Patterns
from torchmsvar.transit.records.gtfs import spread

_STOP_METRES, _TERMINAL_METRES, _TERMINAL_REACH = 20.0, 50.0, 200.0
_DWELL_METRES = 70.0  # Between two pings, a stop takes about as long as this much more road would.
_LONGEST_GAP, _DETOUR_PINGS, _DETOUR_SECONDS = 300.0, 3, 150.0
_LAYOVER_SECONDS = 120.0
_APART = 1e7  # Metres between one run's numbers and the next's, so that one search serves all.


class Placed(NamedTuple):
    """The pings that lie on some runs' paths, in order along each run."""

    run: Int[np.ndarray, " fix"]
    along: Float[np.ndarray, " fix"]
    time: Float[np.ndarray, " fix"]
    point: Int[np.ndarray, " fix"]
    """Which of the tracks' points it is. A gap in these is pings off the path."""


def stop_times(placed: Placed, pattern: Int[np.ndarray, " run"], over: np.ndarray, patterns: Patterns) -> pd.DataFrame:
    """A row per run and stop. `over` says which runs will have no more pings.

    A bus arrives on coming within 20 m of a stop, and leaves on getting 20 m past it. `fix` and
    `leaving_fix` are the pings that first showed each, and `gap` is the time from the ping before.
    """
    run, position = spread(np.diff(patterns.gtfs.first)[patterns.trip[pattern]])
    stop = np.concatenate([patterns.path(each).stops for each in pattern.tolist()]) + _APART * run
    first, last = (
        np.searchsorted(placed.run, np.arange(len(pattern))),
        np.searchsorted(placed.run, np.arange(len(pattern)), "right") - 1,
    )
    raw = placed.along + _APART * placed.run
    lowest_ahead, highest_behind = np.minimum.accumulate(raw[::-1])[::-1], np.maximum.accumulate(raw)
    along, origin, terminal = (lowest_ahead + highest_behind) / 2, position == 0, np.roll(position == 0, -1)

    # Buses lay over near a terminal, rather than at its pole.
    room_before, room_after = np.diff(stop, prepend=-np.inf) / 2.5, np.diff(stop, append=np.inf) / 2.5
    past_origin, moved_on = (
        lowest_ahead - stop[origin][placed.run],
        np.searchsorted(lowest_ahead, lowest_ahead + 2 * _STOP_METRES) - 1,
    )
    stood = (past_origin < _TERMINAL_REACH) & (placed.time[moved_on] - placed.time > _LAYOVER_SECONDS)
    short_of_start = (
        origin * np.maximum(past_origin[first], np.maximum.reduceat(past_origin * stood, first))[run]
    ).clip(0)
    came = np.searchsorted(highest_behind, highest_behind[last] - 2 * _STOP_METRES)
    over = over | (placed.time[last] - placed.time[came] > _LAYOVER_SECONDS / 2)
    short_of_end = np.where(terminal & over[run], stop - highest_behind[last][run], 0).clip(0)
    reach = np.where(origin | terminal, _TERMINAL_METRES, _STOP_METRES)
    enters = stop - np.minimum(reach + short_of_end * (short_of_end < _TERMINAL_REACH), room_before * (1 + terminal))
    leaves = stop + np.minimum(reach + short_of_start * (short_of_start < _TERMINAL_REACH), room_after * (1 + origin))
    leaves = np.minimum(leaves, np.append(enters[1:], np.inf) - 1e-3)
    edges = np.stack([enters, leaves], 1).ravel()
    stretched = edges + _DWELL_METRES * ((np.arange(len(edges)) + 1) // 2)
    # At the origin it is the last pass that counts, since a bus may go by on its way to lay over.
    along = np.where(lowest_ahead <= leaves[origin][placed.run], lowest_ahead, along)
    pace = along + np.interp(along, edges, stretched - edges)

    def crossing(edge: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        after = np.searchsorted(along, edge, "right")
        seen, after = (after > first[run]) & (after <= last[run]), after.clip(1, len(along) - 1)
        gap, skipped = placed.time[after] - placed.time[after - 1], placed.point[after] - placed.point[after - 1] - 1
        sure = seen & (gap <= _LONGEST_GAP) & (skipped < _DETOUR_PINGS) & ((skipped == 0) | (gap <= _DETOUR_SECONDS))
        share = (target - pace[after - 1]) / np.maximum(pace[after] - pace[after - 1], 1e-6)
        return np.where(sure, placed.time[after - 1] + share.clip(0, 1) * gap, np.nan), after, gap

    (arrival, fix, gap), (departure, leaving_fix, _) = (
        crossing(enters, stretched[::2]),
        crossing(leaves, stretched[1::2]),
    )
    began_there = (along[first][run] > enters) & (along[first][run] <= leaves)
    waited_there = began_there & origin
    arrival, fix = (
        np.where(waited_there, placed.time[first][run], arrival),
        np.where(began_there, np.where(origin, first[run], leaving_fix), fix),
    )
    fix = np.where(np.isnan(arrival), leaving_fix, fix)
    passed = (enters < along[last][run]) & (leaves >= along[first][run])
    covered = (along[last][run] - leaves) / (np.append(enters[1:], np.inf) - leaves)
    columns = {
        "arrival": arrival,
        "departure": np.where(terminal, np.nan, departure),
        "fix": fix,
        "leaving_fix": leaving_fix,
        "gap": gap * ~began_there,
        "covered": covered,
    }
    return pd.DataFrame({"run": run, "position": position, **columns})[passed]
