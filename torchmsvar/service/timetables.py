"""The timetable in use, which follows its file or address."""

import hashlib
import io
import logging
import threading
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.files import make_folder, write_atomically
from torchmsvar.service.fetching import Fetcher, is_address
from torchmsvar.service.options import Options
from torchmsvar.service.store.editions import FOLDER, editions_of
from torchmsvar.service.store.reading import read_store
from torchmsvar.service.store.writing import Store
from torchmsvar.state.lines import Lines
from torchmsvar.transit.tables.clock import service_date
from torchmsvar.transit.timetable.files import FILE_NAMES
from torchmsvar.transit.timetable.gtfs import Gtfs
from torchmsvar.transit.timetable.schedule import schedule_of

log = logging.getLogger("torchmsvar")

_FILE_SECONDS = 2.0
_POLLS_PER_LOOK = 4  # An address is asked once in so many polls of the positions,
_BYTES_PER_SECOND, _LONGEST_WAIT = 10_000, 3600.0  # or more seldom, after it has sent a whole file.
_DOWNLOAD_SECONDS = 900.0


class Timetable(NamedTuple):
    """One edition, which has been read, and the name of its copy beside the store."""

    gtfs: Gtfs
    file: str

    def date(self, now: float, day_start_hour: float) -> str:
        """The service date of a time."""
        return service_date(pd.Timestamp(now, unit="s", tz=self.gtfs.zone), day_start_hour)

    def rank(self, now: float, day_start_hour: float) -> tuple[bool, bool]:
        """Whether it has any trip on the service day of a time, and whether the time lies within its dates."""
        today = self.date(now, day_start_hour)
        dates = self.gtfs.dates() or (today, today)
        return bool(len(self.gtfs.runs_on(today)[0])), dates[0] <= today <= dates[1]


class Timetables:
    """One thread may `look` while another calls `adopt`.

    Attributes:
        waiting: the editions that are sound and not yet in use, the newest last.
        problem: why the last that was offered cannot be used, if it cannot.
    """

    def __init__(self, options: Options, store: Store) -> None:
        self._options = options
        self._store = store
        self._folder = make_folder(options.state / FOLDER)
        self._source = _Address(options) if is_address(options.gtfs) else _File(Path(str(options.gtfs)))
        self._lock = threading.Lock()
        self._offered = ""
        self._fault = ""
        self.in_use: Timetable | None = None
        self.waiting: list[Timetable] = []
        self.problem = ""
        with read_store(options.state) as contents:
            editions = editions_of(contents)
        with suppress(InputError):  # With its copy gone, the next edition is the first.
            self.in_use = self._read(editions[-1].path) if editions else None
        self.look()
        if not self.in_use and not self.waiting:
            raise InputError(self.problem)

    def look(self) -> float:
        """Read a new edition, if there is one. Gives the seconds until the next look."""
        try:
            if (content := self._source.fetch()) is not None:
                self._offer(content)
            self.problem = self._fault
        except InputError as error:
            self.problem = str(error)
        return self._source.wait

    def adopt(self, now: float) -> bool:
        """Take the newest edition that serves the present no worse than the one in use. Gives whether there is one."""
        hour = self._options.config.data.day_start_hour
        with self._lock:
            old = self.in_use
            ready = [new for new in self.waiting if not (old and now) or new.rank(now, hour) >= old.rank(now, hour)]
            if not ready:
                return False
            since = now
            if old and now and ready[-1].rank(now, hour) > old.rank(now, hour):
                since = (
                    ready[-1].gtfs.day_start(ready[-1].date(now, hour)) + 3600 * hour
                )  # The day's pings are its own.
            self._store.add_edition(since, ready[-1].file)
            self.in_use = ready[-1]
            self.waiting = self.waiting[self.waiting.index(ready[-1]) + 1 :]
        if old:
            log.info("A new timetable is in use%s.", _for_dates(ready[-1].gtfs))
        return True

    def tidy(self) -> None:
        """Delete the copies that nothing needs."""
        with self._lock, read_store(self._options.state) as contents:
            needed = {self._offered, *(file for _, file in contents.editions()), *(each.file for each in self.waiting)}
            for path in self._folder.glob("*.zip"):
                if path.name not in needed:
                    path.unlink()

    def close(self) -> None:
        """End any connection."""
        self._source.close()

    def _offer(self, content: bytes) -> None:
        file = f"{hashlib.sha256(content).hexdigest()[:16]}.zip"
        if file == self._offered:
            return
        with self._lock:
            self._fault = ""
            if self.in_use and file == self.in_use.file:
                self._offered, self.waiting = file, []  # The agency has taken back whatever it offered since.
                return
            try:
                write_atomically(self._folder / file, content)
            except InputError:
                self._source.forget()
                raise
            self._offered = file
        try:
            new = self._read(self._folder / file)
        except InputError as error:
            self._fault = str(error)
            return
        with self._lock:
            self.waiting = [*(each for each in self.waiting if each.file != file), new]

    def _read(self, path: Path) -> Timetable:
        """All that could fail later is tried now."""
        name = self._source.name
        try:
            gtfs = Gtfs(path)
            if not Lines({}, schedule_of(gtfs)).unserved(self._options.config.data):
                raise InputError(f"{name} has no trip with two stops. Export the feed again.")
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error
        except Exception as error:
            raise InputError(f"{name} cannot be read ({error!r}). Check it with a GTFS validator.") from error
        gtfs.name = name
        return Timetable(gtfs, path.name)


class _Address:
    name = "The address of --gtfs"

    def __init__(self, options: Options) -> None:
        self._fetcher = Fetcher(
            str(options.gtfs),
            options.gtfs_header,
            name=self.name,
            flag="--gtfs",
            variable="TORCHMSVAR_GTFS_HEADER",
            limit="bytes once unpacked",
            seconds=_DOWNLOAD_SECONDS,
        )
        self.wait = self._least_wait = _POLLS_PER_LOOK * options.poll_seconds
        self.forget = self._fetcher.forget
        self.close = self._fetcher.close

    def fetch(self) -> bytes | None:
        self.wait = self._least_wait
        content = self._fetcher.fetch()
        self.wait = max(self.wait, min(len(content or b"") / _BYTES_PER_SECOND, _LONGEST_WAIT))
        return content


class _File:
    """A zip, or a folder, which is read once it has stopped changing."""

    wait = _FILE_SECONDS

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path
        self._seen: object = None
        self._read: object = None

    def fetch(self) -> bytes | None:
        path = self._path
        try:
            files = sorted(each for each in path.rglob("*") if each.name.lower() in FILE_NAMES) or [path]
            stamps = [(found.st_mtime_ns, found.st_size, found.st_ino) for found in map(Path.stat, files)]
            is_steady = self._seen in (None, stamps)
            self._seen = stamps
            if stamps == self._read or not is_steady:
                return None
            content = _zipped(path, files) if path.is_dir() else path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        self._read = stamps
        return content

    def forget(self) -> None:
        self._read = None

    def close(self) -> None:
        pass


def _zipped(folder: Path, files: list[Path]) -> bytes:
    """The same files always give the same bytes."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for file in filter(Path.is_file, files):
            member = zipfile.ZipInfo(file.relative_to(folder).as_posix())
            archive.writestr(member, file.read_bytes(), zipfile.ZIP_DEFLATED, compresslevel=4)
    return buffer.getvalue()


def _for_dates(gtfs: Gtfs) -> str:
    return f", for {dates[0]} to {dates[1]}" if (dates := gtfs.dates()) else ""
