"""Placing each track's pings along its path, so that the track as a whole makes sense.

This is Viterbi's recursion, on all tracks at once. A ping is at one of its candidate places, or off
the path. Going backwards or too fast costs more the further it goes, up to the price of starting a
new run. So a bus that drives to the terminal is off the path, and one that goes round again restarts.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from torchmsvar.transit.positions.paths import CANDIDATES, Patterns
from torchmsvar.transit.positions.tracks import SILENCE_SECONDS, Tracks

OFF_COST, _RESTART_COST = 2.0, 8.0
_JITTER_METRES, _METRES_BACK_PER_COST = 25.0, 15.0
_TOP_SPEED, _SLACK_METRES, _METRES_AHEAD_PER_COST = 33.0, 120.0, 50.0
_OFF, _NOT_STARTED = CANDIDATES, CANDIDATES + 1
_AT_ONCE = 100_000


def follow(
    tracks: Tracks, patterns: Patterns, places: Float[np.ndarray, "ping 2"], time: Float[np.ndarray, " ping"]
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"], Bool[np.ndarray, " point"]]:
    """Each point's metres along the path or NaN, the cost of placing it there, and whether a new run starts with it."""
    along, cost = np.empty((2, len(tracks.ping), CANDIDATES), np.float32)
    pattern = tracks.pattern[tracks.track]
    order = pattern.argsort(kind="stable")
    for points in np.split(
        order, np.union1d(np.flatnonzero(np.diff(pattern[order])) + 1, np.arange(_AT_ONCE, len(order), _AT_ONCE))
    ):
        if len(points):
            along[points], cost[points] = patterns.path(pattern[points[0]]).candidates(places[tracks.ping[points]])
    state, restarts = _best_states(
        along, cost, time[tracks.ping], np.bincount(tracks.track, minlength=len(tracks.pattern))
    )
    on, chosen = state < _OFF, (np.arange(len(state)), state.clip(max=CANDIDATES - 1))
    return np.where(on, along[chosen], np.nan).astype(float), np.where(on, cost[chosen], OFF_COST), on & restarts


def _best_states(
    along: np.ndarray, cost: np.ndarray, time: np.ndarray, lengths: Int[np.ndarray, " track"]
) -> tuple[np.ndarray, np.ndarray]:
    """The longest tracks come first, so that those still going at any step are a slice."""
    longest = np.argsort(-lengths, kind="stable")
    first, going = (
        (np.cumsum(lengths) - lengths)[longest],
        np.searchsorted(-lengths[longest], -np.arange(lengths.max(initial=0))),
    )
    total = np.tile(np.array([np.inf] * _NOT_STARTED + [0], np.float32), (len(lengths), 1))
    # Being off the path remembers the last place on it.
    place, placed_at = np.zeros((len(lengths), _OFF + 1), np.float32), np.zeros((len(lengths), _OFF + 1))
    came_from, anew = (
        np.full((len(time), _NOT_STARTED + 1), _NOT_STARTED, np.int8),
        np.zeros((len(time), _NOT_STARTED + 1), bool),
    )
    for step, count in enumerate(going.tolist()):
        point, track = first[:count] + step, np.arange(count)
        here, now = along[point], time[point, None]
        ahead, waited = here[:, :, None] - place[:count, None], (now - placed_at[:count]).astype(np.float32)[:, None]
        move = np.maximum(
            (-ahead - _JITTER_METRES) / _METRES_BACK_PER_COST,
            (ahead - _TOP_SPEED * waited - _SLACK_METRES) / _METRES_AHEAD_PER_COST,
        ).clip(0, _RESTART_COST)
        move = np.where(waited > SILENCE_SECONDS, _RESTART_COST, move)
        ways = move + total[:count, None, :_NOT_STARTED]
        best = ways.argmin(axis=2)
        cheapest = np.take_along_axis(ways, best[..., None], 2)[..., 0]
        fresh = total[:count, _NOT_STARTED:] <= cheapest
        came_from[point, :_OFF] = np.where(fresh, _NOT_STARTED, best)
        anew[point, :_OFF] = fresh | (np.take_along_axis(move, best[..., None], 2)[..., 0] >= _RESTART_COST)
        came_from[point, _OFF] = left = total[:count, :_NOT_STARTED].argmin(axis=1)
        total[:count, _OFF], place[:count, _OFF], placed_at[:count, _OFF] = (
            total[track, left] + OFF_COST,
            place[track, left],
            placed_at[track, left],
        )
        total[:count, :_OFF], place[:count, :_OFF], placed_at[:count, :_OFF] = (
            np.minimum(cheapest, total[:count, _NOT_STARTED:]) + cost[point],
            here,
            now,
        )
        total[:count, _NOT_STARTED] += OFF_COST
    state, states = total.argmin(axis=1), np.empty(len(time), np.int8)
    for step, count in reversed(list(enumerate(going.tolist()))):
        states[first[:count] + step] = state[:count]
        state[:count] = came_from[first[:count] + step, state[:count]]
    return states, anew[np.arange(len(time)), states]
