"""Each bus's arrivals and loads at its own stops: by the pace, by the model's links, or between the two."""

import numpy as np
from jaxtyping import Float

from torchmsvar.noise import uniform_array
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.scene import Scene
from torchmsvar.route.forecast.silences import given_silence
from torchmsvar.transit.runs.line import Line

_IN_TROUBLE_SECONDS = 300.0  # The least delay of a bus that is in doubt, or has stalled.
# With these, the least well covered of 22 validation routes that were trained on four days has 85 %.
_SHARED_ERROR, _OF_DISAGREEMENT = 10.0, 4.0
_CANCELLED = 0.2  # Of the variance, in an even blend. It brings five routes with many days from 93 to 91 %.
_FEWEST_DAYS, _MOST_APART = 4, 3.0
_ONE_SIGMA = (0.16, 0.5, 0.84)

Arrivals = Float[np.ndarray, "sample bus stop"]
"""Seconds from now, which are negative where a bus may already have been. Stops behind a bus mean nothing."""


def sample_arrivals(
    forecaster: Forecaster, scene: Scene, links: Float[np.ndarray, "sample bus link"] | None, samples: int
) -> Arrivals:
    """`links` are the model's, which are needed if it has a share."""
    share = scene.model_share
    leaves = _leaving(scene, samples)
    paced = _by_the_pace(scene, leaves) if share < 1 or scene.stops.unmodelled[scene.trips.variant].any() else None
    parts = []
    if links is not None and share > 0:
        modelled = _by_the_model(scene, links, paced, leaves, forecaster.line)
        parts.append(_given_silences(modelled, scene, scene.progress.gaps))
    if paced is not None and share < 1:
        # The model's links are already known to be as long as their buses have been on them.
        waited = dict.fromkeys(np.flatnonzero(scene.progress.is_recorded).tolist(), np.ones(1))
        parts.append(_given_silences(paced, scene, waited | scene.progress.gaps))
    seconds = parts[0]
    if len(parts) > 1:
        operations = forecaster.line.operations
        seconds = blend(parts[0], parts[1], share, operations.days if operations else np.inf)

    for troubled in np.flatnonzero(scene.doubted | scene.stalled):
        # The longer a trouble has lasted, the longer it is likely to go on.
        lasted = np.fmax(scene.now - scene.trips.located[troubled], scene.trips.standing[troubled])
        delay = _IN_TROUBLE_SECONDS - lasted / 2 * np.log1p(-uniform_array(samples))
        seconds[:, troubled] = seconds[:, troubled].clip(0) + delay[:, None]
    return seconds


def blend(modelled: Arrivals, paced: Arrivals, share: float, days: float = np.inf) -> Arrivals:
    """Each quantile is the weighted mean of the two's. The samples keep the model's ranks, and so go with its loads.

    Some of their errors cancel, so the blend is narrowed. But two forecasts from the same few training `days` are
    wrong together. It is then widened, and the more so the further apart they are, though never into the past.
    """
    order = modelled.argsort(axis=0)
    first, second = np.take_along_axis(modelled, order, axis=0), np.sort(paced, axis=0)
    ranked = share * first + (1 - share) * second
    low, middle, high = (int(level * len(ranked)) for level in _ONE_SIGMA)
    apart = (first[middle] - second[middle]) / ((ranked[high] - ranked[low]) / 2 + 1)
    doubt = (_SHARED_ERROR + _OF_DISAGREEMENT * np.minimum(apart**2, _MOST_APART**2)) / max(days, _FEWEST_DAYS) ** 2
    factor = np.sqrt(1 + 4 * share * (1 - share) * (doubt - _CANCELLED))
    scaled = ranked[middle] + factor * (ranked - ranked[middle])
    soonest = np.where(factor > 1, np.minimum(ranked, ranked / factor**2), -np.inf)
    blended = np.empty_like(modelled)
    np.put_along_axis(blended, order, np.maximum(scaled, soonest), axis=0)
    return blended


def sample_loads(sampled: Float[np.ndarray, "sample bus link"], scene: Scene) -> Float[np.ndarray, "sample bus stop"]:
    """The load on leaving each stop. It is NaN at a trip's last, and on a road that the model does not know."""
    trips, runs = scene.trips, scene.runs
    bus = np.arange(len(trips))
    # A load that is forecast not to change is given exactly, not as float32 has it.
    last = runs.loads[bus, runs.reached, None]
    on_links = np.where(sampled == last.astype(sampled.dtype), last, sampled)
    link = scene.stops.load_link[trips.variant]
    loads = on_links.T[link.T, bus].T
    loads.T[(link < 0).T] = np.nan
    known = ~np.isnan(trips.loads) & (link >= 0)
    loads.T[known.T] = trips.loads.T[known.T, None]
    loads[:, bus, trips.last_stop] = np.nan
    return loads


