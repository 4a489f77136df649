"""One route's part of a batch of forecasts, at all of its stops, as the host reads it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchmsvar.devices import stream
from torchmsvar.route.forecast.answers import Answers
from torchmsvar.route.forecast.batch import Batch, check_request, pieces
from torchmsvar.route.forecast.routes import Request
from torchmsvar.state.trips import Trips


class Outlook:
    """A stop that has been passed holds what was recorded there, and one that is not served NaN.

    Attributes:
        waiting, doubted, stalled: as in `Buses` and `Scenes`.
    """

    def __init__(self, batch: Batch, route: int) -> None:
        self.batch = batch
        self.route = route
        self.model, trips, self.at, self.faults = batch.routes.requests[route]
        self.line = self.model.line
        self.layout = trips.layout
        self.now = float(batch.routes.now[route])
        self._buses = slice(*batch.first_bus[route : route + 2])
        self._rows = slice(*batch.first_row[route : route + 2])
        self.waiting = batch.buses.waiting[self._buses]
        self.doubted = batch.doubted[self._buses]
        self.stalled = batch.stalled[self._buses]

    def __len__(self) -> int:
        return len(self.waiting)

    @cached_property
    def trips(self) -> Trips:
        """Those of its buses."""
        return self.batch.buses.trips.of_route(self.route)

    @cached_property
    def runs(self) -> Trips:
        """The same buses, as the model sees them."""
        return self.batch.buses.runs.of_route(self.route, len(self.line.stops))

    @cached_property
    def stale(self) -> Trips:
        """As in `Routes`."""
        return self.batch.routes.stale.of_route(self.route)

    @cached_property
    def closing(self) -> Trips:
        """As in `Routes`."""
        return self.batch.routes.closing.of_route(self.route)

    @property
    def day_trips(self) -> Trips:
        """All of the route's, cleaned."""
        return self.batch.routes.trips.of_route(self.route)

    @cached_property
    def ahead(self) -> Bool[np.ndarray, "bus stop"]:
        """The stops that each bus serves, and is not known to have reached."""
        return self._on_stops(self.batch.rows.is_ahead[self._rows], np.zeros((len(self), self.layout.width), bool))

    @cached_property
    def answers(self) -> Answers:
        """By bus and stop."""
        table = np.full((len(self.batch.answers), len(self), self.layout.width), np.nan)
        answers = Answers.read(table)
        answers.arrival[:] = self.trips.times - self.now
        self._on_stops(self.batch.answers[:, self._rows], table)
        self._with_recorded(answers.load)
        return answers

    @property
    def passed_unseen(self) -> Float[np.ndarray, "bus stop"]:
        """As in `Answers`."""
        return self.answers.passed_unseen

    @property
    def promised(self) -> Bool[np.ndarray, "bus stop"]:
        """The stops at which a rider may be told to wait for the bus."""
        return self.ahead & np.isnan(self.passed_unseen) & ~self.doubted[:, None]

    @cached_property
    def seconds(self) -> Float[np.ndarray, "sample bus stop"]:
        """Arrivals, in seconds after the forecast's moment. None that is ahead is negative."""
        return self.seconds_of(np.arange(len(self)))

    def seconds_of(self, buses: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "sample chosen stop"]:
        """The same for some of the buses, in rising order."""
        seconds = self._repeated(self.trips.times[buses] - self.now)
        if arrivals := self.batch.arrivals:
            bus = self.batch.rows.bus[self._rows] - self._buses.start
            is_chosen = np.isin(bus, buses)
            stop = self.batch.rows.column[self._rows][is_chosen]
            seconds[:, buses.searchsorted(bus[is_chosen]), stop] = self._read(arrivals.seconds, is_chosen).clip(0)
        return seconds

    @cached_property
    def loads(self) -> Float[np.ndarray, "sample bus stop"]:
        """On leaving each stop. There is none at a trip's last, nor on a road that the model does not know."""
        loads = self._repeated(np.full(self.ahead.shape, np.nan))
        arrivals = self.batch.arrivals
        if arrivals is not None and arrivals.loads is not None:
            sampled = self.batch.exact_loads(self._read(arrivals.loads), self._rows)
            self._on_stops(np.where(arrivals.has_load[self._rows], sampled, np.nan), loads)
        return self._with_recorded(loads)

    @property
    def regimes(self) -> Float[np.ndarray, "bus state"]:
        """Each bus's chance of each."""
        arrivals = self.batch.arrivals
        return arrivals.regimes[self._buses].cpu().numpy() if arrivals else np.empty((0, self.model.states))

    @property
    def effective_samples(self) -> float:
        """What the samples are worth, allowing for repeats."""
        return min([float(self.batch.samples), *self.batch.effective_samples[self._buses]])

    def at_model_stops(self, grid: Shaped[np.ndarray, "*batch stop"]) -> Shaped[np.ndarray, "*batch model_stop"]:
        """Cut one of its arrays down to the model's stops, which `runs` has."""
        return grid[..., self.layout.modelled[0]]

    def _read(
        self, samples: Float[Tensor, "row sample"], chosen: Bool[np.ndarray, " own_row"] | slice = slice(None)
    ) -> Float[np.ndarray, "sample chosen"]:
        """In an order of the route's own, since all the routes of a batch have drawn the same numbers."""
        shuffler = torch.Generator().manual_seed(stream(self.line.name))
        order = torch.randperm(self.batch.samples, generator=shuffler, device="cpu").numpy()
        return samples[self._rows].cpu().numpy()[chosen].take(order, axis=1).T

    def _repeated(self, grid: Float[np.ndarray, "bus stop"]) -> Float[np.ndarray, "sample bus stop"]:
        """The samples of one value lie together in memory."""
        return np.moveaxis(np.repeat(grid[..., None], self.batch.samples, axis=-1), -1, 0)

    def _on_stops(self, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Write what each row has at its bus and stop."""
        rows = self.batch.rows
        grid[..., rows.bus[self._rows] - self._buses.start, rows.column[self._rows]] = values
        return grid

    def _with_recorded(self, loads: Float[np.ndarray, "*batch bus stop"]) -> Float[np.ndarray, "*batch bus stop"]:
        trips = self.trips
        is_known = ~np.isnan(trips.loads) & (self.layout.load_link[trips.variant] >= 0)
        is_known[np.arange(len(trips)), trips.last_stop] = False
        loads[..., is_known] = trips.loads[is_known]
        return loads


def look_ahead(requests: Sequence[Request], samples: int, seed: int | None) -> list[Outlook]:
    """Forecast any routes, in as few batches as their kinds and the memory allow."""
    for request in requests:
        check_request(request, samples)
    outlooks: dict[int, Outlook] = {}
    seen: set[int] = set()
    for piece in pieces(requests, samples):
        # A route that comes again, at other moments, must not draw the same numbers again.
        models = {id(requests[number].model) for number in piece}
        own_seed = stream(seed, piece[0]) if seed is not None and seen & models else seed
        seen |= models
        batch = Batch([requests[number] for number in piece], samples, own_seed)
        outlooks |= {number: Outlook(batch, route) for route, number in enumerate(piece)}
    return [outlooks[number] for number in range(len(requests))]
