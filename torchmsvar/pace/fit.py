"""Fitting the pace of a network's routes together, since they share roads, hours and delay coefficients."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.pace.baseline import BaselineTimes, TripBaseline
from torchmsvar.pace.calibration import Cases, learn_delays
from torchmsvar.pace.delays import DelayCoefficients
from torchmsvar.pace.links import LinkTable
from torchmsvar.pace.pace import Pace
from torchmsvar.pace.regression import LearntBaseline, NetworkLinks, learn_baseline
from torchmsvar.pace.trip_tensors import TripTensors
from torchmsvar.trips.operations import Starting
from torchmsvar.trips.trips import Trips

FOLDS = 3
"""The number of blocks of consecutive days. The last block is held back, to backtest the routes' VARs on."""

_MOST_DAYS = 35  # Five of each weekday. Older days would count for little, and take as long.
_HALF_LIFE_DAYS = 21.0  # Counted in days that have records.
_PIECE_VALUES = 2**20  # Runs times links. It bounds the memory.
_UNSEEN_DOUBT = 0.999
_NEAR_ORIGIN_SECONDS = 420.0  # From a first fix further on than this, the time of leaving is a guess.


class FittedPace(NamedTuple):
    """One route's fitted pace, how its buses leave the origin, and what a backtest of it needs."""

    pace: Pace
    starting: Starting
    held_back: list[str]
    """The held-back days: the last block, if there are several."""
    earlier: Pace
    """The pace fitted to the days before the held-back ones."""


class NetworkRuns(NamedTuple):
    """Some routes' past runs, in batches of bounded size, with one table of all their links."""

    roads: list[LinkTable]
    survey: NetworkLinks
    pieces: list[TripTensors]

    @classmethod
    def of(cls, routes: Sequence[Trips], like: Tensor) -> "NetworkRuns":
        """Turn some routes' trips into tensors. The routes stay in order."""
        roads = [LinkTable.of(route.layout) for route in routes]
        groups: list[list[TripTensors]] = [[]]
        links = 0
        for trips, table in zip(routes, roads, strict=True):
            tensors = TripTensors.of(trips, trips.trails(), table, like)
            if sum(each.link.numel() for each in groups[-1]) > _PIECE_VALUES:
                groups.append([])
            groups[-1].append(tensors.moved(links))
            links += len(table.names)
        return cls(roads, NetworkLinks.of(roads, like), [TripTensors.join(group) for group in groups])

    def folds(self) -> tuple[list[Int[Tensor, " run"]], list[str]]:
        """Return each run's fold, and the days of the last fold. A single day's runs go to the folds in turn."""
        days, runs = torch.cat([piece.date for piece in self.pieces]).unique(return_counts=True)
        block = blocks_of(runs)
        if block[0] == FOLDS - 1:
            return [torch.ones_like(piece.date).cumsum(0) % FOLDS for piece in self.pieces], []
        held_back = days[block == FOLDS - 1].cpu().numpy().astype("datetime64[D]").astype(str).tolist()
        return [block[torch.searchsorted(days, piece.date)] for piece in self.pieces], held_back

    def weights(self) -> list[Float[Tensor, " run"]]:
        """Return each run's weight in the fit. Recent days count for more."""
        days = torch.cat([piece.date for piece in self.pieces]).unique()
        ages = (len(days) - 1 - torch.searchsorted(days, piece.date) for piece in self.pieces)
        return [0.5 ** (age.to(self.survey.seconds.dtype) / _HALF_LIFE_DAYS) for age in ages]

    def cross_fit(
        self, folds: Sequence[Int[Tensor, " run"]]
    ) -> tuple[LearntBaseline, list[LearntBaseline], list[TripBaseline]]:
        """Return a fit to all the runs, one without each fold, and each run's baseline by the fit that left it out."""
        weights = self.weights()
        by_piece = list(zip(weights, folds, strict=True))
        without = [[weight * (run_fold != fold) for weight, run_fold in by_piece] for fold in range(FOLDS)]
        # Most of a fit's operations use one core, so on a CPU the fits run side by side.
        with ThreadPoolExecutor(torch.get_num_threads() if self.survey.seconds.is_cpu else 1) as threads:
            whole, *fits = threads.map(partial(learn_baseline, self.survey, self.pieces), [weights, *without])
        usual = BaselineTimes(*map(torch.cat, zip(*(fit.usual for fit in fits), strict=True)))
        links = len(self.survey.road)
        moved = (piece.moved(links * run_fold[:, None]) for piece, run_fold in zip(self.pieces, folds, strict=True))
        return whole, fits, [TripBaseline.of(usual, piece) for piece in moved]


