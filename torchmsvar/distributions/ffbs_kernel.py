"""Forward filtering and backward sampling as one Triton kernel, with a program for each chain and sequence.

From the same random numbers it draws the same paths as `ffbs`. Only torch's CUDA builds come with Triton.
"""

import torch
import triton
import triton.language as tl
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions import ffbs, hmm


def sample_paths(
    model: ffbs.HiddenMarkov,
) -> tuple[Int[Tensor, "chain sequence step"], Float[Tensor, "chain sequence step"]]:
    """Paths of regimes, and the log density of each step given those before it."""
    chains, sequences, steps, states = model.log_likelihood.shape
    initial = hmm.at_least_possible(model.initial).expand(chains, sequences, states)
    transition = hmm.at_least_possible(model.transition).expand(chains, sequences, steps, states, states)
    noise = ffbs.path_noise(model.log_likelihood)
    scores = transition.new_empty(chains, sequences, steps, states)
    log_density = transition.new_empty(chains, sequences, steps)
    paths = torch.empty_like(log_density, dtype=torch.long)
    width = triton.next_power_of_2(states)
    filter_and_sample[(chains * sequences,)](
        initial,
        initial.stride(),
        transition,
        transition.stride(),
        model.log_likelihood,
        model.log_likelihood.stride(),
        noise,
        noise.stride(),
        scores,
        log_density,
        paths,
        sequences,
        steps,
        states,
        width=width,
        varies=model.transition.shape[2] > 1,
        least=ffbs.least_log_likelihood(transition.dtype),
        num_warps=warps_for(width),
    )
    return paths, log_density


def warps_for(width: int) -> int:
    """Enough warps that no thread holds more than 32 entries of the transition matrix."""
    return max(1, width**2 // 1024)


@triton.jit
def filter_and_sample(
    initial: tl.tensor,
    initial_strides: tl.tuple,
    transition: tl.tensor,
    transition_strides: tl.tuple,
    log_likelihood: tl.tensor,
    likelihood_strides: tl.tuple,
    noise: tl.tensor,
    noise_strides: tl.tuple,
    scores: tl.tensor,
    log_density: tl.tensor,
    paths: tl.tensor,
    sequences: int,
    steps: int,
    states: int,
    width: tl.constexpr,
    varies: tl.constexpr,
    least: tl.constexpr,
) -> None:
    """The kernel. The regimes are padded to `width`, and a transition matrix that never `varies` stays in registers."""
    program = tl.program_id(0).to(tl.int64)
    chain, sequence = program // sequences, program % sequences
    regime = tl.arange(0, width).to(tl.int64)
    is_regime = regime < states
    is_move = is_regime[:, None] & is_regime[None, :]

    # Each pointer moves to this program's own part.
    initial += chain * initial_strides[0] + sequence * initial_strides[1] + regime * initial_strides[2]
    log_likelihood += chain * likelihood_strides[0] + sequence * likelihood_strides[1] + regime * likelihood_strides[3]
    noise += chain * noise_strides[0] + sequence * noise_strides[1] + regime * noise_strides[3]
    transition += chain * transition_strides[0] + sequence * transition_strides[1]
    transition += regime * transition_strides[3]
    moves = transition[:, None] + regime[None, :] * transition_strides[4]
    scores += program * steps * states + regime
    log_density += program * steps
    paths += program * steps

    predicted = tl.load(initial, is_regime, 0.0)
    matrix = tl.load(moves, is_move, 0.0)
    step = tl.cast(0, tl.int64)
    while step < steps:  # The interpreter of Triton 3.6 cannot take `range` under NumPy 2.5.
        own = tl.load(log_likelihood + step * likelihood_strides[2], is_regime, -float("inf")).to(predicted.dtype)
        peak = tl.max(own)
        joint = predicted * tl.exp(tl.maximum(own - peak, least, propagate_nan=tl.PropagateNan.ALL))
        evidence = tl.sum(joint)
        filtered = joint / evidence
        tl.store(log_density + step, peak + tl.log(evidence))
        race_time = tl.load(noise + step * noise_strides[2], is_regime, 1.0)
        tl.store(scores + step * states, filtered / race_time, is_regime)
        step += 1
        if varies:
            matrix = tl.load(moves + step * transition_strides[2], is_move & (step < steps), 0.0)
        predicted = tl.sum(filtered[:, None] * matrix, 0)

    tl.debug_barrier()  # A thread may read scores that another has written.
    into_next = tl.full([width], 1.0, predicted.dtype)
    while step > 0:
        step -= 1
        score = tl.load(scores + step * states, is_regime, 0.0) * into_next
        winner = tl.minimum(tl.argmax(score, 0), states - 1).to(tl.int64)  # After a NaN, the padding could win.
        tl.store(paths + step, winner)
        column = step * transition_strides[2] + winner * transition_strides[4]
        into_next = tl.load(transition + column, is_regime, 0.0)
