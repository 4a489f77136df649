"""The sampler's state as named tensors, which is how a checkpoint holds it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmsvar.sampler.priors.hierarchy import Common
from torchmsvar.sampler.sweep.carried import Carried
from torchmsvar.sampler.sweep.gibbs import State
from torchmsvar.sampler.sweep.regressions import Regressions
from torchmsvar.sampler.sweep.switching import SwitchingParameters
from torchmsvar.sampler.sweep.tails import Tails
from torchmsvar.storage.container import section
from torchmsvar.storage.migrations import upgraded_switching

_SWITCHING = "chances"  # Its name in the checkpoints of every format.


def snapshot(state: State) -> dict[str, Tensor]:
    """Even the carried statistics are kept: summed afresh, they would round otherwise, and the draws would differ."""
    tensors = {"sweep": torch.tensor(state.sweep), "regimes": state.regimes, "fills": state.fills}
    tensors |= _named(_SWITCHING, state.switching)
    if state.tails:
        tensors |= _named("tails", state.tails)
    if state.common:
        tensors |= _named("common", state.common)
    if state.carried:
        tensors |= {"carried.regimes": state.carried.regimes, "carried.slot": state.carried.slot}
        tensors |= _named("regressions", state.carried.regressions)
    return tensors


def restore(saved: Mapping[str, Tensor]) -> State:
    """Rebuild the state from a checkpoint's tensors."""
    switching = upgraded_switching(section(saved, _SWITCHING))
    tails, carried, common = (section(saved, name) for name in ("tails", "carried", "common"))
    return State(
        sweep=int(saved["sweep"]),
        regimes=saved["regimes"],
        fills=saved["fills"],
        switching=SwitchingParameters(**switching),
        tails=Tails(**tails) if tails else None,
        carried=Carried(**carried, regressions=Regressions(**section(saved, "regressions"))) if carried else None,
        common=Common(**common) if common else None,
    )


def _named(prefix: str, fields: Any) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in fields._asdict().items()}
