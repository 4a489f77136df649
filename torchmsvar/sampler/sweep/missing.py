"""The step for missing values.

A value stands in its own row and, as a lag, in the next ones, and each makes its log density quadratic.
A step that is conditioned on has no row of its own, and a standard normal prior instead.

Values drawn under one regime fit it so well that they would hold the row there. So each incomplete
row is first offered another regime, by a Metropolis step in which the holes are integrated out.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.devices.noise import standard_normal
from torchmsvar.distributions import hmm
from torchmsvar.distributions.linalg import cholesky, log_diagonal
from torchmsvar.sampler.data.sequences import IncompleteSteps, Sequences
from torchmsvar.sampler.sweep.active_set import ActiveSet
from torchmsvar.sampler.sweep.blocks import own_products
from torchmsvar.sampler.sweep.metropolis import accept
from torchmsvar.sampler.sweep.switching import SwitchingParameters
from torchmsvar.sampler.sweep.tails import Tails

AT_ONCE = 16
"""A step's holes are drawn jointly up to this many. More take turns, since the cost is cubic in their number."""


class _Role(NamedTuple):
    """How each regime's residual depends on a step, as a row's own values or as its lag."""

    emission: Float[Tensor, "chain state dim width"]
    to_gradient: Float[Tensor, "chain state dim dim"]
    """Takes a row's whitened residual to the gradient of half its square."""
    curvature: Float[Tensor, "chain state dim dim"]

    @classmethod
    def of(cls, emission: Tensor, columns: slice, wide: torch.dtype) -> "_Role":
        part = emission[..., columns].to(wide)
        return cls(emission, emission[..., columns].mT, part.mT @ part)


class _Quadratic(NamedTuple):
    """Minus the log density of some holes, about their current values."""

    value: Float[Tensor, "chain incomplete"]
    gradient: Float[Tensor, "chain incomplete slot"]
    precision: Float[Tensor, "chain incomplete slot slot"]

    def weighed(self, tails: Tails | None, row: Int[Tensor, " incomplete"]) -> "_Quadratic":
        """Under Student-t errors, a row's terms are multiplied by its precision."""
        if tails is None:
            return self
        weight = tails.precision[:, row]
        return _Quadratic(
            self.value * weight, self.gradient * weight[..., None], self.precision * weight[..., None, None]
        )


class _HoleConditional(NamedTuple):
    """The holes' Gaussian, and the log density with them integrated out."""

    tril: Float[Tensor, "chain incomplete slot slot"]
    white_gradient: Float[Tensor, "chain incomplete slot 1"]
    log_marginal: Float[Tensor, "chain incomplete"]

    @classmethod
    def of(cls, own: _Quadratic, others: _Quadratic) -> "_HoleConditional":
        tril = cholesky(own.precision + others.precision)
        white = torch.linalg.solve_triangular(tril, (own.gradient + others.gradient)[..., None], upper=False)
        return cls(tril, white, white.square().sum((-2, -1)) / 2 - log_diagonal(tril).sum(-1) - own.value)

    def where(self, chosen: Bool[Tensor, "chain incomplete"], other: "_HoleConditional") -> "_HoleConditional":
        return _HoleConditional(
            self.tril.where(chosen[..., None, None], other.tril),
            self.white_gradient.where(chosen[..., None, None], other.white_gradient),
            self.log_marginal.where(chosen, other.log_marginal),
        )


