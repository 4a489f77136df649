"""Joint samples of partly seen steps under one regime, where they are Gaussian but for the lower bounds.

A step's whitened residual is linear in its own values and in those of the step before, so the unseen values have a
block-tridiagonal precision. A pass from the last step to the first integrates each out in turn, which is how a
follower informs its leaders. A pass forward then draws each step given the one before.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.conditioning.evidence import Drawn, Observations, Outline
from torchmsvar.conditioning.padding import Padding
from torchmsvar.conditioning.tails import log_survival, normal_above
from torchmsvar.devices.noise import as_uniform
from torchmsvar.devices.tensors import rows_of, send
from torchmsvar.distributions.linalg import cholesky, invert_tril
from torchmsvar.distributions.mniw import unwhiten, whiten
from torchmsvar.distributions.resampling import systematic_resample
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.sampler.posterior.stored import Stored

_GROUPS = 3
_NO_BOUND = -1e6  # Standard deviations.


class Gaussian(NamedTuple):
    """A regression with its parameters integrated out, to the mean and covariance that this gives a new step.

    With regressors x, the covariance is the posterior mean's times 1 + x' coef_covariance x.
    """

    emission: Float[Tensor, "route dim width"]
    """The posterior mean, whitened."""
    coef_covariance: Float[Tensor, "route regressor regressor"]
    wide: torch.dtype
    """The dtype of factorisations."""

    @classmethod
    def of(cls, posterior: Posterior, padding: Padding, wide: torch.dtype) -> "Gaussian":
        """From a posterior of one regime, as a stack of one route."""
        stored = Stored.of(posterior)
        if stored.closed_form:
            moments = stored.closed_form.moments(stored.dim, wide)
        else:
            moments = _moments_of_draws(stored.emission.flatten(0, 2).to(wide))
        emission, coef_covariance = (each.to(stored.loc) for each in moments)
        wider = padding.emission(emission)
        own = padding.regressors(len(emission), len(coef_covariance)).to(coef_covariance.device)
        count = wider.shape[-1] - padding.dim
        return cls(
            wider[None],
            coef_covariance.new_zeros(count, count).index_put_((own[:, None], own), coef_covariance)[None],
            wide,
        )


def _moments_of_draws(
    draws: Float[Tensor, "draw dim width"],
) -> tuple[Float[Tensor, "dim width"], Float[Tensor, "regressor regressor"]]:
    coef, scale_tril = unwhiten(draws)
    emission = whiten(coef.mean(0), (scale_tril @ scale_tril.mT).mean(0))
    deviations = (emission[:, -len(emission) :] @ (coef - coef.mean(0))).flatten(0, 1)
    return emission, deviations.T @ deviations / len(deviations)


class _Conditional(NamedTuple):
    """A step's last values, given all that is seen and the step before: `colour @ (noise - offset - lag @ before)`."""

    colour: Float[Tensor, "batch rest rest"]
    """Zero in the rows and columns of the values that are seen."""
    offset: Float[Tensor, "batch rest 1"]
    lag: Float[Tensor, "batch rest earlier_rest"] | None


def sample_gaussian(
    law: Gaussian, evidence: Observations, outline: Outline, noise: Float[Tensor, "run dim sample"]
) -> Drawn:
    """Sample all that is unseen. `noise` is standard normals for `Outline.runs`, and becomes the samples."""
    batch, steps, _ = evidence.values.shape
    by_step = noise.split(outline.is_run.sum(axis=0).tolist())
    effective = []
    for some in _alike(outline):
        own_law = (
            law
            if len(law.emission) == 1
            else law._replace(emission=law.emission[some], coef_covariance=law.coef_covariance[some])
        )
        length = outline.lengths[some.start]
        own = Outline(outline.is_seen[some, :length], outline.bound[some, :length], outline.lengths[some])
        values, lower, covariates, period = (field[some, :length] for field in evidence[:-1])
        own_evidence = Observations(values, lower, covariates, period, evidence.previous[some])
        effective.append(_sample(own_law, own_evidence, own, [values[some] for values in by_step[:length]]))
    return Drawn(noise, noise.new_ones(batch, steps, 1), torch.cat(effective))


def _alike(outline: Outline) -> list[slice]:
    """The sequences of several steps, and then those of one by how much is unseen, which the cost is the cube of."""
    share_seen = _GROUPS * outline.first_unseen[:, 0] // outline.is_seen.shape[-1]
    group = np.maximum.accumulate(np.where(outline.lengths > 1, -1, share_seen))
    bounds = [0, *(1 + np.flatnonzero(np.diff(group))).tolist(), len(group)]
    return list(map(slice, bounds, bounds[1:]))


