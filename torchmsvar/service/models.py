"""The models being served, which are reloaded when their files change."""

import hashlib
import json
import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from torchmsvar.core.errors import InputError
from torchmsvar.forecast.forecaster import Models
from torchmsvar.forecast.prepared import PreparedModel
from torchmsvar.gtfs.patterns import RouteKey
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io.cells import id_key
from torchmsvar.models.network import ModelFile, model_paths
from torchmsvar.service.options import Options
from torchmsvar.trips.laying_out import lay_out
from torchmsvar.trips.layout import RouteLayout
from torchmsvar.trips.route_index import RouteIndex, loose_key


def route_key(key: RouteKey) -> str:
    """Return the text under which the store files a route and direction."""
    return json.dumps(loose_key(key))


class Share:
    """The routes that a server takes: all, some by id or short name, or as in 2/4 the second of four parts."""

    def __init__(self, text: str | None, timetable: Timetable | None = None) -> None:
        self._route_id = timetable.route_id if timetable else str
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
        return id_key(self._route_id(route))


class Served(NamedTuple):
    """The model of one of the timetable's routes."""

    model: PreparedModel
    layout: RouteLayout
    path: Path | None
    """The model's file, or None if the model comes from the timetable alone."""


class ServedModels:
    """The models of a share of the routes. A route of the timetable that has no file is served from the timetable.

    Attributes:
        models, problems: the models, and why any file failed. Both are replaced whole, so other threads can read them.
    """

    def __init__(self, path: Path, share: Container[str], options: Options, timetable: Timetable | None) -> None:
        self.problems: dict[str, str] = {}
        self.models = Models([], options.config, share, options.device)
        self._path = path
        self._share = share
        self._options = options
        self._timetable = timetable
        self._seen: dict[Path, tuple[int, ...]] = {}
        self._files: dict[Path, ModelFile] = {}
        self.reload()

    def of_route(self, route: RouteKey) -> Served | None:
        """Find the model of one of the timetable's routes and directions."""
        index = self.models.index(self._timetable)
        if (key := index.model_of(route)) is None:
            return None
        file = self.models.sources.get(key)
        return Served(self.models.prepared(index.layouts[key].line), index.layouts[key], getattr(file, "path", None))

    def reload(self) -> bool:
        """Open the new or changed files, and return whether there were any. A broken file leaves the old model."""
        stamps = dict(filter(None, map(_stamp, model_paths(self._path))))
        # A folder that is empty for a moment, as while it is swapped, takes no route away.
        if not stamps or stamps == self._seen:
            return False
        problems = {path.name: self.problems[path.name] for path in stamps if path.name in self.problems}
        for path in [path for path, stamp in stamps.items() if self._seen.get(path) != stamp]:
            try:
                self._open(path)
                problems.pop(path.name, None)
            except Exception as error:  # Whatever is wrong with one file, the others are served.
                problems[path.name] = str(error)
        self._seen = stamps
        self.problems = problems
        self._files = {path: file for path, file in self._files.items() if path in stamps}

        files = list(self._files.values())
        index = RouteIndex([file.line for file in files], self._timetable, self.models.index(self._timetable))
        if not self._options.models:
            # The server's own model of a route that has ended is nobody's mistake, and waits in case it comes back.
            files = [file for file in files if file.line.key not in index.unplaced()]
        config = files[0].config if files and self._options.models else self.models.config
        models = Models(files, config, self._share, self._options.device)
        models.index(self._timetable, earlier=index)
        self.models = models
        return True

    def _open(self, path: Path) -> None:
        """Load a model file if its route is in the share, going by the timetable's id and not the model's."""
        file = ModelFile(path, self._options.device, self._options.model_changes)
        if (lay_out(file.line, self._timetable).route_id or "") in self._share:
            file.prepared()
            self._files[path] = file
        else:
            self._files.pop(path, None)


def _stamp(path: Path) -> tuple[Path, tuple[int, ...]] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return path, (found.st_mtime_ns, found.st_size, found.st_ino)
