"""The timetable in use, which is replaced when its file or URL offers a new edition."""

import io
import logging
import threading
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.core.errors import InputError, TorchmsvarError, without_keys
from torchmsvar.core.limits import check_limit
from torchmsvar.gtfs.files import FILE_NAMES
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io.clock import service_date
from torchmsvar.io.sources import Download
from torchmsvar.service.fetching import Fetcher, is_address
from torchmsvar.service.options import Options
from torchmsvar.service.store.editions import editions_of
from torchmsvar.service.store.own_files import TIMETABLES, digest_of
from torchmsvar.service.store.writing import Store
from torchmsvar.trips.line import Line

log = logging.getLogger("torchmsvar")

_FILE_SECONDS = 2.0
_POLLS_PER_LOOK = 4  # An address is asked once in so many polls of the positions,
_BYTES_PER_SECOND, _LONGEST_WAIT = 10_000, 3600.0  # or more seldom, after it has sent a whole file.
_DOWNLOAD_SECONDS = 900.0
_RESTART_SECONDS = 15.0  # A server that has a stored edition waits no longer for a download before it starts.


class LoadedEdition(NamedTuple):
    """One edition of the timetable, parsed, and the bytes of its zip."""

    gtfs: Timetable
    content: bytes

    def date(self, now: float, day_start_hour: float) -> str:
        """Return the service date of a POSIX time."""
        return service_date(pd.Timestamp(now, unit="s", tz=self.gtfs.zone), day_start_hour)

    def rank(self, now: float, day_start_hour: float) -> tuple[bool, bool]:
        """Rank the edition for a time: whether it has any trip on that service day, then whether it spans the day."""
        today = self.date(now, day_start_hour)
        dates = self.gtfs.dates() or (today, today)
        return bool(len(self.gtfs.runs_on(today)[0])), dates[0] <= today <= dates[1]


class Timetables:
    """The edition of the timetable in use, and those to come. One thread may `look` while another calls `adopt`.

    Attributes:
        waiting: the editions that are sound and not yet in use, the newest last.
        problem: why the last edition that was offered cannot be used, if it cannot.
        unsaved: why the edition that is due cannot be stored, if it cannot.
    """

    def __init__(self, options: Options, store: Store) -> None:
        self._options = options
        self._store = store
        self._source = _Address(options) if is_address(options.gtfs) else _File(Path(str(options.gtfs)))
        self._lock = threading.Lock()
        self._offered = ""
        self._fault = ""
        self.name = self._source.name
        self.in_use: LoadedEdition | None = None
        self.waiting: list[LoadedEdition] = []
        self.problem = self.unsaved = ""
        with store.reading() as contents:
            contents.since = np.inf
            editions = editions_of(contents)
        with suppress(InputError):  # With its copy gone, the next edition is the first.
            self.in_use = self._read(editions[-1].path.read_bytes()) if editions else None
        self._is_stored = self.in_use is not None
        self.look(_RESTART_SECONDS if self.in_use else _DOWNLOAD_SECONDS)
        if not self.in_use and not self.waiting:
            raise InputError(self.problem)

    def look(self, seconds: float = _DOWNLOAD_SECONDS) -> float:
        """Read a new edition, if the source has one. Return the seconds until the next look."""
        try:
            if (content := self._source.fetch(seconds)) is not None:
                self._offer(content)
            self.problem = self._fault
        except InputError as error:
            self.problem = str(error)
        return self._source.wait

    @property
    def retry_after(self) -> float:
        """The seconds for which the timetable's URL has asked to be left alone, by Retry-After."""
        return self._source.retry_after

    def adopt(self, now: float) -> bool:
        """Switch to the newest edition that serves the present no worse than the one in use. Return whether it did.

        The edition must be stored first, unless it is the only one: a server must start on a full disk.
        """
        hour = self._options.config.data.day_start_hour
        with self._lock:
            old = self.in_use
            if old and not self._is_stored:
                self._is_stored = self._save(old, now)
            ready = [new for new in self.waiting if not (old and now) or new.rank(now, hour) >= old.rank(now, hour)]
            if not ready:
                return False
            new, since = ready[-1], now
            if old and now and new.rank(now, hour) > old.rank(now, hour):
                since = new.gtfs.day_start(new.date(now, hour)) + 3600 * hour  # It takes over the whole day's pings.
            is_stored = self._save(new, since)
            if old and not is_stored:
                return False
            self.in_use, self._is_stored = new, is_stored
            self.waiting = self.waiting[self.waiting.index(new) + 1 :]
        if old:
            dates = new.gtfs.dates()
            log.info("A new timetable is in use%s.", f", for {dates[0]} to {dates[1]}" if dates else "")
        return True

    def _save(self, timetable: LoadedEdition, since: float) -> bool:
        """Store an edition, and return whether that worked. Its copy is named by its digest, to reveal damage."""
        file = f"{digest_of(timetable.content)}.zip"
        try:
            self._store.files.write(self._options.state / TIMETABLES / file, timetable.content)
            self._store.add_edition(since, file)
        except TorchmsvarError as error:
            self.unsaved = str(error)
            return False
        self.unsaved = ""
        return True

    def _offer(self, content: bytes) -> None:
        if (digest := digest_of(content)) == self._offered:
            return
        self._offered = digest
        try:
            new = self.in_use if self.in_use and content == self.in_use.content else self._read(content)
        except InputError as error:
            self._fault = str(error)
            return
        self._fault = ""
        with self._lock:
            if self.in_use and (new is self.in_use or new.gtfs.digest == self.in_use.gtfs.digest):
                self.waiting = []  # The agency has taken back whatever it offered since.
            else:
                self.waiting = [*(each for each in self.waiting if each.gtfs.digest != new.gtfs.digest), new]

    def _read(self, content: bytes) -> LoadedEdition:
        """Parse an edition, and try now all that could fail later. Its faults are left for /healthz to report."""
        try:
            gtfs = Timetable(Download(self.name, content))
            if not [Line.of_pattern(patterns[0], self._options.config.data) for patterns in gtfs.by_route_key.values()]:
                raise InputError(f"{self.name} has no trip with two stops. Export the feed again.")
        except InputError:
            raise
        except Exception as error:
            why = type(error).__name__
            raise InputError(f"{self.name} cannot be read ({why}). Check it with a GTFS validator.") from error
        return LoadedEdition(gtfs, content)


