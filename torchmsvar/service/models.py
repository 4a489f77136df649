"""The models being served, which follow their files."""

import hashlib
import json
import logging
import re
from pathlib import Path
from typing import Any

from torchmsvar.archive import read_archive
from torchmsvar.errors import InputError
from torchmsvar.network.folder import model_paths
from torchmsvar.route.loading import load, timetable_model
from torchmsvar.route.model import Route
from torchmsvar.state.lines import Key, Lines, loosely
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.timetable.schedule import Schedule

log = logging.getLogger("torchmsvar")


def route_key(key: Key) -> str:
    """A route and direction as the store names them."""
    return json.dumps(loosely(key))


class Share:
    """Which routes a server takes: all, some by id, or as in 2/4 the second of four parts of any network."""

    def __init__(self, text: str | None) -> None:
        self._part = re.fullmatch(r"(\d+)/(\d+)", text or "")
        self._ids = {loosely((name.strip(), None))[0] for name in text.split(",")} if text else None
        if self._part and not 1 <= int(self._part[1]) <= int(self._part[2]):
            raise InputError(f"--routes cannot be {text}. Give a part such as 2/4, or route ids with commas between.")

    def __contains__(self, route: str | None) -> bool:
        name = loosely((route, None))[0]
        if self._part:
            return (
                int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) % int(self._part[2])
                == int(self._part[1]) - 1
            )
        return self._ids is None or name in self._ids


class Models:
    """`routes` and `problems` are replaced whole, so other threads can read them.

    A route of the timetable that has no file is served from the timetable alone.
    """

    def __init__(
        self, path: Path, share: Share, device: str, changes: dict[str, dict[str, Any]], schedule: Schedule | None
    ) -> None:
        self._schedule = schedule
        self._stored: dict[str, Route] = {}
        self._lines: Lines | None = None
        self._path, self._share, self._device, self._changes = path, share, device, changes
        self._seen: dict[Path, tuple[int, ...]] = {}
        self._keys: dict[Path, str] = {}
        self.routes: dict[str, Route] = {}
        self.problems: dict[str, str] = {}
        self.reload()
        if not self.routes:
            raise InputError(
                next(iter(self.problems.values()), f"{path} holds no model to serve. Check the path, and --routes.")
            )

    @property
    def lines(self) -> dict[Key, Line]:
        """Each model's line, as the state takes them."""
        return {(route.line.route, route.line.direction): route.line for route in self.routes.values()}

    def reload(self) -> set[str]:
        """Open the files that are new or changed, and give their routes. A broken file leaves the old model."""
        stamps, routes, changed = dict(filter(None, map(_stamp, model_paths(self._path)))), dict(self._stored), set()
        problems = {name: text for name, text in self.problems.items() if name in {path.name for path in stamps}}
        for path in [path for path, stamp in stamps.items() if self._seen.get(path) != stamp]:
            try:
                line = read_archive(path, "model", header_only=True)[0]["line"]
                if line["route"] in self._share:
                    key = route_key((line["route"], line["direction"]))
                    routes[key], self._keys[path] = Route.of(load(path, device=self._device, **self._changes)), key
                    changed.add(key)
                problems.pop(path.name, None)
            except Exception as error:  # Whatever is wrong with one file, the others are served.
                problems[path.name] = str(error)
                log.warning("A model cannot be opened, and any older one stays. %s", error)
        # A folder that is empty for a moment, as while it is swapped, takes no route away.
        self._keys = {path: key for path, key in self._keys.items() if path in stamps or not stamps}
        kept = set(self._keys.values())
        changed |= routes.keys() - kept
        self._seen = stamps
        self.problems = problems
        self._stored = {key: each for key, each in routes.items() if key in kept}
        if changed:
            self.routes = self._stored | self._stand_ins()
        return changed

    def _stand_ins(self) -> dict[str, Route]:
        if not self._stored:
            return {}
        first = next(iter(self._stored.values())).forecaster
        stored = {(route.line.route, route.line.direction): route.line for route in self._stored.values()}
        self._lines = Lines(stored, self._schedule, self._lines)
        unserved = self._lines.unserved(first.config.data)
        if unserved:
            log.info("%d routes have no model, and are forecast from their scheduled times.", len(unserved))
        return {
            route_key(key): Route.of(timetable_model(line, first.config, first.device))
            for key, line in unserved.items()
            if line.route in self._share
        }


def _stamp(path: Path) -> tuple[Path, tuple[int, ...]] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return path, (found.st_mtime_ns, found.st_size, found.st_ino)