def draw_missing(
    fills: Float[Tensor, "chain hole"],
    regimes: Int[Tensor, "chain row"],
    emission: Float[Tensor, "chain state dim width"],
    switching: SwitchingParameters,
    data: Sequences,
    active: ActiveSet,
    turn: Tensor | int,
    tails: Tails | None = None,
) -> tuple[Float[Tensor, "chain hole"], Int[Tensor, "chain row"]]:
    """Draw the holes and regimes of every second step, or with more lags every third and so on, given the others."""
    if not data.holes:
        return fills, regimes
    dim, wide = data.dim, switching.initial.dtype
    as_own = _Role.of(emission, slice(-dim, None), wide)
    lag_starts = range(-dim * (data.lags + 1), -dim, dim)
    as_lags = [_Role.of(emission, slice(start, start + dim), wide) for start in lag_starts]
    log_scale = log_diagonal(emission[..., -dim:]).sum(-1)
    for steps in data.incomplete:
        rows = data.filled(fills)
        dims, holes, used = _this_turn(steps, turn)
        row, is_modelled = steps.rows[0], steps.present[0]
        current = fills[:, holes]

        # The rows in which the step is a lag, and the prior of a step that has no row. Spare slots are standard.
        has_prior = ~is_modelled[:, None]
        others = _Quadratic(current[..., 0], current * has_prior, (has_prior | ~used).to(wide).diag_embed())
        for as_lag, later, present in zip(as_lags, steps.rows[1:], steps.present[1:, :, None], strict=False):
            lag = _quadratic(as_lag, rows.index_select(1, later), regimes[:, later], dims, used & present)
            lag = lag.weighed(tails, later)
            others = _Quadratic(lag.value, others.gradient + lag.gradient, others.precision + lag.precision)

        # The step's own row, in its regime and then in one that is offered.
        own_rows = rows.index_select(1, row)
        regime = regimes.index_select(1, row)
        own = _quadratic(as_own, own_rows, regime, dims, used & ~has_prior)
        given = _HoleConditional.of(own.weighed(tails, row), others)
        if emission.shape[1] > 1:
            offer = hmm.sample_categorical(switching.between_neighbours(regimes, row[None], data))
            own = _quadratic(as_own, own_rows, offer, dims, used & ~has_prior)
            offered = _HoleConditional.of(own.weighed(tails, row), others)
            constant = log_scale[:, None].expand(-1, len(row), -1)
            if tails:
                constant = constant + tails.log_prior()[:, row]
            gain = (constant.gather(2, offer[..., None]) - constant.gather(2, regime[..., None]))[..., 0]
            taken = accept(offered.log_marginal - given.log_marginal + gain) & is_modelled
            taken &= active.admits(regimes, _write(regimes, row, is_modelled, offer.where(taken, regime)))
            given = offered.where(taken, given)
            regimes = _write(regimes, row, is_modelled, offer.where(taken, regime))

        white = standard_normal(current.shape, fills)[..., None] - given.white_gradient
        drawn = current + torch.linalg.solve_triangular(given.tril.mT, white, upper=True)[..., 0].to(fills.dtype)
        fills = _write(fills, holes.flatten(), used.flatten(), drawn.flatten(1))
    return fills, regimes


def _this_turn(
    steps: IncompleteSteps, turn: Tensor | int
) -> tuple[Int[Tensor, "incomplete slot"], Int[Tensor, "incomplete slot"], Bool[Tensor, "incomplete slot"]]:
    """Which values are drawn, which holes they are, and which slots are in use."""
    slot = torch.arange(min(AT_ONCE, steps.dims.shape[1]), device=steps.dims.device)
    chosen = (slot + turn * len(slot)) % steps.holes[:, None]
    return steps.dims.gather(1, chosen), steps.first_hole[:, None] + chosen, slot < steps.holes[:, None]


def _quadratic(
    role: _Role,
    rows: Float[Tensor, "chain incomplete width"],
    regime: Int[Tensor, "chain incomplete"],
    dims: Int[Tensor, "incomplete slot"],
    counted: Bool[Tensor, "incomplete slot"],
) -> _Quadratic:
    chains, _, dim, _ = role.curvature.shape
    white = own_products(role.emission, rows, regime)
    to_gradient = own_products(role.to_gradient, white, regime)
    pairs = (dims[:, :, None] * dim + dims[:, None, :]).flatten(1)
    entries = role.curvature.flatten(1).gather(1, (regime[..., None] * dim**2 + pairs).flatten(1))
    precision = entries.view(chains, *dims.shape, -1).mul_(counted[:, :, None] & counted[:, None, :])
    gradient = to_gradient.gather(2, dims.expand(chains, -1, -1)) * counted
    return _Quadratic(white.square().sum(-1) / 2, gradient.to(precision.dtype), precision)


def _write(table: Tensor, index: Int[Tensor, " entry"], real: Bool[Tensor, " entry"], values: Tensor) -> Tensor:
    """A copy with some columns replaced. Entries that are not real go to a spare column, which is cut off."""
    return pad(table, (0, 1)).index_copy_(1, index.where(real, table.shape[1]), values)[:, :-1]
