"""The Gibbs steps for the pooled prior's unknowns: the common regression, its groups, and its weight."""

import torch
from jaxtyping import Bool, Float
from pyro.distributions import Gamma
from torch import Tensor

from torchmsvar.devices.noise import standard_normal
from torchmsvar.distributions import hmm
from torchmsvar.distributions.linalg import add_up, cholesky, invert_tril, log_diagonal
from torchmsvar.sampler.priors.groups import PRIOR_DEVIATION, WEAK_VARIANCE
from torchmsvar.sampler.priors.hierarchy import Common, Hierarchy
from torchmsvar.sampler.sweep.regressions import Regressions

# The covariance's weight takes this many values, 19 % apart from half a row up, so its draw is exact.
_COVARIANCE_WEIGHTS = 64
_WEIGHTS_PER_DOUBLING = 4
_MEAN_WEIGHT = 4.0  # Rows, under the weights' prior. On US data, 1 forecast worse, and 16 no better on validation.


def draw_for_one_regime(common: Common, rows: Float[Tensor, "#chain row width"], hierarchy: Hierarchy) -> Common:
    """A lone regime is the common regression itself. Each noise's prior is one row at the point estimate's."""
    scatter = rows.mT @ rows
    precision = common.noise.reciprocal().diag_embed()
    residual, group_precision = _draw_coefficients(common, scatter[:, None], precision[:, None], hierarchy)
    squares = (rows @ residual.mT).square().sum(1) + hierarchy.estimated_noise
    noise = _precision_given(squares.new_full((), rows.shape[1] + 1), squares).reciprocal()
    noise = noise.clamp(min=hierarchy.least_noise)
    return common._replace(residual=residual, noise=noise, group_precision=group_precision)


def draw_for_regimes(common: Common, regressions: Regressions, hierarchy: Hierarchy) -> Common:
    """Given each regime's rows. The regimes' regressions are drawn on the way, and must be drawn again afterwards."""
    dim, regressors = common.noise.shape[1], len(hierarchy.whitener)
    in_use = regressions.df > common.df[:, None] + 0.5
    # Each regime's whitened regression, as one of the common regression's residuals on the whitened regressors.
    deviation = regressions.draw(dim).to(common.gram.dtype) @ invert_tril(hierarchy.basis(common.residual))[:, None]
    deviation = deviation * in_use[..., None, None]
    root = deviation[..., regressors:]
    precision = root.mT @ root

    weights = common.weights if hierarchy.strength else _draw_weights(deviation, in_use, common.noise)
    # The noise's prior is chi-square with one degree of freedom, times the point estimate's.
    df = weights[:, 2:] + dim + 1
    squares = df * precision.diagonal(dim1=-2, dim2=-1).sum(1) + 1 / hierarchy.estimated_noise
    noise = _precision_given(df * in_use.sum(1, keepdim=True) + 1, squares).clamp(min=hierarchy.least_noise)

    # With the regimes' own coefficients integrated out, only what those cannot explain bears on the common ones.
    scatter = regressions.gram - common.gram
    of_regressors = hierarchy.common(common.residual, noise, common.group_precision, weights).gram + scatter
    tril = cholesky(of_regressors[..., :regressors, :regressors])
    explained = torch.linalg.solve_triangular(tril, scatter[..., :regressors, :], upper=False)
    residual, group_precision = _draw_coefficients(common, scatter - explained.mT @ explained, precision, hierarchy)
    return hierarchy.common(residual, noise, group_precision, weights)


