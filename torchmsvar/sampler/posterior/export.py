"""Draws in ArviZ's container."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from jaxtyping import Float
from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.devices import reproducible
from torchmsvar.sampler.posterior.new_data import NewData
from torchmsvar.sampler.posterior.stored import Stored

AXES = {
    "initial": ["regime"],
    "transition": ["regime", "next_regime"],
    "intercept": ["regime", "value"],
    "coef": ["regime", "value", "lagged_value"],
    "covariance": ["regime", "value", "other_value"],
    "covariate_coef": ["regime", "value", "covariate"],
    "transition_coef": ["regime", "next_regime", "transition_covariate"],
    "df": ["regime"],
    "period_weights": ["period", "regime"],
    "spectral_radius": ["regime"],
}
"""Each parameter's, after the chain and the draw."""


def coordinates(stored: Stored, names: Sequence[Any] | None = None) -> dict[str, list[Any]]:
    """The labels along the axes that have any. `names` are the values', in place of the training data's."""
    labels = stored.labels
    values = list(labels.values or range(stored.dim)) if names is None else list(names)
    if len(values) != stored.dim:
        raise InputError(f"names has {len(values)} labels. Give one for each of the {stored.dim} values.")
    lagged = [f"{name}[-{lag + 1}]" for lag in range(stored.lags) for name in values] if stored.lags > 1 else values
    found = {"value": values, "other_value": values, "lagged_value": lagged}
    named = {"covariate": labels.covariates, "transition_covariate": labels.transition_covariates}
    return found | {axis: own for axis, own in named.items() if own}


def to_arviz(parameters: Mapping[str, Tensor], stored: Stored, names: Sequence[Any] | None) -> Any:
    """With the training data's log-likelihood, if the posterior keeps them."""
    try:
        import arviz
    except ImportError as error:
        raise InputError("to_arviz needs ArviZ. Install the `arviz` extra, or run `pip install arviz`.") from error
    groups = {"posterior": {name: each.cpu().numpy() for name, each in parameters.items()}}
    axes, coords = {name: AXES[name] for name in parameters}, coordinates(stored, names)
    if len(stored.training):
        log_likelihood, coords["step"] = _log_likelihood(stored)
        groups["log_likelihood"], axes["y"] = {"y": log_likelihood.cpu().numpy()}, ["step"]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=axes)
    return arviz.from_dict(groups, coords=coords, dims=axes)


def _log_likelihood(stored: Stored) -> tuple[Float[Tensor, "chain draw step"], list[Any]]:
    """The log-likelihood of each observed training step given the earlier ones, and those steps' labels."""
    values, covariates, drivers, period = stored.training_inputs
    with reproducible(0, stored.loc.device):
        by_step = NewData.of(stored, values, 0, covariates, drivers, period).log_density(None)
    first = values.shape[1] - by_step.shape[2]
    sequence, step = (~values[:, first:].isnan()).any(-1).nonzero().T
    table = stored.table_of(None)
    indexes = [table.row_labels(each) for each in range(len(values))]
    labels = [indexes[own][first + place] for own, place in zip(sequence.tolist(), step.tolist(), strict=True)]
    if len(values) > 1:
        labels = [f"{own}: {label}" for own, label in zip(sequence.tolist(), labels, strict=True)]
    # NetCDF cannot hold a period or a zone.
    labels = [label if isinstance(label, Real) else str(label) for label in labels]
    return by_step[sequence, :, step].T.unflatten(0, stored.shape[:2]), labels
