"""Whole paths of regimes, by forward filtering and backward sampling."""

from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions import ffbs, hmm
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.sweep.switching import SwitchingParameters


def hidden_markov(
    log_likelihood: Float[Tensor, "chain row state"], switching: SwitchingParameters, data: Sequences
) -> ffbs.HiddenMarkov:
    """The rows as sequences, under each chain's switching."""
    log_weights = switching.weights.log().mT
    evidence = log_likelihood.mT + (log_weights[..., data.period] if data.periods > 1 else log_weights)
    transition = switching.transition[:, None, None]
    if switching.has_covariates:
        covariates = data.on_grid(data.transition_covariates.T).movedim(0, -1)
        transition = hmm.tilted(transition, switching.coef[:, None, None], covariates[:, :, None, None])
    elif data.grid.numel() > len(data.rows):
        # Among some of the regimes, a row of transitions sums to less than one. Padding must not pay for that, so the
        # sum is moved into the likelihood of each step that has a successor.
        total = transition.sum(-1, keepdim=True)
        evidence.addcmul_(total[:, 0, 0].log(), ~data.opens.roll(-1))
        transition = transition / total
    return ffbs.HiddenMarkov(switching.initial[:, None], transition, data.on_grid(evidence).movedim(1, -1))


def log_marginal(
    log_likelihood: Float[Tensor, "chain row state"], switching: SwitchingParameters, data: Sequences
) -> Float[Tensor, " chain"]:
    """The log-likelihood with the regimes summed out."""
    return ffbs.filter_forward(hidden_markov(log_likelihood, switching, data)).log_density.sum((1, 2))


def draw_regimes(
    log_likelihood: Float[Tensor, "chain row state"],
    switching: SwitchingParameters,
    data: Sequences,
    *,
    fused: bool = False,
) -> tuple[Int[Tensor, "chain row"], Float[Tensor, " chain"]]:
    """Draw each chain's paths, in one Triton kernel if `fused`. Also gives the log-likelihood with them summed out."""
    model = hidden_markov(log_likelihood, switching, data)
    if fused:
        from torchmsvar.distributions import ffbs_kernel  # Only torch's CUDA builds come with Triton.

        paths, log_density = ffbs_kernel.sample_paths(model)
    else:
        filtered, log_density = ffbs.filter_forward(model)
        paths = ffbs.sample_backward(filtered, model.transition)
    return data.off_grid(paths), log_density.sum((1, 2))
