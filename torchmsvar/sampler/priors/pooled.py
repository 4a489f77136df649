"""A point estimate of the common regression, by empirical Bayes.

Each group of coefficients has a Gaussian prior, whose mean and variance are raised toward the greatest marginal
likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.devices.kernels import take
from torchmsvar.distributions.linalg import add_up, cholesky, invert_tril
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.groups import PRIOR_DEVIATION, WEAK_VARIANCE, Equations, PriorGroups

_DUAL_BELOW = 0.75  # With fewer rows than this to a column, it is quicker to solve for the rows.
_LEAST_EQUATIONS = 8  # Of a kind, in a round that takes only some.
PIECE_BYTES = 2**22


class _Priors(NamedTuple):
    """For one kind of value: the prior of each group of coefficients, and the prior variance of its mean."""

    mean: Float[Tensor, " group"]
    variance: Float[Tensor, " group"]
    mean_variance: Float[Tensor, " group"]

    def of(self, equations: Equations) -> tuple[Float[Tensor, "equation column"], Float[Tensor, "equation column"]]:
        """The weights that give each equation's residual at the prior's mean, and their standard deviations."""
        _, used, group = equations
        start = -self.mean[group] * used
        start[:, 0] = 1
        return start, self.variance[group].sqrt() * used


class _GroupEvidence(NamedTuple):
    """What some equations say about the groups. It adds up over equations."""

    deviation: Float[Tensor, " group"]
    determined: Float[Tensor, " group"]
    gradient: Float[Tensor, " group"]
    curvature: Float[Tensor, "group group"]


class PooledRegression:
    """The whitened `estimate`, and its groups' priors. An equation uses the rows in which its own value is known."""

    def __init__(self, data: Sequences, layout: Layout, least_noise: float) -> None:
        self._least_noise = least_noise
        device, self._missing = data.rows.device, data.missing
        self._equations = Equations._make(field.to(device) for field in Equations.of(layout, data.lags))
        self._kinds = [(layout.value_kind == kind).nonzero()[:, 0].to(device) for kind in layout.value_kind.unique()]
        ones = data.rows.new_ones(int(self._equations.group.max()) + 1)
        self._priors = [_Priors(0 * ones, 0.003 * ones, 0.01 * ones)] * len(self._kinds)
        self._noise = data.rows.new_ones(data.dim)
        self.estimate = data.rows.new_zeros(data.dim, data.rows.shape[1])
        self.estimate[:, -data.dim :].fill_diagonal_(1)

    def improve(self, rows: Float[Tensor, "row width"], turn: int | None, is_last: bool) -> None:
        """Fit the whitened regression under the groups' priors, and move those toward the evidence for the next round.

        With a `turn`, only some of a long line's equations are fitted again, and they stand for the others.
        """
        columns = rows.T.contiguous()
        is_known = (~self._missing.T).to(rows.dtype)
        size = self._equations.columns.shape[1]
        per_piece = max(1, PIECE_BYTES // (8 * size * max(size, len(rows))))
        grams = _Grams(rows, self._missing) if len(rows) > _DUAL_BELOW * size else None
        if grams:
            per_piece = max(1, PIECE_BYTES // (8 * size * max(size, grams.incomplete_count)))
        for kind, values in enumerate(self._kinds):
            every = 1 if turn is None else max(1, len(values) // _LEAST_EQUATIONS)
            chosen = values[(turn or 0) % every :: every]
            evidence = []
            for some in chosen.split(per_piece):
                needed = 1 + int(self._equations.used[some].sum(1).max())  # The unused columns come last.
                equations = Equations._make(field[some, :needed] for field in self._equations)
                if grams:
                    solve = partial(_by_columns, grams.of(some, equations.columns))
                else:
                    solve = partial(_by_rows, take(columns, equations.columns).mul_(is_known[some, None]))
                count = is_known[some].sum(1).clamp(min=1)
                start, root = self._priors[kind].of(equations)
                solved = solve(start, root, self._noise[some])
                self._noise[some] = solved.noise(count).clamp(min=self._least_noise)
                slopes = start - root * solved.deviation
                self.estimate[some[:, None], equations.columns] = slopes / self._noise[some, None].sqrt()
                if not is_last:
                    evidence.append(_evidence(solved, equations, self._priors[kind]))
            if turn == 0:  # The others start from what these have shown.
                self._noise[values[~torch.isin(values, chosen)]] = self._noise[chosen].mean()
            if evidence:
                total = _GroupEvidence._make(
                    len(values) / len(chosen) * sum(each) for each in zip(*evidence, strict=True)
                )
                self._priors[kind] = _improve(self._priors[kind], total)

    def coefficient_prior(self, groups: PriorGroups) -> Float[Tensor, "2 dim width"]:
        """The prior mean and standard deviation of minus each coefficient, on the CPU.

        The standard deviation is widened for what is unknown of the group's mean and variance.
        """
        columns, _, group = self._equations
        dense = self.estimate.new_zeros(2, *self.estimate.shape)
        for values, priors in zip(self._kinds, self._priors, strict=True):
            dense[:, values[:, None], columns[values]] = torch.stack([-priors.mean, priors.variance])[:, group[values]]
        mean, variance = dense.cpu()
        variance += PRIOR_DEVIATION**2 / (len(self._missing) * groups.sizes.to(variance)[groups.group])
        sd = variance.where(groups.is_grouped, WEAK_VARIANCE).sqrt()
        return torch.stack([mean * groups.is_grouped, sd * groups.is_used])


class _Grams:
    """Each equation's Gram matrix, over the rows in which its own value is known."""

    def __init__(self, rows: Float[Tensor, "row width"], missing: Bool[Tensor, "row dim"]) -> None:
        incomplete = missing.any(-1)
        self.incomplete_count = int(incomplete.sum())
        self._of_whole = rows[~incomplete].T @ rows[~incomplete]
        self._incomplete = rows[incomplete].T.contiguous()
        self._is_known = ~missing[incomplete].T

    def of(self, values: Int[Tensor, " equation"], columns: Int[Tensor, "equation column"]) -> Tensor:
        known = take(self._incomplete, columns) * self._is_known[values, None]
        of_whole = take(self._of_whole, columns).gather(2, columns[:, None].expand(-1, columns.shape[1], -1))
        return of_whole.baddbmm_(known, known.mT)


class _Explained(NamedTuple):
    """What the data explain of some coefficients: I less their covariance, in the priors' standard deviations."""

    diagonal: Float[Tensor, "equation column"]
    by_group: Float[Tensor, "group group"]
    """Its sums over the groups, and over the equations."""


class _Solved(NamedTuple):
    """Ridge regressions of the first column on the used ones."""

    deviation: Float[Tensor, "equation column"]
    """Of the coefficients from their prior means, in the priors' standard deviations."""
    squares: Float[Tensor, " equation"]
    inverse: Float[Tensor, "equation x x"]
    """That of the Cholesky factor, which is over the columns or over the rows."""
    explain: Callable[[Int[Tensor, "equation column"], int], _Explained]
    """Given each column's group, and how many there are."""

    def noise(self, rows: Float[Tensor, " equation"]) -> Float[Tensor, " equation"]:
        """By generalised cross-validation: the variance to expect on new rows, not the smaller one on these."""
        degrees_of_freedom = (1 - torch.linalg.vector_norm(self.inverse, dim=2).square()).sum(1)
        return self.squares / rows / (1 - degrees_of_freedom / rows).clamp(min=0.1).square()


def _by_columns(
    gram: Float[Tensor, "equation column column"],
    start: Float[Tensor, "equation column"],
    root: Float[Tensor, "equation column"],
    noise: Float[Tensor, " equation"],
) -> _Solved:
    """`start` and `root` are as `_Priors.of` gives them."""
    precision = (gram * root[:, :, None]).mul_((root / noise[:, None])[:, None, :])
    precision.diagonal(dim1=-2, dim2=-1).add_(1)
    inverse = invert_tril(cholesky(precision))
    deviation = _times(_times(root * _times(start, gram) / noise[:, None], inverse.mT), inverse)
    residual = start - root * deviation

    def explain(group: Int[Tensor, "equation column"], groups: int) -> _Explained:
        sizes = add_up(torch.ones_like(root)[..., None], group, groups).sum((0, 2))
        return _Explained(1 - inverse.square().sum(1), sizes.diag() - _by_group(inverse.mT, group, groups))

    return _Solved(deviation, (residual * _times(residual, gram)).sum(-1), inverse, explain)


def _by_rows(
    columns: Float[Tensor, "equation column row"],
    start: Float[Tensor, "equation column"],
    root: Float[Tensor, "equation column"],
    noise: Float[Tensor, " equation"],
) -> _Solved:
    """The same by the Woodbury identity, which is quicker where the rows are fewer than the columns."""
    residual = _times(start, columns) / noise[:, None].sqrt()
    scaled = columns.mul_((root / noise[:, None].sqrt())[..., None])
    kernel = scaled.mT @ scaled
    kernel.diagonal(dim1=-2, dim2=-1).add_(1)
    tril = cholesky(kernel)
    left = torch.cholesky_solve(residual[..., None], tril)[..., 0]
    inverse = invert_tril(tril.float())  # It only steers the priors and the noise, for which float32 is enough.

    def explain(group: Int[Tensor, "equation column"], groups: int) -> _Explained:
        loadings = scaled.float() @ inverse.mT
        diagonal = torch.linalg.vector_norm(loadings, dim=2).square_()
        return _Explained(diagonal.to(root.dtype), _by_group(loadings, group, groups).to(root.dtype))

    return _Solved(_times(left, scaled.mT), noise * left.square().sum(-1), inverse, explain)


def _by_group(
    factor: Float[Tensor, "equation column x"], group: Int[Tensor, "equation column"], groups: int
) -> Float[Tensor, "group group"]:
    """The sums of `factor @ factor.mT`."""
    grouped = add_up(factor, group, groups).transpose(0, 1).flatten(1)
    return grouped @ grouped.T


def _evidence(solved: _Solved, equations: Equations, groups: _Priors) -> _GroupEvidence:
    count = len(groups.mean)
    variance = groups.variance[equations.group]
    deviation = variance.sqrt() * solved.deviation
    explained = solved.explain(equations.group, count)
    terms = torch.stack([deviation.square(), explained.diagonal.clamp(min=0), deviation / variance], -1)
    totals = add_up(terms, equations.group, count).sum(0).T
    curvature = explained.by_group / groups.variance.outer(groups.variance).sqrt()
    return _GroupEvidence._make([*totals, curvature])


def _improve(groups: _Priors, evidence: _GroupEvidence) -> _Priors:
    """A Newton step for the means, and MacKay's fixed-point step, damped, for the variances."""
    covariance = torch.cholesky_inverse(cholesky(evidence.curvature + (1 / groups.mean_variance).diag()))
    mean = groups.mean + covariance @ (evidence.gradient - groups.mean / groups.mean_variance)
    variance = (evidence.deviation + 0.1 * groups.variance) / (evidence.determined + 0.1)
    return _Priors(mean, variance.clamp(1e-5, 1), (mean.square() + covariance.diagonal()).clamp(min=1e-6))


def _times(vector: Float[Tensor, "equation x"], matrix: Float[Tensor, "equation x y"]) -> Float[Tensor, "equation y"]:
    return (vector[:, None] @ matrix)[:, 0]
