"""Given a path of regimes the holes are jointly Gaussian. This is their Kalman filter, in information form.

A particle keeps a Gaussian over the holes of the last few steps, in slots. Each row multiplies it by the row's density,
and then the earliest step's holes are integrated out. Known values take no slots, so they cost nothing.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.devices.kernels import take
from torchmsvar.distributions.linalg import add_up, cholesky, log_diagonal
from torchmsvar.distributions.prediction.observed import Observed

# In roundings of the diagonal. An empty regime's draw may be explosive, and then leaves a long hole so little
# precision that rounding could make it negative.
_JITTER = 64


class WhitenedGaussian(NamedTuple):
    """The distribution of x for which `tril.mT @ x - white` is standard normal."""

    tril: Float[Tensor, "sequence draw particle slot slot"]
    white: Float[Tensor, "sequence draw particle slot 1"]

    @classmethod
    def at_start(cls, observed: Observed, draws: int, particles: int) -> "WhitenedGaussian":
        """The steps that are conditioned on have standard normal holes, as in training."""
        slots = sum(observed.sizes.slots[: observed.lags])
        white = observed.values.new_zeros(len(observed.values), draws, particles, slots, 1)
        return cls(torch.ones_like(white[..., 0]).diag_embed(), white)

    def without_first(self, slots: int) -> "WhitenedGaussian":
        """The marginal of the later slots."""
        return WhitenedGaussian(self.tril[..., slots:, slots:], self.white[..., slots:, :])

    def of_particles(self, index: Int[Tensor, "sequence draw chosen"]) -> "WhitenedGaussian":
        """Those of some particles."""
        return WhitenedGaussian._make(pick(each, index) for each in self)

    def log_volume(self) -> Float[Tensor, "sequence draw particle"]:
        """The log of the integral of exp(x' tril white - |tril' x|² / 2), less a constant for each slot."""
        return self.white.square().sum((-2, -1)) / 2 - log_diagonal(self.tril).sum(-1)


class StepQuadratic(NamedTuple):
    """One step's squared whitened residual, as a quadratic in its row's holes. It is zero where it does not count."""

    distance: Float[Tensor, "sequence draw option"]
    """With the holes at zero."""
    gradient: Float[Tensor, "sequence draw option slot 1"]
    curvature: Float[Tensor, "sequence draw option slot slot"]
    log_constant: Float[Tensor, "sequence draw option"]

    @classmethod
    def of(cls, emission: Float[Tensor, "draw state dim width"], observed: Observed, step: int) -> "StepQuadratic":
        """With each regime as an option."""
        dim = emission.shape[-2]
        counted = ~observed.is_ahead[:, step, None]
        columns, is_used = observed.slot_columns(step)
        white = torch.einsum("sw,dkiw->sdki", observed.row(step, observed.values) * counted, emission)
        effect = (emission[..., columns] * (is_used & counted)).movedim(-2, 0)
        known = dim - observed.holes[:, step, None, None].to(white.dtype)
        log_constant = log_diagonal(emission[..., -dim:]).sum(-1) - known / 2 * math.log(2 * math.pi)
        gradient = effect.mT @ white[..., None]
        return cls(white.square().sum(-1), gradient, effect.mT @ effect, log_constant * counted[..., None])

    def in_regimes(self, regime: Int[Tensor, "sequence draw particle"]) -> "StepQuadratic":
        """With each particle as an option."""
        return StepQuadratic._make(pick(each, regime) for each in self)


def condition(
    before: WhitenedGaussian,
    row: StepQuadratic,
    precision: Float[Tensor, "sequence draw particle"],
    observed: Observed,
    step: int,
) -> tuple[WhitenedGaussian, Float[Tensor, "sequence draw particle"]]:
    """The Gaussian over all the row's holes, and the log density of the step's known values.

    `precision` is that of a Student-t error, or one.
    """
    dim, new = observed.values.shape[2], observed.sizes.slots[step]
    of_precision = dim * precision.log() * ~observed.is_ahead[:, step, None, None] - precision * row.distance
    log_density = row.log_constant + of_precision / 2
    if not row.gradient.shape[-2]:
        return before, log_density
    # A slot that holds no hole is a standard normal, on which nothing depends.
    is_spare = pad(~observed.slots_of(step)[1], (before.white.shape[-2], 0))[:, None, None]
    weight = precision[..., None, None]
    joint = pad(before.tril @ before.tril.mT, (0, new, 0, new)).addcmul_(weight, row.curvature)
    joint.diagonal(dim1=-2, dim2=-1).add_(is_spare).mul_(1 + _JITTER * torch.finfo(joint.dtype).eps)
    information = pad(before.tril @ before.white, (0, 0, 0, new)) - weight * row.gradient
    tril = cholesky(joint)
    after = WhitenedGaussian(tril, torch.linalg.solve_triangular(tril, information, upper=False))
    return after, log_density + after.log_volume() - before.log_volume()


def pick(options: Float[Tensor, "#sequence draw option *rest"], index: Int[Tensor, "sequence draw chosen"]) -> Tensor:
    """For each sequence and draw, some of its options."""
    sequences, draws, count, *rest = options.shape
    if not math.prod(rest):
        return options.new_empty(*index.shape, *rest)
    first = torch.arange(0, sequences * draws * count, count, device=index.device).view(sequences, draws, 1)
    return take(options.flatten(0, 2), first + index)


def total_by(
    mass: Float[Tensor, "sequence draw particle"], group: Int[Tensor, "sequence draw particle"], groups: int
) -> Float[Tensor, "sequence draw group"]:
    """For each sequence and draw, the sum over each group's particles."""
    return add_up(mass.flatten(0, 1)[..., None], group.flatten(0, 1), groups).view(*mass.shape[:2], groups)
