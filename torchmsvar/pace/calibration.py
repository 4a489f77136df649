"""Learning a network's habits, from how its runs departed from a usual pace that was fitted without their days."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.noise import standard_uniform
from torchmsvar.pace.baseline import StopCrossings, TripBaseline
from torchmsvar.pace.covariates import PaceCovariates, SameDayDelays
from torchmsvar.pace.delays import MEDIAN, OF_TODAY, SCORES, DelayCoefficients
from torchmsvar.pace.optimise import Effects, most_likely

# How far each effect may stray from the plain habits. Most of these and the rest were tried on validation days.
_SPREADS = {"of_median": 0.12, "of_spread": 0.3, "fading": 0.5}
_OF_LINK = (1.0, 0.7, 0.5)  # In the logs of a link's three weights.
_OF_ROUTE = (0.4, 0.4, 0.25)
_OF_CELL = (10.0, 0.4)  # Seconds, and a log.
_WORTH = 0.1  # Of an independent case. A run's cases share most of their road, and a day's runs their weather.
_SHAPE_WORTH_CASES = 5000.0
_TAIL = 8.0  # Up to about so many spreads an error counts by its size, which makes the fit a median. Then, less.
_MOST_ERROR = 15.0  # Spreads. Beyond are breakdowns and wrong matches, of which one sample would sway a mean.
_ROUNDING = 0.2  # Of the corner at no error, in spreads.

_BUSES, _TARGETS = 25_000, 6  # For each piece, to bound the time of a fit.
_MOMENT_SECONDS, _MOMENTS = 600.0, 180
_STEADYING_SECONDS = 3.0
_ITERATIONS = 40


class Cases(NamedTuple):
    """Fixes of past runs, and how long their buses then took to some stops."""

    evidence: PaceCovariates
    seconds: Float[Tensor, "bus target"]
    is_known: Bool[Tensor, "bus target"]
    shown: Float[Tensor, "bus target"]
    """How much of the real spread a time that is interpolated between two fixes can show."""

    @classmethod
    def of(cls, baseline: TripBaseline) -> "Cases":
        """A random choice. The first target is the next stop, and the rest are spread evenly in the log of the way."""
        fixes = baseline.tensors.fixes
        crossings = StopCrossings.of(baseline)
        buses = fixes.cut(standard_uniform(fixes.time.shape, fixes.time).argsort()[:_BUSES])
        last = (baseline.tensors.link >= 0).sum(1)[buses.run, None]
        behind = buses.place.long()[:, None]
        steps = torch.arange(_TARGETS, device=last.device)
        power = (steps + standard_uniform((len(last), _TARGETS), buses.time)) / _TARGETS * (steps > 0)
        target = (behind + ((last - behind + 1) ** power).long()).minimum(last)

        moments = _MOMENT_SECONDS * torch.arange(_MOMENTS, dtype=buses.time.dtype, device=last.device)
        moment = (buses.time / _MOMENT_SECONDS).long().clamp(0, _MOMENTS - 1)
        evidence = PaceCovariates.of(
            baseline, SameDayDelays.of(baseline, crossings, buses, moments, moment), buses, target
        )
        seconds = crossings.time[buses.run[:, None], target] - buses.time[:, None]
        unseen = crossings.unseen[buses.run[:, None], target].nan_to_num()
        shown = (1 - unseen / (evidence.usual + _STEADYING_SECONDS)).clamp(0.05, 1).sqrt()
        return cls(evidence, seconds.nan_to_num(), ~seconds.isnan() & (target > behind), shown)

    def errors(self, delays: DelayCoefficients) -> tuple[Float[Tensor, "bus target"], Float[Tensor, "bus target"]]:
        """Each error over its spread, and the spread."""
        spread = delays.spread(self.evidence) * self.shown
        return (self.seconds - delays.drift(self.evidence).median()) / spread, spread

    def loss(self, delays: DelayCoefficients) -> Tensor:
        """Minus the log-likelihood, as if the errors were Laplace's with longer tails."""
        error, spread = self.errors(delays)
        size = (error.square() + _ROUNDING**2).sqrt()
        return _WORTH * ((spread.log() + _TAIL * (size / _TAIL).log1p()) * self.is_known).sum()


def learn_delays(
    cases: Sequence[Cases], route: Int[Tensor, " link"], folds: int, days: int, like: Tensor
) -> DelayCoefficients:
    """`route` is that of each link. The cases' courses have the table of links once for each fold."""
    plain = DelayCoefficients.plain(len(route), like)
    # One day cannot show how days differ. Its folds would even teach that a slow bus follows fast ones, since a slow
    # run raises the usual time that the other folds' runs are held against.
    is_learnt = like.new_tensor([days > 1 or term not in OF_TODAY for term in MEDIAN])
    spreads = _SPREADS | {"of_median": _SPREADS["of_median"] * is_learnt}
    shapes = {name: tuple(getattr(plain, name).shape) for name in _SPREADS}
    shapes |= {"links": (len(route), 3), "routes": (int(route[-1]) + 1, 3), "cells": tuple(plain.of_cells.shape)}

    def delays_of(effects: Effects, copies: int) -> DelayCoefficients:
        moved = {name: getattr(plain, name) + spread * effects[name] for name, spread in spreads.items()}
        logs = effects["links"] * like.new_tensor(_OF_LINK) + effects["routes"][route] * like.new_tensor(_OF_ROUTE)
        of_cells = effects["cells"] * like.new_tensor(_OF_CELL)
        return plain._replace(**moved, weights=logs.exp().repeat(copies, 1), of_cells=of_cells.repeat(copies, 1, 1))

    def losses(effects: Effects) -> Iterator[Tensor]:
        return (each.loss(delays_of(effects, folds)) for each in cases)

    effects = most_likely(shapes, losses, _ITERATIONS, like)
    errors = torch.cat([each.errors(delays_of(effects, folds))[0][each.is_known] for each in cases])
    trust = len(errors) / (len(errors) + _SHAPE_WORTH_CASES)
    shape = torch.lerp(plain.shape, shape_of(errors), trust) if trust else plain.shape
    return delays_of(effects, 1)._replace(shape=shape)


def shape_of(errors: Float[Tensor, " case"]) -> Float[Tensor, " score"]:
    """Their quantiles, as `DelayCoefficients.shape` has them."""
    levels = (1 + (errors.new_tensor(SCORES) / 2**0.5).erf()) / 2
    return (
        errors.sort().values[(levels * len(errors)).long().clamp(max=len(errors) - 1)].clamp(-_MOST_ERROR, _MOST_ERROR)
    )