def _sample(
    law: Gaussian, evidence: Observations, outline: Outline, by_step: Sequence[Float[Tensor, "_batch dim sample"]]
) -> Float[Tensor, " batch"]:
    """Turn each step's noise into its samples, and give what they are worth."""
    noise = by_step[0]
    batch, dim, samples = noise.shape
    is_run = outline.is_run
    counts = is_run.sum(axis=0).tolist()
    firsts = outline.first_unseen.min(axis=0, where=is_run, initial=dim - 1).tolist()
    conditionals = _integrate_back(law, evidence, counts, firsts)

    edges = []
    is_bounded = (outline.bound >= 0) & is_run
    bounded = send((outline.bound - firsts).clip(0), noise)
    lower = evidence.lower.nansum(-1, keepdim=True)[..., None].where(
        send(is_bounded, noise)[..., None, None], _NO_BOUND
    )
    before = noise[:, :0]
    for step, (colour, offset, lag) in enumerate(conditionals):
        count, first = counts[step], firsts[step]
        own = by_step[step][:, first:]
        shift = offset if lag is None else torch.baddbmm(offset, lag, before[:count])
        if is_bounded[:, step].any():
            loading = rows_of(colour, bounded[:count, step, None])
            edge = _raise_to_bounds(own, shift, loading, lower[:count, step])
            edges += [edge] if step else []  # A first step's bound weighs all samples alike.
        before = own.copy_(colour @ own.sub_(shift))

    if not edges:
        return noise.new_full((batch,), samples)
    log_weight = noise.new_zeros(batch, samples)
    for log_chance in log_survival(torch.cat(edges)).split([len(edge) for edge in edges]):
        log_weight[: len(log_chance)] += log_chance
    return _resample(by_step, log_weight)


def _integrate_back(law: Gaussian, evidence: Observations, counts: list[int], firsts: list[int]) -> list[_Conditional]:
    """At each step, the first `counts` sequences have unseen values from `firsts` on."""
    dim = evidence.values.shape[-1]
    rows = evidence.rows(evidence.values)
    regressors = rows[..., :-dim]
    weight = (1 + (regressors @ law.coef_covariance * regressors).sum(-1)).reciprocal()
    # The residual's slopes in the step before and in its own values. Half its square has these derivatives.
    slopes = law.emission[..., -2 * dim :]
    gradients = (rows @ law.emission.mT @ slopes * weight[..., None])[..., None].to(law.wide)
    weight = weight.to(law.wide)
    least = min(firsts)
    own_slopes = slopes[..., least:, dim + least :].to(law.wide)
    own_curvature = own_slopes.mT @ own_slopes
    followers = slopes[: counts[1] if len(counts) > 1 else 0].to(law.wide)
    lag_curvature = followers.mT @ followers[..., :dim]
    is_free = evidence.values.isnan().to(law.wide)[..., None]

    conditionals = []
    later_curvature = later_gradient = None
    for step in reversed(range(len(counts))):
        count, first = counts[step], firsts[step]
        own_weight = weight[:count, step, None, None]
        free = is_free[:count, step, first:]
        curvature = own_weight * own_curvature[:count, first - least :, first - least :]
        gradient = gradients[:count, step, dim + first :]
        if later_curvature is not None and later_gradient is not None:
            curvature[: len(later_curvature)] += later_curvature
            gradient[: len(later_gradient)] += later_gradient
        # A value that is seen is given a precision of one and no ties to the others, and is then left out.
        curvature.mul_(free).mul_(free.mT).diagonal(dim1=-2, dim2=-1).add_(1 - free[..., 0])
        root = invert_tril(cholesky(curvature)) * free
        offset = root @ gradient
        lag = None
        if step:
            earlier = slice(firsts[step - 1], dim)
            lag = root @ (own_weight * lag_curvature[:count, dim + first :, earlier])
            later_curvature = (own_weight * lag_curvature[:count, earlier, earlier]).baddbmm_(lag.mT, lag, alpha=-1)
            later_gradient = gradients[:count, step, earlier].baddbmm(lag.mT, offset, alpha=-1)
            lag = lag.to(rows.dtype)
        conditionals.append(_Conditional(root.mT.to(rows.dtype), offset.to(rows.dtype), lag))
    return conditionals[::-1]


def _raise_to_bounds(
    noise: Float[Tensor, "batch rest sample"],
    offset: Float[Tensor, "batch rest #sample"],
    loading: Float[Tensor, "batch 1 rest"],
    lower: Float[Tensor, "batch 1 1"],
) -> Float[Tensor, "batch #sample"]:
    """Change the noise, in place, so that `loading @ (noise - offset)` is at the same quantile above its bound.

    Gives the bound in standard deviations above the mean, given the step before.
    """
    deviation = torch.linalg.vector_norm(loading, dim=-1, keepdim=True).clamp_(min=1e-6)
    direction = loading / deviation
    score = direction @ noise
    edge = torch.baddbmm(lower / deviation, direction, offset)
    noise.addcmul_(direction.mT, normal_above(edge, as_uniform(-score)).sub_(score))
    return edge[:, 0]


def _resample(
    by_step: Sequence[Float[Tensor, "_batch dim sample"]], log_weight: Float[Tensor, "batch sample"]
) -> Float[Tensor, " batch"]:
    """Weigh the leaders' samples by their followers' bounds, in place, and give what the samples are then worth.

    The weights are nearly even, so most samples are kept once.
    """
    samples = log_weight.shape[1]
    several = len(by_step[1])
    kept = systematic_resample(log_weight[:several].softmax(-1), 0.5, samples)
    for values in by_step:
        own = values[:several]
        own.copy_(own.gather(2, kept[: len(own), None].expand_as(own)))
    repeats = torch.ones_like(log_weight)
    repeats[:several].zero_().scatter_add_(1, kept, torch.ones_like(log_weight[:several]))
    return samples**2 / repeats.square_().sum(1)