def _draw_weights(
    deviation: Float[Tensor, "chain slot dim width"],
    in_use: Bool[Tensor, "chain slot"],
    noise: Float[Tensor, "chain dim"],
) -> Float[Tensor, "chain 3"]:
    """Each has a scaled chi-square prior with one degree of freedom, so is large only where many parameters agree."""
    dim, count = noise.shape[1], in_use.sum(1, keepdim=True).to(noise.dtype)
    squares = deviation.square().sum((1, 2))
    of_level, of_slopes, of_residuals = squares[:, :1], squares[:, 1:-dim], squares[:, -dim:]
    level = _precision_given(count * dim + 1, of_level + 1 / _MEAN_WEIGHT)
    slopes = _precision_given(count * dim * of_slopes.shape[1] + 1, of_slopes.sum(1, keepdim=True) + 1 / _MEAN_WEIGHT)

    # The regimes' inverse covariances are Wishart, with the mean 1 / noise.
    steps = torch.arange(_COVARIANCE_WEIGHTS, dtype=noise.dtype, device=noise.device)
    options = 2 ** (steps / _WEIGHTS_PER_DOUBLING - 1)
    half_df = (options + dim + 1) / 2
    log_gamma = (half_df[:, None] - torch.arange(dim, device=noise.device) / 2).lgamma().sum(1)
    log_determinants = 2 * log_diagonal(deviation[..., -dim:]).sum(-1).where(in_use, 0).sum(1, keepdim=True)
    fit = log_determinants + (count * noise.log() - noise * of_residuals).sum(1, keepdim=True)
    log_likelihood = half_df * fit + count * (dim * half_df * half_df.log() - log_gamma)
    log_prior = (options.log() - options / _MEAN_WEIGHT) / 2  # The density, times the options' spacing.
    covariance = options[hmm.sample_categorical((log_likelihood + log_prior).softmax(1))]
    return torch.cat([level, slopes, covariance[:, None]], 1)


def _draw_coefficients(
    common: Common,
    scatter: Float[Tensor, "#chain slot width width"],
    precision: Float[Tensor, "chain slot dim dim"],
    hierarchy: Hierarchy,
) -> tuple[Float[Tensor, "chain dim width"], Float[Tensor, "chain group"]]:
    """The groups, and then each equation given the others. `precision` is that of each slot's residuals."""
    if hierarchy.coefficient_prior is None:
        group_mean, group_precision = _draw_groups(common, hierarchy)
        prior_mean = group_mean[:, hierarchy.group] * hierarchy.is_grouped
        prior_precision = group_precision[:, hierarchy.group].where(hierarchy.is_grouped, 1 / WEAK_VARIANCE)
    else:
        prior_mean, prior_sd = hierarchy.coefficient_prior[:, None]
        group_precision, prior_precision = common.group_precision, prior_sd.where(prior_sd > 0, 1) ** -2
    residual = common.residual.clone()
    prior_gradient = prior_precision * (residual - prior_mean)
    normals = standard_normal(residual.shape, residual)
    chains, _, width = residual.shape
    scatter = scatter.expand(chains, -1, -1, -1).flatten(1, 2)
    for value, columns in enumerate(hierarchy.columns):
        gradient = (precision[:, :, value] @ residual).view(chains, 1, -1) @ scatter + prior_gradient[:, value, None]
        curvature = precision[:, None, :, value, value] @ scatter.view(chains, -1, width * width)
        curvature[:, 0, :: width + 1] += prior_precision[:, value]
        tril = cholesky(curvature.view(chains, width, width).index_select(1, columns).index_select(2, columns))
        white = torch.linalg.solve_triangular(tril, gradient.mT[:, columns], upper=False)
        step = torch.linalg.solve_triangular(tril.mT, normals[:, value, columns, None] - white, upper=True)
        residual[:, value, columns] += step[..., 0]
    return residual, group_precision


def _draw_groups(
    common: Common, hierarchy: Hierarchy
) -> tuple[Float[Tensor, "chain group"], Float[Tensor, "chain group"]]:
    """Each group's mean given its precision, and then its precision given that mean."""
    sizes = hierarchy.group_size

    def totals(terms: Float[Tensor, "chain dim width"]) -> Float[Tensor, "chain group"]:
        by_coefficient = (terms * hierarchy.is_grouped).flatten(1).T
        return add_up(by_coefficient[None], hierarchy.group.view(1, -1), len(sizes))[0].T

    mean_precision = sizes * common.group_precision + 1 / WEAK_VARIANCE
    mean = totals(common.residual) * common.group_precision / mean_precision
    mean += standard_normal(mean.shape, mean) * mean_precision.rsqrt()
    squares = totals((common.residual - mean[:, hierarchy.group]).square())
    return mean, _precision_given(sizes + 1, squares + PRIOR_DEVIATION**2 / hierarchy.rows)


def _precision_given(count: Float[Tensor, "*#batch"], squares: Float[Tensor, "*batch"]) -> Float[Tensor, "*batch"]:
    """Draw the precision of so many normals with this sum of squares, the prior's imaginary ones included."""
    return Gamma(count / 2, squares / 2, validate_args=False).sample()
