"""Fitting a network's delay coefficients, to the errors of baselines that were fitted without the runs' own days."""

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

# Prior standard deviations about the default coefficients. Most constants here were tried on validation days.
_SPREADS = {"of_median": 0.12, "of_spread": 0.3, "fading": 0.5}
_OF_LINK = (1.0, 0.7, 0.5)  # In the logs of a link's three weights.
_OF_ROUTE = (0.4, 0.4, 0.25)
_OF_CELL = (10.0, 0.4)  # Seconds, and a log.
_CASE_WEIGHT = 0.1  # Cases are not independent: a run's share most of their road, and a day's runs their weather.
_SHAPE_WORTH_CASES = 5000.0
_TAIL = 8.0  # Up to about so many spreads an error counts by its size, which makes the fit a median. Then, less.
_MOST_ERROR = 15.0  # Spreads. Beyond are breakdowns and wrong matches, of which one sample would sway a mean.
_ROUNDING = 0.2  # How far the absolute error's corner at zero is smoothed, in spreads.

_BUSES, _TARGETS = 25_000, 6  # For each batch of runs, to bound the time of a fit.
_MOMENT_SECONDS, _MOMENTS = 600.0, 180
_STEADYING_SECONDS = 3.0
_ITERATIONS = 40


class Cases(NamedTuple):
    """Training cases: fixes of past runs, and how long their buses then took to reach some stops."""

    covariates: PaceCovariates
    seconds: Float[Tensor, "bus target"]
    is_known: Bool[Tensor, "bus target"]
    visible_share: Float[Tensor, "bus target"]
    """The share of the real spread that shows in a time that is interpolated between two fixes."""

    @classmethod
    def of(cls, baseline: TripBaseline) -> "Cases":
        """Sample fixes at random. Each one's targets are the next stop, and others log-uniform in stops ahead."""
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
        today = SameDayDelays.of(baseline, crossings, buses, moments, moment)
        covariates = PaceCovariates.of(baseline, today, buses, target)
        seconds = crossings.time[buses.run[:, None], target] - buses.time[:, None]
        unseen = crossings.unseen[buses.run[:, None], target].nan_to_num()
        visible_share = (1 - unseen / (covariates.usual + _STEADYING_SECONDS)).clamp(0.05, 1).sqrt()
        return cls(covariates, seconds.nan_to_num(), ~seconds.isnan() & (target > behind), visible_share)

    def errors(self, delays: DelayCoefficients) -> tuple[Float[Tensor, "bus target"], Float[Tensor, "bus target"]]:
        """Return each case's error in units of its spread, and that spread in seconds."""
        spread = delays.spread(self.covariates) * self.visible_share
        return (self.seconds - delays.drift(self.covariates).median()) / spread, spread

    def loss(self, delays: DelayCoefficients) -> Tensor:
        """Return the negative log-likelihood, as if the errors were Laplace with longer tails."""
        error, spread = self.errors(delays)
        size = (error.square() + _ROUNDING**2).sqrt()
        return _CASE_WEIGHT * ((spread.log() + _TAIL * (size / _TAIL).log1p()) * self.is_known).sum()


def learn_delays(
    cases: Sequence[Cases], route: Int[Tensor, " link"], folds: int, days: int, like: Tensor
) -> DelayCoefficients:
    """Fit the delay coefficients. `route` is each link's route. The cases' tables repeat the links for each fold."""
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
    """Return the quantiles of some standardised errors at each of `SCORES`, for `DelayCoefficients.shape`."""
    levels = (1 + (errors.new_tensor(SCORES) / 2**0.5).erf()) / 2
    ranks = (levels * len(errors)).long().clamp(max=len(errors) - 1)
    return errors.sort().values[ranks].clamp(-_MOST_ERROR, _MOST_ERROR)
