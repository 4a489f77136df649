"""Files of passenger counts, which come days after the buses ran. They are kept as they came, for the nightly refit."""

import logging
import re
import threading
from pathlib import Path

import numpy as np

from torchmsvar.core.errors import InputError, TorchmsvarError
from torchmsvar.core.faults import Faults
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.dates import day_of
from torchmsvar.io.sources import Download, files_within
from torchmsvar.service.core import Service
from torchmsvar.service.schemas import CountsReceipt
from torchmsvar.service.store.own_files import COUNTS, LASTING, count_files, digest_of
from torchmsvar.state.visit_cache import days_of_rows

log = logging.getLogger("torchmsvar")

_LOOK_SECONDS = 2.0
_ONE_AT_A_TIME = threading.Lock()  # A file may take much memory to read.


def take_counts(service: Service, name: str, content: bytes) -> CountsReceipt:
    """Check a file of counts or of vehicles' sizes, and store it under its last day. May raise `StoreError`."""
    if service.options.models:
        raise InputError("This server was given its models, and never refits. Give the counts to `fit` instead.")
    faults = Faults()
    with _ONE_AT_A_TIME:
        records = service.network.state.reader.read([Download(name, content)], faults, keep="counts", name=name)
    if records.archive:
        raise InputError(f"{name} holds vehicle positions. Send those to /positions.")
    days = np.append(days_of_rows(records.visits), day_of(records.passengers.numbers(col.TIME)))
    dates = {*clock.date_text(np.unique(days)), *(trip.get(col.DATE) for trip in records.performed)} - {""}
    if not dates and not records.sizes:
        raise InputError(f"{name} holds no counts, and no sizes of vehicles. Check the file.")

    digest, plain_name = digest_of(content), re.sub(r"[^\w.]", "_", Path(name).name, flags=re.ASCII)[-60:]
    if digest not in _stored_digests(service):
        path = service.store.folder / COUNTS / f"{max(dates, default=LASTING)}-{digest}-{plain_name}"
        service.store.files.write(path, content)
        if len(days):
            service.hear_counts()
    rows = len(records.visits) + len(records.passengers) + len(records.performed) + len(records.sizes)
    return CountsReceipt(
        taken=rows, first_day=min(dates, default=None), last_day=max(dates, default=None), faults=faults.lines()
    )


def _stored_digests(service: Service) -> set[str]:
    return {path.name[len(LASTING) + 1 :].partition("-")[0] for path in count_files(service.store.folder)}


class CountsFolder:
    """A folder into which an agency drops files of counts. None of them is ever changed or deleted."""

    def __init__(self, service: Service, folder: Path) -> None:
        self._service, self._folder = service, folder
        self._seen: dict[Path, tuple[int, int]] = {}
        self._done: dict[Path, tuple[int, int]] = {}

    def look(self) -> float:
        """Take each new or changed file, once it has stopped growing. Return the seconds until the next look."""
        earlier, problems = self._seen, dict(self._service.count_problems)
        try:
            found = {path: path.stat() for path in files_within(self._folder)}
        except OSError:  # A file was moved away meanwhile.
            return _LOOK_SECONDS
        self._seen = {path: (each.st_mtime_ns, each.st_size) for path, each in found.items()}
        for path, stamp in self._seen.items():
            if earlier.get(path) == stamp != self._done.get(path):
                problems[path] = self._take(path, stamp)
        if not self._folder.is_dir():
            problems[self._folder] = f"{self._folder} is not there. Check --counts."
        is_there = self._seen.keys() | ({self._folder} if not self._folder.is_dir() else set())
        self._service.count_problems = {path: text for path, text in problems.items() if text and path in is_there}
        return _LOOK_SECONDS

    def _take(self, path: Path, stamp: tuple[int, int]) -> str:
        """Return why a file cannot be taken, or nothing. One that is not itself at fault is tried again."""
        try:
            content = path.read_bytes()
            if digest_of(content) not in _stored_digests(self._service):
                receipt = take_counts(self._service, path.name, content)
                log.info("Took %d rows of %r. %s", receipt.taken, path.name, "; ".join(receipt.faults))
        except (TorchmsvarError, OSError) as error:
            if isinstance(error, InputError):
                self._done[path] = stamp
            return str(error)
        self._done[path] = stamp
        return ""