def learn_paces(routes: Sequence[Trips], like: Tensor) -> list[FittedPace]:
    """Fit each route's pace, with the dtype and on the device of `like`. It draws random numbers."""
    days = sorted({day for route in routes for day in route.dates})[-_MOST_DAYS:]
    if not days:
        return [FittedPace(Pace.untaught(like, 0.0), Starting.plain(), [], Pace.untaught(like, 0.0)) for _ in routes]
    routes = [route[route.date >= days[0]] for route in routes]
    network = NetworkRuns.of(routes, like)
    folds, held_back = network.folds()
    whole, fits, baselines = network.cross_fit(folds)
    cases = [Cases.of(baseline) for baseline in baselines if len(baseline.tensors.fixes.run)]
    delays = DelayCoefficients.plain(len(network.survey.route), like)
    if cases:
        delays = learn_delays(cases, network.survey.route, FOLDS, len(days), like)
    paces = _paces(network, whole, delays)
    parts = paces, learn_startings(routes, baselines)[1], _paces(network, fits[-1], delays)
    return [FittedPace(pace, starting, held_back, earlier) for pace, starting, earlier in zip(*parts, strict=True)]


def blocks_of(runs: Int[Tensor, " day"]) -> Int[Tensor, " day"]:
    """Assign days to blocks with about as many runs each. The last day is in the last block."""
    block = (2 * runs.cumsum(0) - runs) * FOLDS // (2 * runs.sum())
    return block + FOLDS - 1 - block[-1]


def _paces(network: NetworkRuns, learnt: LearntBaseline, delays: DelayCoefficients) -> Iterator[Pace]:
    """Split the network's tables into a pace for each route. Links with no bus seen are left to the timetable."""
    names = [name for table in network.roads for name in table.names]
    is_seen = learnt.usual.doubt.amin((1, 2)) < _UNSEEN_DOUBT
    for route in range(len(network.roads)):
        rows = (is_seen & (network.survey.route == route)).nonzero()[:, 0]
        usual = BaselineTimes(*(field[rows] for field in learnt.usual))
        route_delays = delays._replace(weights=delays.weights[rows], of_cells=delays.of_cells[rows])
        seen = [names[row] for row in rows.tolist()]
        yield Pace.of(seen, usual, route_delays, learnt.level[route], learnt.hourly[route])


def learn_startings(routes: Sequence[Trips], baselines: Sequence[TripBaseline]) -> tuple[Starting, list[Starting]]:
    """Learn how buses leave their origins: on the whole network, and on each route with enough runs to tell."""
    midnight = np.concatenate([route.midnight for route in routes])
    left = midnight + np.concatenate([_left_origin(baseline).cpu().double().numpy() for baseline in baselines])
    due = midnight + np.concatenate([baseline.tensors.scheduled[:, 0].cpu().double().numpy() for baseline in baselines])
    came = np.concatenate([trips.times[np.arange(len(trips)), trips.origin] for trips in routes])
    of_network = Starting.learn(came, left, due).or_else(Starting.plain())
    parts = np.split(np.stack([came, left, due]), np.cumsum([len(route) for route in routes])[:-1], axis=1)
    return of_network, [Starting.learn(*part).or_else(of_network) for part in parts]


def _left_origin(baseline: TripBaseline) -> Float[Tensor, " run"]:
    """Estimate departures from each run's first fix, at the usual pace. Interpolation would blur the layover."""
    fixes = baseline.tensors.fixes
    first = fixes.cut(fixes.run.diff(prepend=fixes.run.new_tensor([-1])) > 0)
    elapsed = baseline.position(first.run, first.place).total(baseline.seconds)
    left = torch.full_like(baseline.tensors.ratio, torch.nan)
    return left.index_put_((first.run,), (first.time - elapsed).where(elapsed < _NEAR_ORIGIN_SECONDS, torch.nan))
