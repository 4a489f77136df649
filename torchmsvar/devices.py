"""Choosing a device, and scoping torch's global generator and precision."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torchmsvar.errors import InputError

DeviceLike = str | torch.device

_GLOBAL_STATE = threading.RLock()


def pick_device(name: DeviceLike) -> torch.device:
    """The device of that name, checked to work. "auto" is CUDA where there is one, else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        probe = torch.zeros(1, device=name)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"The device '{name}' is not available here. Use 'cpu' or 'auto'.") from error
    return probe.device


def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on Apple GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def dtypes(precision: str, device: torch.device) -> tuple[torch.dtype, torch.dtype]:
    """The dtype of draws and products, and the wider one of factorisations and the filter."""
    wide = torch.float32 if precision == "float32" else widest_float(device)
    return (wide if precision == "float64" else torch.float32), wide


def stream(*labels: object) -> int:
    """A seed for the random stream that `labels` name, unrelated to that of any other labels."""
    return int.from_bytes(hashlib.sha256(" ".join(map(str, labels)).encode()).digest()[:7], "little")


@contextmanager
def reproducible(seed: int | None, device: torch.device) -> Iterator[None]:
    """Draw from `seed`, without gradients and at full precision, then restore the caller's state.

    Pyro's distributions take no generator, so the global one is borrowed. With no seed, one is taken
    from the operating system. TF32 and autocast are off, since they would change the posterior.
    """
    seed = torch.Generator().seed() if seed is None else int(seed) % 2**64
    accelerators = [] if device.type in ("cpu", "meta") else [device]
    kind = device.type if accelerators else "cpu"
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    with _GLOBAL_STATE, torch.random.fork_rng(accelerators, device_type=kind), ExitStack() as undo:
        torch.default_generator.manual_seed(seed)
        for accelerator in accelerators:
            fresh = torch.Generator(accelerator).manual_seed(seed)
            torch.get_device_module(accelerator).set_rng_state(fresh.get_state(), accelerator)
        for backend in backends:
            if backend.fp32_precision not in ("none", "ieee"):
                undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        with torch.no_grad(), torch.autocast(kind, enabled=False):
            yield
