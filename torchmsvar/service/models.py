"""The models being served, which follow their files."""

import hashlib
import json
import re
from collections.abc import Container
from pathlib import Path

from torchmsvar.archive import read_archive
from torchmsvar.devices import pick_device
from torchmsvar.errors import InputError
from torchmsvar.network.folder import model_paths
from torchmsvar.route.loading import load, timetable_model
from torchmsvar.route.model import Route
from torchmsvar.route.parts import settings_of
from torchmsvar.service.options import Options
from torchmsvar.state.lines import Key, Lines, loosely
from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.timetable.patterns import LineKey
from torchmsvar.transit.timetable.schedule import Schedule


def route_key(key: Key) -> str:
    """A route and direction as the store names them."""
    return json.dumps(loosely(key))


class Share:
    """Which routes a server takes: all, some by id or short name, or as in 2/4 the second of four parts."""

    def __init__(self, text: str | None, schedule: Schedule | None = None) -> None:
        self._route_id = schedule.gtfs.route_id if schedule else str
        self._part = re.fullmatch(r"(\d+)/(\d+)", text or "")
        self._ids = {self._key(name.strip()) for name in text.split(",")} if text else None
        if self._part and not 1 <= int(self._part[1]) <= int(self._part[2]):
            raise InputError(f"--routes cannot be {text}. Give a part such as 2/4, or route ids with commas between.")

    def __contains__(self, route: object) -> bool:
        name = self._key(str(route or ""))
        if self._part:
            number = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])
            return number % int(self._part[2]) == int(self._part[1]) - 1
        return self._ids is None or name in self._ids

    def _key(self, route: str) -> str:
        return loosely((self._route_id(route), None))[0]


class Models:
    """Those of a share of the routes. A route of the timetable that has no file is served from the timetable alone.

    Attributes:
        routes, problems: replaced whole, so other threads can read them.
        related: every model's line beside the timetable, whether or not it is of the share.
        files: where each of `routes` came from, unless it is a timetable's.
    """

    def __init__(self, path: Path, share: Container[str | None], options: Options, schedule: Schedule | None) -> None:
        self._path = path
        self._share = share
        self._options = options
        self.schedule = schedule
        self._seen: dict[Path, tuple[int, ...]] = {}
        self._lines: dict[Path, Line] = {}
        self._loaded: dict[Path, Route] = {}
        self._stand_ins: dict[Key, Route] = {}
        self.config = options.config
        self.routes: dict[Key, Route] = {}
        self.files: dict[Key, Path] = {}
        self.problems: dict[str, str] = {}
        self.related = Lines({}, schedule)
        if not self.reload():
            self._arrange()

    @property
    def lines(self) -> dict[Key, Line]:
        """Each model's line, as the state takes them."""
        return {key: route.line for key, route in self.routes.items()}

    def file_of(self, line: LineKey) -> Path | None:
        """That of the model of a line of the timetable."""
        key = self.related.model_of(line)
        return self.files.get(key) if key else None

    def reload(self) -> set[Key]:
        """Open the files that are new or changed, and give the routes that are, or are gone.

        A broken file leaves the old model.
        """
        stamps = dict(filter(None, map(_stamp, model_paths(self._path))))
        # A folder that is empty for a moment, as while it is swapped, takes no route away.
        if not stamps or stamps == self._seen:
            return set()
        problems = {path.name: self.problems[path.name] for path in stamps if path.name in self.problems}
        for path in [path for path, stamp in stamps.items() if self._seen.get(path) != stamp]:
            try:
                self._open(path)
                problems.pop(path.name, None)
            except Exception as error:  # Whatever is wrong with one file, the others are served.
                problems[path.name] = str(error)
        self._seen = stamps
        self.problems = problems
        self._lines = {path: line for path, line in self._lines.items() if path in stamps}
        self._loaded = {path: route for path, route in self._loaded.items() if path in stamps}
        old = self.routes
        self._arrange()
        return {key for key in old.keys() | self.routes.keys() if old.get(key) is not self.routes.get(key)}

    def _open(self, path: Path) -> None:
        """A model belongs to the share that has its route of the timetable, whatever the model calls that."""
        line = settings_of(read_archive(path, "model", header_only=True)[0], str(path))[1]
        if RouteStops.of(line, self.schedule).route in self._share:
            self._loaded[path] = Route.of(load(path, device=self._options.device, **self._options.model_changes))
            line = self._loaded[path].line
        else:
            self._loaded.pop(path, None)
        self._lines[path] = line

    def _arrange(self) -> None:
        files = {_key(route.line): path for path, route in self._loaded.items()}
        every = {_key(line): line for line in self._lines.values()}
        every |= {key: self._loaded[path].line for key, path in files.items()}
        filed = Lines(every, self.schedule, self.related)
        if not self._options.models:
            # The server's own model of a route that has ended is nobody's mistake, and waits in case it comes back.
            ended = filed.unplaced()
            every = {key: line for key, line in every.items() if key not in ended}
            filed = Lines(every, self.schedule, filed)
        self.files = {key: path for key, path in files.items() if key in every}
        stored = {key: self._loaded[path] for key, path in self.files.items()}
        if stored and self._options.models:
            self.config = next(iter(stored.values())).forecaster.config
        device = pick_device(self._options.device)
        self._stand_ins = {
            key: self._stand_ins.get(key) or Route.of(timetable_model(line, self.config, device))
            for key, line in filed.unserved(self.config.data).items()
            if line.route in self._share
        }
        self.routes = stored | self._stand_ins
        self.related = Lines(every | self.lines, self.schedule, filed)


def _key(line: Line) -> Key:
    return line.route, line.direction


def _stamp(path: Path) -> tuple[Path, tuple[int, ...]] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return path, (found.st_mtime_ns, found.st_size, found.st_ino)
