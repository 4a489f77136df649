"""The warm-up's ascent to where the posterior is. None of it is exact, and none is used after the warm-up."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.distributions import hmm
from torchmsvar.distributions.emission import log_likelihood
from torchmsvar.sampler.sweep.collapsed import Partition, Target
from torchmsvar.sampler.sweep.metropolis import per_chain
from torchmsvar.sampler.sweep.paths import log_marginal
from torchmsvar.sampler.sweep.reassign import log_conditional, pick_rows
from torchmsvar.sampler.sweep.split_merge import some_merge, some_split

_REASSIGNED_SHARE = 1 / 3  # Of the rows, at each step. With more, those that move together mislead each other.
_OVERLAPPING_DIM = 16  # With more values than this, a row leaves little doubt of its regime.


def search_step(partition: Partition, target: Target, temperature: Tensor | float, splits: bool) -> Partition:
    """Redraw some rows at once, and try to lose a regime, and then to gain another if it `splits`, or else lose one."""
    picks = pick_rows(partition, math.ceil(_REASSIGNED_SHARE * partition.slots.shape[1]))
    slots = hmm.sample_categorical(log_conditional(partition, picks, target, temperature).exp())
    partition = target.moved(partition, partition.slots.scatter(1, picks, slots))
    best = search_objective(partition, target)
    for propose in (_dissolved, some_split if splits else some_merge):
        proposed = propose(partition, target)
        new = search_objective(proposed, target).where((proposed.slots != partition.slots).any(1), -torch.inf)
        partition = per_chain(new > best, proposed, partition)
        best = new.fmax(best)
    return partition


def search_objective(partition: Partition, target: Target) -> Float[Tensor, " chain"]:
    """The log joint or, in few dimensions, an estimate of log p(rows): overlapping regimes have many good paths.

    The path is divided out by its probability at the mean parameters, as the log joint does with the precisions.
    """
    log_joint, data = target.log_joint(partition), target.data
    if target.prior.dim > _OVERLAPPING_DIM:
        return log_joint
    switching = target.counts(partition.slots).mean(partition.switching).among(target.active)
    switching = switching._replace(coef=switching.coef[..., :0])  # The log joint has no transition covariates either.
    emission = partition.regressions.mean(target.prior.dim)
    fit = log_likelihood(target.plain_rows, emission, target.tails and target.tails.df).to(log_joint.dtype)
    with_path = fit.gather(2, partition.slots[..., None]).sum((1, 2)) + switching.log_path(partition.slots, data)
    return log_joint - with_path + log_marginal(fit, switching, data)


def _dissolved(current: Partition, target: Target) -> Partition:
    """Each row of a regime, other than the largest, goes to the other regime that suits it best."""
    in_use = target.in_use(current)
    size = current.regressions.df
    can_dissolve = in_use.scatter(1, size.argmax(1, keepdim=True), False)
    chosen = hmm.sample_categorical(hmm.at_least_possible(can_dissolve.to(size.dtype)))[:, None]
    is_member = (current.slots == chosen) & can_dissolve.any(1, keepdim=True)
    # Where shapes must be static the members cannot be counted, but they are at most half the rows.
    count = max(1, int(is_member.sum(1).max())) if target.active.rate < 1 else (is_member.shape[1] + 1) // 2
    picks = is_member.to(size.dtype).topk(count).indices
    is_other = in_use.scatter(1, chosen, False)
    best = log_conditional(current, picks, target).where(is_other[:, None], -torch.inf).argmax(-1)
    slots = best.where(is_member.gather(1, picks), current.slots.gather(1, picks))
    return target.moved(current, current.slots.scatter(1, picks, slots))
