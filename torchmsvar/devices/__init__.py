"""Choosing a device, and scoping torch's global generator, precision and default device."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
import torch.utils.deterministic

from torchmsvar.core.errors import DeviceError, InputError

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
        if "out of memory" in str(error):
            raise InputError(f"The device '{name}' is out of memory. Free some, or name another device.") from error
        raise InputError(f"The device '{name}' is not available here. Use 'cpu' or 'auto'.") from error
    return probe.device


def for_many_fits(name: DeviceLike) -> DeviceLike:
    """The device for a network's fit. "auto" is the CPU, which fits a route on each core; a GPU fits one at a time."""
    return "cpu" if name == "auto" else name


def wait_for(device: torch.device) -> None:
    """Wait until the device has done its work. Raises `DeviceError` if it has failed for good.

    After a failed assertion or a bad address, CUDA refuses all work until the process ends. So code that would go on
    after an error calls this first.
    """
    module = torch.get_device_module(device)
    try:
        module.synchronize() if device.type == "mps" else module.synchronize(device)
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise DeviceError(f"The device '{device}' has failed ({cause}). Start again, or use 'cpu'.") from error


def widest_float(device: torch.device) -> torch.dtype:
    """The widest dtype of a device: float64, or float32 on Apple GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def dtypes(precision: str, device: torch.device) -> tuple[torch.dtype, torch.dtype]:
    """The dtype of draws and products, and the wider one of factorisations and the filter."""
    wide = torch.float32 if precision == "float32" else widest_float(device)
    return (wide if precision == "float64" else torch.float32), wide


def keep_freed_memory() -> None:
    """Allocate and free one large block, so that glibc stops handing each step's temporaries back to the kernel."""
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


@contextmanager
def one_thread_if(is_small: bool) -> Iterator[None]:
    """Use one thread for small work. More gain nothing, and on a busy machine each would wait for the slowest."""
    threads = torch.get_num_threads()
    with ExitStack() as undo:
        if is_small and threads > 1:
            undo.callback(torch.set_num_threads, threads)
            torch.set_num_threads(1)
        yield


def stream(*labels: object) -> int:
    """A seed for the random stream that `labels` name, unrelated to that of any other labels."""
    return int.from_bytes(hashlib.sha256(" ".join(map(str, labels)).encode()).digest()[:7], "little")


@contextmanager
def without_autocast() -> Iterator[None]:
    """Suspend the calling program's autocast, since half precision would change a posterior or a density."""
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def own_defaults() -> Iterator[None]:
    """Make the CPU the default device and suspend autocast, in this thread only. It decorates each entry point."""
    # Any device context slows every operation, so there is none unless the program has one.
    with without_autocast(), nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


@contextmanager
def reproducible(seed: int | None, device: torch.device, gradients: bool = False) -> Iterator[None]:
    """Draw from `seed`, at full precision and by default without gradients, then restore the caller's state.

    Pyro's distributions take no generator, so the global one is borrowed. With no seed, one is taken
    from the operating system.
    """
    seed = torch.Generator().seed() if seed is None else int(seed) % 2**64
    accelerators = [] if device.type in ("cpu", "meta") else [device]
    kind = device.type if accelerators else "cpu"
    with (
        _GLOBAL_STATE,
        torch.random.fork_rng(accelerators, device_type=kind),
        _exact_products(),
        torch.set_grad_enabled(gradients),
    ):
        torch.default_generator.manual_seed(seed)
        for accelerator in accelerators:
            fresh = torch.Generator(accelerator).manual_seed(seed)
            torch.get_device_module(accelerator).set_rng_state(fresh.get_state(), accelerator)
        with nullcontext() if accelerators else _ordered_sums():
            yield


@contextmanager
def _ordered_sums() -> Iterator[None]:
    """Use deterministic algorithms. CPU threads otherwise add in any order, as in the gradient of any indexing."""
    deterministic: Any = torch.utils.deterministic
    mode = torch.get_deterministic_debug_mode()
    fills = deterministic.fill_uninitialized_memory
    torch.set_deterministic_debug_mode(mode or "warn")
    deterministic.fill_uninitialized_memory = False  # None is ever read, and filling costs a pass over each tensor.
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        deterministic.fill_uninitialized_memory = fills


@contextmanager
def _exact_products() -> Iterator[None]:
    """Switch off TF32 and other reduced precisions of matrix products.

    A backend reports the precision that it inherits as its own. So parents are set first, and a
    child that still differs then has a setting of its own to put back.
    """
    backends: Any = torch.backends
    matmuls = (backends.cuda.matmul, backends.mkldnn.matmul) if hasattr(backends, "fp32_precision") else ()  # From 2.9.
    with ExitStack() as undo:
        for backend in (backends, backends.cudnn, *matmuls) if matmuls else ():
            if backend.fp32_precision not in ("none", "ieee"):
                undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        # Torch also keeps the older, global setting, and raises where the two disagree. To set it sets the others too.
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            for backend in matmuls:
                undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            undo.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
        yield
