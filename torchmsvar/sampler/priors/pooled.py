"""One regression for all the data, on which every regime's prior is centred.

Each value is regressed on the covariates, the earlier steps and the step's own earlier values. The
coefficients fall into groups, by the kinds of value that they link and by how far apart those lie.
Each group has a Gaussian prior, whose mean and variance maximise the marginal likelihood.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.distributions.linalg import add_up, cholesky
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import Sequences

_NEAREST = 256  # The most regressors along the line in one equation, whose cost is cubic in their number.
_LEAST_NOISE = 1e-4  # Of a unit variance. It keeps constant and repeated columns factorisable.
PIECE_BYTES = 2**22


class _Equations(NamedTuple):
    """For each value: its own column and then others, which of those it is regressed on, and their groups."""

    columns: Int[Tensor, "dim column"]
    used: Bool[Tensor, "dim column"]
    group: Int[Tensor, "dim column"]


class _Groups(NamedTuple):
    """For one kind of value: the prior of each group of coefficients, and the prior variance of its mean."""

    mean: Float[Tensor, " group"]
    variance: Float[Tensor, " group"]
    mean_variance: Float[Tensor, " group"]


class _Evidence(NamedTuple):
    """What some equations say about the groups. It adds up over equations."""

    deviation: Float[Tensor, " group"]
    determined: Float[Tensor, " group"]
    gradient: Float[Tensor, " group"]
    curvature: Float[Tensor, "group group"]


class PooledRegression:
    """The regression and its groups' priors. An equation uses only the rows in which its own value is known."""

    def __init__(self, data: Sequences, layout: Layout) -> None:
        device, self._missing = data.rows.device, data.missing
        self._equations = _Equations(*(field.to(device) for field in _equations(data, layout)))
        self._kinds = [(layout.value_kind == kind).nonzero()[:, 0].to(device) for kind in layout.value_kind.unique()]
        ones = data.rows.new_ones(int(self._equations.group.max()) + 1)
        self._priors = [_Groups(0 * ones, 0.003 * ones, 0.01 * ones)] * len(self._kinds)
        self._noise = data.rows.new_ones(data.dim)

    def improve(self, rows: Float[Tensor, "row width"]) -> Float[Tensor, "dim width"]:
        """Fit the whitened regression under the groups' priors, and then move those toward the evidence."""
        holey, size, noise = self._missing.any(-1), self._equations.columns.shape[1], self._noise
        per_piece = max(1, PIECE_BYTES // (8 * size * max(size, int(holey.sum()))))
        whole_gram, partial = rows[~holey].T @ rows[~holey], rows[holey].T.contiguous()
        pooled = rows.new_zeros(len(noise), rows.shape[1])
        for kind, values in enumerate(self._kinds):
            evidence = []
            for some in values.split(per_piece):
                needed = 1 + int(self._equations.used[some].sum(1).max())  # The unused columns come last.
                columns, used, group = (field[some, :needed] for field in self._equations)
                known = partial[columns] * ~self._missing[holey].T[some, None]
                gram = whole_gram[columns].gather(2, columns[:, None].expand(-1, needed, -1)).baddbmm_(known, known.mT)
                slopes, noise[some], found = _regress(gram, used, group, self._priors[kind], noise[some])
                pooled[some[:, None], columns] = slopes / noise[some, None].sqrt()
                evidence.append(found)
            self._priors[kind] = _improve(self._priors[kind], _Evidence._make(map(sum, zip(*evidence, strict=True))))
        return pooled


def _equations(data: Sequences, layout: Layout) -> _Equations:
    roles, intercept = data.lags + 2, torch.tensor([0])
    steps = roles * layout.value_kind + torch.arange(1, roles)[:, None]
    kind = torch.cat([intercept, roles * layout.covariate_kind, steps.flatten()])
    place = torch.cat([intercept - 1, layout.covariate_place, layout.value_place.repeat(roles - 1)])
    distance = place - layout.value_place[:, None]
    band = torch.bucketize(distance.abs(), torch.tensor([0, 1, 2, 4, 8, 16])) * distance.sign()
    # A regressor that lies nowhere is a group of its own.
    band = band.where(place >= 0, 100 + torch.arange(len(place)))
    keys = torch.stack(torch.broadcast_tensors(kind, band), -1)
    group = keys.flatten(0, 1).unique(dim=0, return_inverse=True)[1].view(data.dim, -1)

    offset = torch.arange(len(place)) - torch.arange(len(place))[-data.dim :, None]
    rank = (distance.abs() * (place >= 0)).masked_fill(offset == 0, -1).masked_fill(offset > 0, len(place))
    nearest = rank.argsort(stable=True)[:, : 1 + int((place < 0).sum()) + _NEAREST]
    return _Equations(nearest, offset.gather(1, nearest) < 0, group.gather(1, nearest))


def _regress(
    gram: Float[Tensor, "equation column column"],
    used: Bool[Tensor, "equation column"],
    group: Int[Tensor, "equation column"],
    groups: _Groups,
    noise: Float[Tensor, " equation"],
) -> tuple[Float[Tensor, "equation column"], Float[Tensor, " equation"], _Evidence]:
    """Ridge regressions of the first column on the `used` ones, as weights that give the residual."""
    variance, count = groups.variance[group], len(groups.mean)
    root = variance.sqrt() * used

    # In units of the prior's standard deviation, the posterior precision is I + information.
    information = (gram * root[:, :, None]).mul_((root / noise[:, None])[:, None, :])
    information.diagonal(dim1=-2, dim2=-1).add_(1)
    covariance = torch.cholesky_inverse(cholesky(information))
    residual = -groups.mean[group] * used
    residual[:, 0] = 1
    deviation = root * _times(covariance, root * _times(gram, residual) / noise[:, None])
    residual = residual - deviation
    determined = (1 - covariance.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
    squares = (residual * _times(gram, residual)).sum(-1)
    # Generalised cross-validation: the error to expect on new rows, not the smaller one on these.
    rows = gram[:, 1, 1].clamp(min=1)  # The intercept comes next.
    noise = (squares / rows / (1 - determined.sum(-1) / rows).clamp(min=0.1).square()).clamp(min=_LEAST_NOISE)

    totals = add_up(torch.stack([deviation.square(), determined, deviation / variance], -1), group, count).sum(0).T
    # An unused column has its prior's variance, and so adds nothing.
    explained = covariance.neg_()
    explained.diagonal(dim1=-2, dim2=-1).add_(1)
    curvature = add_up(add_up(explained.mT, group, count).mT.contiguous(), group, count).sum(0)
    curvature /= groups.variance.outer(groups.variance).sqrt()
    return residual, noise, _Evidence._make([*totals, curvature])


def _improve(groups: _Groups, evidence: _Evidence) -> _Groups:
    """A Newton step for the means, and MacKay's fixed-point step, damped, for the variances."""
    covariance = torch.cholesky_inverse(cholesky(evidence.curvature + (1 / groups.mean_variance).diag()))
    mean = groups.mean + covariance @ (evidence.gradient - groups.mean / groups.mean_variance)
    variance = (evidence.deviation + 0.1 * groups.variance) / (evidence.determined + 0.1)
    return _Groups(mean, variance.clamp(1e-5, 1), (mean.square() + covariance.diagonal()).clamp(min=1e-6))


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]
