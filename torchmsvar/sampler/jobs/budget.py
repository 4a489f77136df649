"""How much memory a fit needs, and how to split it to stay within the budget."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import psutil
import torch

from torchmsvar.core.errors import InputError
from torchmsvar.devices import dtypes
from torchmsvar.distributions.emission import piece_bytes
from torchmsvar.sampler.data.series import Series
from torchmsvar.sampler.priors.pooled import PIECE_BYTES
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep.blocks import block_shape
from torchmsvar.sampler.sweep.missing import AT_ONCE
from torchmsvar.sampler.sweep.tails import DF_VALUES

_MB = 1e6
_HOST_BUDGET_MB = 4000.0  # A network's fit has one such on each core.
_SHARE_OF_GPU = 0.5  # The rest is for the allocator's cache, for CUDA graphs and for other programs.
_SHARE_STORED = 0.25  # Of the budget. Stored draws exist up to three times over while they are joined or written.
_FEWEST_CHAINS_STORED = 4
_MOST_OF_A_STAGE = 480  # Stored draws. A longer stage is run only where neighbouring draws are much alike.
# Multiplications behind a sweep's likelihoods. On two cores, a second thread lost at 4e6 and gained at 8e7.
_SMALL_SWEEP = 3e7


class Budget(NamedTuple):
    """What fits. The estimate covers the sampler's tensors, not Python and torch themselves."""

    chains_at_once: int
    stored_draws: int
    estimate_mb: float
    is_small: bool
    """Whether a sweep is quickest on one thread."""


def with_sizes(settings: SamplerSettings, device: torch.device, stored_job: Mapping[str, Any]) -> SamplerSettings:
    """The settings with `memory_mb` and `storage_mb` filled in: as a checkpoint has them, or by device and chains."""
    memory = _HOST_BUDGET_MB
    if device.type == "cuda":
        memory = _SHARE_OF_GPU * torch.cuda.get_device_properties(device).total_memory / _MB
    memory = settings.memory_mb or stored_job.get("sampler.memory_mb", memory)
    storage = min(settings.chain_storage_mb * max(settings.chains, _FEWEST_CHAINS_STORED), _SHARE_STORED * memory)
    storage = settings.storage_mb or stored_job.get("sampler.storage_mb", storage)
    return settings.replace(memory_mb=memory, storage_mb=storage)


def plan_budget(series: Series, settings: SamplerSettings, states: int, device: torch.device) -> Budget:
    """Size the work from shapes alone, and refuse what cannot fit even one chain at a time."""
    settings = with_sizes(settings, device, {})
    assert settings.memory_mb
    assert settings.storage_mb
    size, wide = (dtype.itemsize for dtype in dtypes(settings.precision, device))
    sequences, steps, dim = series.values.shape
    width = 1 + series.covariates.shape[-1] + dim * (1 + series.lags)
    rows = int((series.lengths - max(1, series.lags)).clamp(min=0).sum())
    incomplete = int(series.values.isnan().any(-1).sum())
    drivers = series.transition_covariates.shape[-1]
    blocks, block = block_shape(rows, states)

    draw = states * (dim * width + states * (1 + drivers) + series.periods + 1) * size + rows
    most = min(settings.draws, _MOST_OF_A_STAGE) if settings.early_stop else settings.draws
    stored = min(most, max(1, int(settings.storage_mb * _MB) // (settings.chains * draw)))
    per_chain = (
        blocks * (block + width) * width * wide
        + states * width * (width * (2 * size + 4 * wide) + 4 * dim * size)
        + (sequences * steps * states * (states * (4 + drivers) + (1 + drivers) ** 2) * wide if drivers else 0)
        + (rows * (3 * DF_VALUES + 2 * width) * wide if settings.errors == "student" else 0)
        + 4 * rows * dim * size
        + sequences * steps * states * wide * 10
        + (4 * rows * width * size + 5 * incomplete * AT_ONCE**2 * wide if incomplete else 0)
    )
    fixed = 3 * settings.chains * stored * draw + 5 * sequences * steps * width * 8 + 2 * piece_bytes(device)
    fixed += 8 * max(PIECE_BYTES, 8 * width**2) * (settings.prior == "pooled")

    need, free = (fixed + per_chain) / _MB, _free_mb(device)
    if need > settings.memory_mb:
        raise InputError(
            f"This fit needs about {need:,.0f} MB even one chain at a time, over the budget of "
            f"{settings.memory_mb:,.0f} MB. Raise sampler.memory_mb, or use fewer regimes or less data."
        )
    at_once = min(settings.chains, int((settings.memory_mb * _MB - fixed) // per_chain))
    estimate = (fixed + at_once * per_chain) / _MB
    # The split depends on the setting alone, since it decides the random streams.
    if estimate > free:
        raise InputError(
            f"This fit needs about {estimate:,.0f} MB, and {device} has {free:,.0f} MB free. "
            "Lower sampler.memory_mb to split the work, or use fewer regimes or less data."
        )
    return Budget(at_once, stored, estimate, at_once * rows * states * dim * width < _SMALL_SWEEP)


def split_chains(chains: int, at_once: int, ranks: int, begun: Collection[range] = ()) -> list[range]:
    """Groups of nearly equal size, among which are any that have `begun`. Group g belongs to rank g modulo `ranks`."""

    def split(size: int) -> list[range]:
        groups = min(chains, ranks * math.ceil(chains / (ranks * size)))
        return [range(chains * g // groups, chains * (g + 1) // groups) for g in range(groups)]

    # An earlier release may have estimated otherwise.
    sizes = [*range(at_once, 0, -1), *range(at_once + 1, chains + 1)]
    return next((groups for groups in map(split, sizes) if set(begun) <= set(groups)), split(at_once))


def _free_mb(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return (torch.cuda.mem_get_info(device)[0] + cached) / _MB
    return psutil.virtual_memory().available / _MB
