"""Working across the processes of torch.distributed. One process alone is a world of one."""

import datetime
import os
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from torchmsvar.core.errors import InputError, TorchmsvarError
from torchmsvar.devices import DeviceLike, pick_device

T = TypeVar("T")

_PATIENCE = datetime.timedelta(days=7)  # Ranks may meet days apart.
_OWN_GROUP: "weakref.WeakSet[Any]" = weakref.WeakSet()  # Torch holds it until the program destroys its groups.


class World(NamedTuple):
    """This process's place among those that share a job."""

    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, distributed: bool) -> "World":
        """The default process group if `distributed`, else this process alone."""
        if not distributed:
            return cls()
        if not dist.is_initialized():
            raise InputError("distributed=True needs a process group. Call torch.distributed.init_process_group first.")
        _host_group()
        return cls(dist.get_rank(), dist.get_world_size())

    def own_device(self, name: DeviceLike) -> torch.device:
        """This rank's device. Ranks take a machine's GPUs in turn, unless one is named or has been made current."""
        is_any_gpu = str(name) in ("auto", "cuda") and torch.cuda.is_available() and torch.cuda.current_device() == 0
        if self.size > 1 and is_any_gpu:
            name = f"cuda:{int(os.environ.get('LOCAL_RANK', self.rank)) % torch.cuda.device_count()}"
        return pick_device(name)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, _host_group())
        return values

    def share(self, work: Callable[[], T]) -> T:
        """Do the work on rank 0 only, and give every rank its result or its error."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None]
        if self.rank == 0:
            try:
                outcome[0] = work()
            except TorchmsvarError as error:
                outcome[0] = error
        dist.broadcast_object_list(outcome, group=_host_group())
        if isinstance(outcome[0], TorchmsvarError):
            raise outcome[0]
        return outcome[0]


def _host_group() -> Any:
    """All the ranks, over gloo, whatever the program's own group uses.

    They pass only host objects. NCCL would send those through each rank's current GPU, and hang where two share one.
    """
    if not _OWN_GROUP:
        _OWN_GROUP.add(dist.new_group(backend="gloo", timeout=_PATIENCE))
    return next(iter(_OWN_GROUP))


@contextmanager
def launched_world(device: DeviceLike) -> Iterator[tuple[World, torch.device]]:
    """Join the processes that torchrun started, if it did, taking the GPUs in turn unless one is named."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "LOCAL_RANK" not in os.environ:
        yield World(), pick_device(device)
        return
    chosen = World(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])).own_device(device)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    # torch.optim imports this on first use. Its default arguments would then keep the group, and so gloo's threads,
    # alive until the interpreter exits, which they can abort.
    import_module("torch.distributed.nn")
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield World.of(distributed=True), chosen
    finally:
        dist.destroy_process_group()
