"""Building a posterior from the chains' histories."""

import math
from collections.abc import Mapping

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions.emission import piece_bytes
from torchmsvar.sampler.data.frames import Labels
from torchmsvar.sampler.data.sequences import step_masks
from torchmsvar.sampler.data.series import Series
from torchmsvar.sampler.posterior.closed_form import ClosedForm
from torchmsvar.sampler.posterior.diagnostics import ENDINGS
from torchmsvar.sampler.posterior.labels import align_labels
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.storage.container import section

_LEAST_DRAWS = 25  # For each chain, of a posterior that is drawn from when asked.


def assemble(
    histories: Mapping[str, Tensor], probes: Tensor, series: Series, regime_gains: Tensor, ending: str
) -> Posterior:
    """Build the posterior, on the CPU, from the histories of all chains, which it uses up."""
    draws, traces = section(histories, "draw"), section(histories, "trace")
    chains, count, states = draws["initial"].shape
    order, membership = align_labels(draws["regimes"].flatten(0, 1), states)
    relabelled = (torch.arange(chains)[:, None, None], torch.arange(count)[:, None], order.view(chains, count, states))

    def on_both_axes(matrices: Float[Tensor, "chain draw state state *rest"]) -> Tensor:
        return matrices[relabelled].transpose(2, 3)[relabelled].transpose(2, 3)

    modelled = step_masks(series.lengths, series.values.shape[1], series.lags)[1]
    probabilities = membership.new_zeros(*modelled.shape, states).masked_scatter(modelled[..., None], membership)
    loc, scale = map(torch.cat, zip(series.covariate_scaling, series.value_scaling, strict=True))
    tensors = {
        "transition": on_both_axes(draws["transition"]),
        "initial": draws["initial"][relabelled],
        "period_weights": draws["weights"].mT[relabelled].mT / states,
        "regime_probabilities": probabilities,
        "log_likelihood": traces["log_likelihood"],
        "moved": traces["moved"],
        "_emission": _relabelled(draws["emission"], order),
        "_loc": loc,
        "_scale": scale,
        "_transition_loc": series.transition_scaling.loc,
        "_transition_scale": series.transition_scaling.scale,
        "_probes": probes,
        "_regime_gains": regime_gains,
    }
    # The checkpoint of an earlier format lacks some of these.
    if "taken" in traces:
        tensors |= {"log_joint": traces["log_joint"], "_taken": traces["taken"]}
    if "coef" in draws:
        tensors["_transition_coef"] = on_both_axes(draws["coef"])
    if "df" in draws:
        tensors["_error_df"] = draws["df"][relabelled]
    return Posterior(
        **{name: tensor.to(draws["initial"].dtype).contiguous() for name, tensor in tensors.items()},
        _in_use=traces["in_use"].byte(),
        _accepted=traces["accepted"],
        _ending=torch.tensor(ENDINGS.index(ending), dtype=torch.uint8),
    )


def in_closed_form(posterior: Posterior, closed_form: ClosedForm) -> Posterior:
    """The same posterior of one regime, without its draws."""
    own = posterior.stored
    chains, count, _ = own["initial"].shape
    count = max(count, min(_LEAST_DRAWS, own["_probes"].shape[1]))
    certain = ("initial", "transition", "period_weights", "_transition_coef")
    repeated = {name: own[name][:, :1].repeat_interleave(count, 1) for name in certain}
    emission = own["_emission"].new_empty(chains, 0, *own["_emission"].shape[2:])
    form = {f"_{name}": tensor for name, tensor in closed_form._asdict().items()}
    return Posterior(**own | repeated | form | {"_emission": emission})


def with_training_data(posterior: Posterior, series: Series, labels: Labels) -> Posterior:
    """A posterior that also holds its training data and labels, for tables, figures and ArviZ's log-likelihood."""
    is_padding = torch.arange(series.values.shape[1]) >= series.lengths[:, None]
    is_real = step_masks(series.lengths, series.values.shape[1], series.lags)[0]
    columns = torch.cat(
        [series.transition_covariates, series.covariates, series.values.where(is_real[..., None], torch.nan)], 2
    )
    device = posterior.initial.device
    data = {
        "_training": columns.to(posterior.initial),
        "_training_period": series.period.masked_fill(is_padding, -1).to(device),
        "_labels": labels.packed().to(device),
    }
    return Posterior(**posterior.stored | data)


def _relabelled(
    emission: Float[Tensor, "chain draw state dim width"], order: Int[Tensor, "chain*draw state"]
) -> Tensor:
    """Put each draw's regressions in order. They are most of a fit's memory, so this overwrites them in pieces."""
    draws = emission.flatten(0, 1)
    at_once = math.ceil(piece_bytes(draws.device) / draws[0].nbytes)
    for piece, places in zip(draws.split(at_once), order.split(at_once), strict=True):
        index = places + places.shape[1] * torch.arange(len(places))[:, None]
        piece.copy_(piece.flatten(0, 1).index_select(0, index.flatten()).view_as(piece))
    return draws.view(emission.shape)