class _Address(Fetcher):
    def __init__(self, options: Options) -> None:
        super().__init__(
            str(options.gtfs),
            options.gtfs_header,
            name="The address of --gtfs",
            flag="--gtfs",
            variable="TORCHMSVAR_GTFS_HEADER",
            limit="bytes once unpacked",
        )
        self._least_wait = _POLLS_PER_LOOK * options.poll_seconds
        self._size = 0

    @property
    def wait(self) -> float:
        return max(self._least_wait, self.retry_after, min(self._size / _BYTES_PER_SECOND, _LONGEST_WAIT))

    def fetch(self, seconds: float) -> bytes | None:
        self._size = 0
        content = super().fetch(seconds)
        self._size = len(content or b"")
        return content


class _File:
    """A timetable's zip or folder on the disk, which is read once it has stopped changing."""

    wait = _FILE_SECONDS
    retry_after = 0.0

    def __init__(self, path: Path) -> None:
        self.name = without_keys(str(path))  # It may be a mistyped address.
        self._path = path
        self._seen: object = None
        self._loaded: object = None

    def fetch(self, seconds: float) -> bytes | None:
        path = self._path
        try:
            files = sorted(each for each in path.rglob("*") if each.name.lower() in FILE_NAMES) or [path]
            stamps = [(found.st_mtime_ns, found.st_size, found.st_ino) for found in map(Path.stat, files)]
            is_steady = self._seen in (None, stamps)
            self._seen = stamps
            if stamps == self._loaded or not is_steady:
                return None
            check_limit("bytes once unpacked", sum(size for _, size, _ in stamps), self.name)
            content = _zipped(path, files) if path.is_dir() else path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}. Check the path.") from error
        self._loaded = stamps
        return content


def _zipped(folder: Path, files: list[Path]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=4, strict_timestamps=False) as archive:
        for file in filter(Path.is_file, files):
            archive.write(file, file.relative_to(folder))
    return buffer.getvalue()