def _leaving(scene: Scene, samples: int) -> Float[np.ndarray, "sample waiting"]:
    """When the buses at their origins leave, in seconds from now."""
    shape = samples, int(scene.waiting.sum())
    return scene.starts.quantile(np.zeros(shape) if scene.starts.is_certain else uniform_array(*shape)) - scene.now


def _by_the_pace(scene: Scene, leaves: Float[np.ndarray, "sample waiting"]) -> Arrivals:
    """A stop at which a bus does not call has the time of its call before."""
    assert scene.paced is not None
    located = np.tile(scene.paced.located, (len(leaves), 1))
    located[:, scene.waiting] = leaves
    call = (scene.stops.calls[scene.trips.variant].cumsum(axis=1) - 1).clip(0)
    return np.take_along_axis(scene.paced.sample(located), call[None], axis=2)


def _by_the_model(
    scene: Scene,
    links: Float[np.ndarray, "sample bus link"],
    paced: Arrivals | None,
    leaves: Float[np.ndarray, "sample waiting"],
    line: Line,
) -> Arrivals:
    """The links that the model lacks take the pace's time."""
    progress = scene.progress
    bus = np.arange(len(scene.trips))
    ahead = np.arange(len(scene.stops)) > progress.stop[:, None]
    steps = _own_links((links + scene.added).clip(0) if scene.added.any() else links, scene)
    steps.T[~ahead.T] = 0
    steps[:, bus, progress.next_stop] = progress.next_arrival(steps[:, bus, progress.next_stop])
    if paced is not None:
        paced_steps = np.diff(paced, prepend=0)
        under_way = bus[~scene.waiting], progress.next_stop[~scene.waiting]
        paced_steps[:, *under_way] = paced[:, *under_way]
        lacking = scene.stops.unmodelled[scene.trips.variant] & ahead
        steps[:, lacking] = paced_steps[:, lacking]
    steps[:, bus[scene.waiting], progress.stop[scene.waiting]] = leaves
    return _add_up(steps, ahead, scene, line)


def _own_links(links: Float[np.ndarray, "sample bus link"], scene: Scene) -> Float[np.ndarray, "sample bus stop"]:
    """The time to each stop from its trip's call before, and zero where the trip does not call."""
    stops, trips = scene.stops, scene.trips
    # The samples of one value stay together, as in every array from here on.
    steps = np.zeros((len(links), len(trips), len(stops)), order="F")
    for number in np.unique(trips.variant).tolist():
        variant = stops.variants[number]
        buses = np.flatnonzero(trips.variant == number)
        own = links.T[:, buses]
        if variant.weights is not None:
            own = np.tensordot(variant.weights, own, axes=(0, 0))
        steps.T[variant.columns[1:, None], buses] = own
    return steps


def _add_up(steps: np.ndarray, ahead: np.ndarray, scene: Scene, line: Line) -> Arrivals:
    """Arrivals from the steps between them, in place. An early bus waits at each timepoint ahead."""
    operations = line.operations
    stops = scene.stops
    timepoints = {int(stops.modelled[each]): each for each in operations.timepoints} if operations else {}
    due = operations.whole_timetable(scene.runs.due) - scene.now if operations and timepoints else None
    calls = ahead & stops.calls[scene.trips.variant]
    for stop, (here, following) in enumerate(zip(steps.T, steps.T[1:], strict=False)):
        following += here
        if operations and due is not None and (link := timepoints.get(stop)) is not None:
            following += operations.held(here, due[:, link, None], slice(link, link + 1)) * calls[:, stop, None]
    return steps


def _given_silences(seconds: Arrivals, scene: Scene, chances: dict[int, Float[np.ndarray, " stop"]]) -> Arrivals:
    """In place, for the buses that have `first_recorded` chances."""
    for bus, own in chances.items():
        ahead = scene.stops.ahead(scene.trips.variant[bus], scene.progress.stop[bus])
        seconds[:, bus, ahead] = given_silence(seconds[:, bus, ahead], own, scene.now - scene.trips.heard[bus])
    return seconds
