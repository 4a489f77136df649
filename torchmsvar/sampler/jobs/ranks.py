"""Working across the processes of torch.distributed. One process alone is a world of one."""

import datetime
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from torchmsvar.devices import DeviceLike, pick_device
from torchmsvar.errors import InputError, TorchmsvarError

T = TypeVar("T")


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
        return cls(dist.get_rank(), dist.get_world_size())

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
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
        dist.broadcast_object_list(outcome)
        if isinstance(outcome[0], TorchmsvarError):
            raise outcome[0]
        return outcome[0]


@contextmanager
def launched_world(device: DeviceLike) -> Iterator[tuple[World, torch.device]]:
    """Join the processes that torchrun started, if it did, taking the GPUs in turn unless one is named."""
    chosen = pick_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "LOCAL_RANK" not in os.environ:
        yield World(), chosen
        return
    if chosen.type == "cuda":
        if device in ("auto", "cuda", torch.device("cuda")):
            chosen = pick_device(f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}")
        torch.cuda.set_device(chosen)
    # torch.optim imports this on first use. Its default arguments would then keep the group, and so gloo's threads,
    # alive until the interpreter exits, which they can abort.
    import_module("torch.distributed.nn")
    # Ranks pass only host objects, which gloo can do where they share a GPU and NCCL cannot. They may meet days apart.
    dist.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        yield World.of(distributed=True), chosen
    finally:
        dist.destroy_process_group()
