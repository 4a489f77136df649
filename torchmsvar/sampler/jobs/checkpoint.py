"""Saving a fit as it goes, so that it can be stopped at any moment and resumed."""

import logging
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import PathLike, check_writable, make_folder
from torchmsvar.storage.container import read_archive, write_archive
from torchmsvar.storage.migrations import FORMAT, upgraded_settings

log = logging.getLogger("torchmsvar")


_SUFFIX = ".checkpoint.safetensors"
_INTERVAL_SECONDS = 5.0
_WORK_PER_COST = 25


class Checkpoints:
    """A folder of named snapshots of one job, or nothing at all if there is no folder.

    Args:
        folder: where the snapshots go.
        job: everything that decides the result. Its own snapshots are read, and another job's are refused.
        resume: whether to read those of a shorter run of the job, or of an earlier release, too.
        prefix: what the names of this job's files start with, where jobs share the folder.
    """

    def __init__(self, folder: PathLike | None, job: Mapping[str, Any], resume: bool, prefix: str = "") -> None:
        if folder is None and resume:
            raise InputError("resume=True needs the checkpoint folder to resume from. Give `checkpoint` too.")
        self.folder = None if folder is None else make_folder(folder)
        if self.folder:
            check_writable(self.folder / _SUFFIX)
        self._job, self._resume, self._prefix = _flatten(job), resume, prefix
        self._next = time.monotonic() + _INTERVAL_SECONDS

    def due(self) -> bool:
        """Whether it is time for a snapshot: every 5 s, or less often to keep their cost under 4 %."""
        return self.folder is not None and time.monotonic() >= self._next

    def save(self, name: str, tensors: Mapping[str, Tensor]) -> bool:
        """Write a snapshot. If the disk refuses, the last one stays and the fit goes on."""
        if self.folder is None:
            return False
        start = time.monotonic()
        try:
            write_archive(self.folder / f"{self._prefix}{name}{_SUFFIX}", "checkpoint", {"job": self._job}, tensors)
        except InputError as error:
            log.warning("No checkpoint was written, and the fit goes on. %s", error)
            return False
        finally:
            end = time.monotonic()
            self._next = end + max(_INTERVAL_SECONDS, _WORK_PER_COST * (end - start))
        return True

    def chain_groups(self) -> list[range]:
        """The groups of chains that have a snapshot to resume from."""
        paths = self.folder.glob(f"{self._prefix}chains-*{_SUFFIX}") if self.folder else ()
        starts = {path: int(path.name.removesuffix(_SUFFIX).rpartition("-")[2]) for path in paths}
        return [range(n, n + len(_read(path)[1]["regimes"])) for path, n in starts.items()]

    def load(self, name: str) -> dict[str, Tensor] | None:
        """The snapshot of that name, if there is one."""
        if self.folder is None or not (self.folder / f"{self._prefix}{name}{_SUFFIX}").exists():
            return None
        header, tensors = _read(self.folder / f"{self._prefix}{name}{_SUFFIX}")
        afresh = "To start afresh, delete that folder or write elsewhere."
        if header["format"] < FORMAT and not self._resume:
            raise InputError(
                f"The checkpoint in {self.folder} is an earlier release's. Add --resume to go on. {afresh}"
            )
        # A setting that is newer than the checkpoint cannot have differed in it.
        job = upgraded_settings(header["job"], FORMAT)
        changed = [key for key, value in job.items() if self._job.get(key, value) != value]
        is_longer = set(changed) <= {"sampler.draws", "sampler.early_stop"} and _goes_further(job, self._job)
        if changed and not (is_longer and self._resume):
            named = [f"{key} was {job[key]!r} and is now {self._job[key]!r}" for key in changed if key != "digest"]
            raise InputError(
                f"The checkpoint in {self.folder} is another fit's: {'; '.join(named) or 'the training data differ'}. "
                f"{'Add --resume' if is_longer else 'Repeat the first command'} to go on with it. {afresh}"
            )
        return tensors


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        return read_archive(path, "checkpoint")
    except InputError as error:
        raise InputError(f"{error} To start afresh, delete {path.parent}.") from error


def _goes_further(before: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Whether a job asks for more draws than an earlier one, or follows one that was to stop once converged."""
    if before.get("sampler.early_stop"):
        return True
    return not now.get("sampler.early_stop") and now.get("sampler.draws", 0) >= before.get("sampler.draws", 0)


def stored_header(folder: PathLike | None, prefix: str = "") -> dict[str, Any]:
    """The format and the job of the checkpoint in `folder`. With none, today's format and an empty job."""
    plans = sorted(Path(folder).glob(f"{prefix}plan{_SUFFIX}")) if folder else []
    return _read(plans[0])[0] if plans else {"format": FORMAT, "job": {}}


def remove_checkpoints(folder: PathLike, prefix: str) -> None:
    """Delete a finished job's snapshots and nothing else, then the folder if that leaves it empty."""
    for path in [*Path(folder).glob(f"{prefix}*{_SUFFIX}"), *Path(folder).glob(f".{prefix}*{_SUFFIX}.*.partial")]:
        path.unlink()
    with suppress(OSError):
        Path(folder).rmdir()


@contextmanager
def deferred_signals(enabled: bool) -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM in a list, so that the sweep in hand can finish and be saved."""
    received: list[int] = []
    wanted = enabled and threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if wanted else ()
    previous = {number: signal.signal(number, lambda number, _: received.append(number)) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat
