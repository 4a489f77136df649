"""From samples of the model's links to each bus's arrivals and loads at its own stops."""

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.noise import normal_array, uniform_array
from torchmsvar.route.forecast.scene import Scene
from torchmsvar.route.forecast.silences import given_silence
from torchmsvar.transit.runs.line import Line

_IN_TROUBLE_SECONDS = 300.0  # The least delay of a bus that is in doubt, or has stalled.
# A link that the model lacks takes the timetable's time, by a log-normal factor of its own and one for its trip.
# They are set so that 90 % intervals cover about that much of Austin's runs, from one link ahead to thirty.
_LINK_VARIANCE_SECONDS = 12.0  # Per second of the link.
_MOST_LINK_SPREAD = 0.8
_TRIP_SPREAD = 0.12


def sample_arrivals(
    links: Float[np.ndarray, "sample bus link"], scene: Scene, line: Line
) -> Float[np.ndarray, "sample bus stop"]:
    """Seconds from now, which are negative where a bus may already have been. Stops behind a bus hold zero."""
    progress = scene.progress
    bus = np.arange(len(scene.trips))
    ahead = np.arange(len(scene.stops)) > progress.stop[:, None]
    steps = _own_links((links + scene.detour).clip(0) if scene.detour.any() else links, scene)
    steps.T[~ahead.T] = 0
    steps[:, bus, progress.next_stop] = progress.next_arrival(steps[:, bus, progress.next_stop])
    if scene.waiting.any():
        shape = len(links), int(scene.waiting.sum())
        leaves = scene.starts.quantile(np.zeros(shape) if scene.starts.is_certain else uniform_array(*shape))
        steps[:, bus[scene.waiting], progress.stop[scene.waiting]] = leaves - scene.now

    seconds = _add_up(steps, ahead, scene, line)
    for silent, chances in progress.gaps.items():
        own = scene.stops.ahead(scene.trips.variant[silent], progress.stop[silent])
        seconds[:, silent, own] = given_silence(seconds[:, silent, own], chances, scene.now - scene.trips.heard[silent])
    for troubled in np.flatnonzero(scene.doubted | scene.stalled):
        # The longer a trouble has lasted, the longer it is likely to go on.
        lasted = np.fmax(scene.now - scene.trips.located[troubled], scene.trips.standing[troubled])
        delay = _IN_TROUBLE_SECONDS - lasted / 2 * np.log1p(-uniform_array(len(links)))
        seconds[:, troubled] = seconds[:, troubled].clip(0) + delay[:, None]
    return seconds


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
    bus, stop = stops.unmodelled[trips.variant].nonzero()
    if len(bus):
        steps[:, bus, stop] = _by_the_timetable(scene, bus, stop, len(links))
    return steps


def _by_the_timetable(
    scene: Scene, bus: Int[np.ndarray, " link"], stop: Int[np.ndarray, " link"], samples: int
) -> Float[np.ndarray, "sample link"]:
    """The time that some buses take to some stops, from their calls before, where the model has no link."""
    stops, trips = scene.stops, scene.trips
    before = stops.preceding[trips.variant[bus], stop]
    left = np.where(before == trips.origin(stops)[bus], trips.due[bus, before], trips.scheduled[bus, before])
    scheduled = trips.scheduled[bus, stop] - left
    usual = stops.seconds[trips.variant[bus], stop]
    # Times in whole minutes give short links none at all.
    seconds = np.where(np.isnan(scheduled), usual, np.maximum(scheduled, usual / 4))
    spread = np.sqrt(_LINK_VARIANCE_SECONDS / seconds).clip(max=_MOST_LINK_SPREAD)
    of_link = spread * normal_array(samples, len(bus)) - spread**2 / 2
    of_trip = _TRIP_SPREAD * normal_array(samples, len(trips))
    return seconds * np.exp(of_link + of_trip[:, bus])


def _add_up(steps: np.ndarray, ahead: np.ndarray, scene: Scene, line: Line) -> Float[np.ndarray, "sample bus stop"]:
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
