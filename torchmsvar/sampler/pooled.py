"""One regression for all the data, on which every regime's prior is centred.

Each value is regressed on the covariates, the previous step and the step's own earlier values. The
coefficients fall into groups, by the kinds of value that they link and by how far apart those lie.
Each group has a Gaussian prior, whose mean and variance maximise the marginal likelihood.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions.linalg import cholesky
from torchmsvar.sampler.missing import AT_ONCE, draw_missing
from torchmsvar.sampler.sequences import Sequences
from torchmsvar.sampler.switching import Chances

_ROUNDS = 8
_LEAST_NOISE = 1e-4  # Of a unit variance. It keeps constant and repeated columns factorisable.
PIECE_BYTES = 2**24


class Layout(NamedTuple):
    """What kind of thing each value and covariate is, and where it lies. A covariate at -1 lies nowhere."""

    value_kind: Int[Tensor, " dim"]
    value_place: Int[Tensor, " dim"]
    covariate_kind: Int[Tensor, " covariate"]
    covariate_place: Int[Tensor, " covariate"]

    @classmethod
    def plain(cls, dim: int, covariates: int) -> "Layout":
        """Values of one kind, in a line."""
        nowhere = torch.full((covariates,), -1)
        return cls(torch.zeros(dim, dtype=torch.long), torch.arange(dim), nowhere + 1, nowhere)


class _Groups(NamedTuple):
    """The prior of each group of coefficients, and the prior variance of its mean."""

    mean: Float[Tensor, " group"]
    variance: Float[Tensor, " group"]
    mean_variance: Float[Tensor, " group"]


class _Evidence(NamedTuple):
    """What some equations say about the groups. It adds up over equations."""

    deviation: Float[Tensor, " group"]
    determined: Float[Tensor, " group"]
    gradient: Float[Tensor, " group"]
    curvature: Float[Tensor, "group group"]


def fit_pooled(data: Sequences, layout: Layout) -> tuple[Float[Tensor, "dim width"], Float[Tensor, "1 hole"]]:
    """The whitened regression, and a draw of the missing values under it.

    Holes are handled by stochastic EM. An equation uses only the rows in which its own value is known.
    """
    width, dim = data.rows.shape[1], data.dim
    group = _group_of_coefficient(data, layout).to(data.rows.device)
    ones = data.rows.new_ones(int(group.max()) + 1)
    groups, noise = _Groups(0 * ones, 0.003 * ones, 0.01 * ones), data.rows.new_ones(dim)
    fills, regimes = data.rows.new_zeros(1, data.holes), torch.zeros_like(data.period)[None]
    holey, certain = data.missing.any(-1), Chances(ones[:1, None], ones[:1, None, None], ones[:1, None, None])
    turns = -(-int(data.missing.sum(-1).max()) // AT_ONCE)
    per_piece = max(1, PIECE_BYTES // (8 * width * max(width, int(holey.sum()))))
    for _ in range(_ROUNDS):
        rows = data.filled(fills)[0]
        whole_gram, partial = rows[~holey].T @ rows[~holey], rows[holey]
        fitted = []
        for equations in torch.arange(dim, device=rows.device).split(per_piece):
            end = width - dim + int(equations[-1]) + 1
            known = ~data.missing[holey][:, equations].T
            gram = whole_gram[:end, :end] + (partial[:, :end] * known[..., None]).mT @ partial[:, :end]
            fitted.append(_regress(gram, width - dim + equations, group[equations], groups, noise[equations]))
        slopes, noises, evidence = zip(*fitted, strict=True)
        noise = torch.cat(noises)
        pooled = torch.cat(slopes) / noise[:, None].sqrt()
        groups = _improve(groups, _Evidence(*(torch.stack(each).sum(0) for each in zip(*evidence, strict=True))))
        for turn in range(turns):
            fills, _ = draw_missing(fills, regimes, pooled[None, None], certain, data, turn)
    return pooled, fills


def _group_of_coefficient(data: Sequences, layout: Layout) -> Int[Tensor, "dim width"]:
    def columns(intercept: int, covariates: Tensor, lagged: Tensor, own: Tensor) -> Tensor:
        return torch.cat([torch.tensor([intercept]), covariates, lagged[: data.lag], own])

    kind = columns(0, 3 * layout.covariate_kind, 3 * layout.value_kind + 1, 3 * layout.value_kind + 2)
    place = columns(-1, layout.covariate_place, layout.value_place, layout.value_place)
    distance = place - layout.value_place[:, None]
    band = torch.bucketize(distance.abs(), torch.tensor([0, 1, 2, 4, 8, 16])) * distance.sign()
    # A regressor that lies nowhere is a group of its own for each kind of value.
    band = band.where(place >= 0, 100 + torch.arange(len(place)))
    keys = torch.stack(torch.broadcast_tensors(layout.value_kind[:, None], kind, band), -1)
    return keys.flatten(0, 1).unique(dim=0, return_inverse=True)[1].view(data.dim, -1)


def _regress(
    gram: Float[Tensor, "equation column column"],
    target: Int[Tensor, " equation"],
    group: Int[Tensor, "equation width"],
    groups: _Groups,
    noise: Float[Tensor, " equation"],
) -> tuple[Float[Tensor, "equation width"], Float[Tensor, " equation"], _Evidence]:
    """Ridge regressions of each `target` column on those before it, as weights that give the residual."""
    end, width = gram.shape[-1], group.shape[-1]
    group, column = group[:, :end], torch.arange(end, device=gram.device)
    earlier: Bool[Tensor, "equation column"] = column < target[:, None]
    variance = groups.variance[group]
    root = variance.sqrt() * earlier

    # In units of the prior's standard deviation, the posterior precision is I + information.
    information = gram * root[:, :, None] * (root / noise[:, None])[:, None, :]
    information.diagonal(dim1=-2, dim2=-1).add_(1)
    covariance = torch.cholesky_inverse(cholesky(information))
    residual = (column == target[:, None]).to(gram.dtype) - groups.mean[group] * earlier
    deviation = root * _times(covariance, root * _times(gram, residual) / noise[:, None])
    residual = residual - deviation
    determined = (1 - covariance.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
    squares = (residual * _times(gram, residual)).sum(-1)
    # Generalised cross-validation: the error to expect on new rows, not the smaller one on these.
    count = gram[:, 0, 0].clamp(min=1)
    noise = (squares / count / (1 - determined.sum(-1) / count).clamp(min=0.1).square()).clamp(min=_LEAST_NOISE)

    member = (group[..., None] == torch.arange(len(groups.mean), device=gram.device)) * earlier[..., None].to(
        gram.dtype
    )
    scaled = member / variance.sqrt()[..., None]
    totals = torch.stack([deviation.square(), determined, deviation / variance]).flatten(1) @ member.flatten(0, 1)
    curvature = scaled.flatten(0, 1).T @ (scaled - covariance @ scaled).flatten(0, 1)
    return torch.nn.functional.pad(residual, (0, width - end)), noise, _Evidence._make([*totals, curvature])


def _improve(groups: _Groups, evidence: _Evidence) -> _Groups:
    """A Newton step for the means, and MacKay's fixed-point step, damped, for the variances."""
    covariance = torch.cholesky_inverse(cholesky(evidence.curvature + (1 / groups.mean_variance).diag()))
    mean = groups.mean + covariance @ (evidence.gradient - groups.mean / groups.mean_variance)
    variance = (evidence.deviation + 0.1 * groups.variance) / (evidence.determined + 0.1)
    return _Groups(mean, variance.clamp(1e-5, 1), (mean.square() + covariance.diagonal()).clamp(min=1e-6))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]
