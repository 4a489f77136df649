"""Forecasting many routes in one call."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from torchmsvar.archive import read_archive
from torchmsvar.devices import DeviceLike, own_defaults, pick_device
from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.garbage import collection_paused
from torchmsvar.route.config import Config
from torchmsvar.route.forecast.batch import check_request
from torchmsvar.route.forecast.forecast import Forecast, has_news
from torchmsvar.route.forecast.outlook import look_ahead
from torchmsvar.route.forecast.routes import Request
from torchmsvar.route.loading import load, timetable_model
from torchmsvar.route.model import RouteModel, forecaster_of
from torchmsvar.route.parts import settings_of
from torchmsvar.state.lines import Key, Lines, loosely
from torchmsvar.state.rows import Reader
from torchmsvar.state.state import Asked, State
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, with_gtfs
from torchmsvar.transit.records.lines import line_name
from torchmsvar.transit.runs.line import Line
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables.sources import Data
from torchmsvar.transit.timetable.gtfs import Timetable
from torchmsvar.transit.timetable.schedule import Schedule, schedule_of


class Network(Mapping[Key, RouteModel]):
    """The models in a folder, by route and direction. Each is loaded when first used.

    Args:
        path: the folder that `fit --all-routes` wrote, or one model's file.
        device: where to put the models, or "auto".
        tables: changes to their `data` and `forecast` settings, as in `load`.

    Attributes:
        left_out: why a file could not be opened, or why a route in service had no forecast in the last call.
    """

    def __init__(self, path: PathLike, *, device: DeviceLike = "cpu", **tables: dict[str, Any]) -> None:
        self._headers, self._unreadable = _read_headers(Path(path))
        self.left_out = list(self._unreadable)
        if not self._headers:
            raise InputError(
                next(iter(self.left_out), f"{path} holds no models. Give the folder that `fit --all-routes` wrote.")
            )
        self._files = {key: file for key, (file, _) in self._headers.items()}
        self._is_folder = Path(path).is_dir()
        self._stand_ins: dict[Key, tuple[Config, Line]] = {}
        self._schedule: Schedule | None = None
        self._related: Lines | None = None
        self._tables = tables
        self._models = _Models(self._files, device, tables)

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._files)

    def __getitem__(self, key: Key) -> RouteModel:
        return self._models.get(key, self._stand_ins.get(key))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_schedule": None, "_related": None}

    @own_defaults()
    @collection_paused()
    def forecast(
        self, visits: Data, at: clock.Moment, *, samples: int = 500, seed: int | None = 0, gtfs: Timetable | None = None
    ) -> dict[Key, Forecast]:
        """Forecast each route that is in service, as its `RouteModel.forecast` would. The records are read once.

        With `gtfs`, a route that has no model in the folder is forecast from the timetable.
        """
        moment = clock.read_moment(at, "at")
        records = with_gtfs(visits, gtfs)
        faults = Faults()
        config = next(iter(self._settings.values()))[0]
        state = network_state(config, self._lines_for(records), records, self._related)
        self._related = state.lines
        every = self._settings | self._stand_ins
        state.add(state.reader.records(records, faults), faults)
        now = clock.moment_seconds(state.zones.in_clock(moment))
        state.count_pings(now, faults)
        faults.warn()

        heard = {
            line: state.lines.model_of(line) for line in state.active_lines(now, 60 * config.forecast.stale_minutes)
        }
        in_service = set(heard.values())
        results: dict[Key, Forecast | str] = {}
        # A timetable may have trips about to leave where no bus has been heard.
        asked = [
            Asked(key, Faults(), every[key][0].forecast.plan_minutes)
            for key, stops in state.lines.stops.items()
            if key in in_service or (stops.timetable_line and key not in state.lines.displaced)
        ]
        requests = {}
        for (key, own_faults, _), day in zip(asked, state.days(asked, moment), strict=True):
            try:
                request = Request(forecaster_of(self[key]), day, own_faults)
                check_request(request, samples)
                requests[key] = request
            except InputError as error:
                results[key] = _left_out(key, str(error))
        results |= zip(requests, map(Forecast, look_ahead(list(requests.values()), samples, seed)), strict=True)
        results = dict(sorted(results.items(), key=lambda each: loosely(each[0])))

        self.left_out = self._unreadable + [each for each in results.values() if isinstance(each, str)]
        self.left_out += [_left_out(line, "There is no model for it.") for line, key in heard.items() if key is None]
        self.left_out += [_left_out(key, why) for key, why in state.lines.unplaced().items() if key not in results]
        return {
            key: each
            for key, each in results.items()
            if isinstance(each, Forecast) and (key in in_service or has_news(each))
        }

    def _lines_for(self, records: Data | Feeds) -> dict[Key, Line]:
        """The models' lines and, in a folder, those of a timetable's other routes, which are kept until it changes."""
        lines = {key: line for key, (_, line) in self._settings.items()}
        schedule = schedule_of(records.gtfs) if isinstance(records, Feeds) else None
        if schedule is not self._schedule:
            config = next(iter(self._settings.values()))[0]
            self._schedule = schedule
            self._related = Lines(lines, schedule)
            unserved = self._related.unserved(config.data) if self._is_folder else {}
            self._stand_ins = {key: (config, line) for key, line in unserved.items()}
        return lines | {key: line for key, (_, line) in self._stand_ins.items()}

    @cached_property
    def _settings(self) -> dict[Key, tuple[Config, Line]]:
        return {key: settings_of(header, str(file), **self._tables) for key, (file, header) in self._headers.items()}


class _Models:
    """The models that have been loaded."""

    def __init__(self, files: dict[Key, Path], device: DeviceLike, tables: dict[str, Any]) -> None:
        self._files = files
        self._device = device
        self._tables = tables
        self._keys = {loosely(key): key for key in files}
        self._loaded: dict[Key, RouteModel] = {}
        self._standing_in: dict[Key, tuple[Line, RouteModel]] = {}

    def get(self, key: Key, stand_in: tuple[Config, Line] | None) -> RouteModel:
        """A model, under any spelling of its names, which is loaded if it has not been. Or a timetable's line."""
        if stand_in:
            config, line = stand_in
            if key not in self._standing_in or self._standing_in[key][0] is not line:
                self._standing_in[key] = line, timetable_model(line, config, pick_device(self._device))
            return self._standing_in[key][1]
        key = key if key in self._files else self._keys[loosely(key)]
        if key not in self._loaded:
            self._loaded[key] = load(self._files[key], device=self._device, **self._tables)
        return self._loaded[key]


def network_state(
    config: Config, lines: Mapping[Key, Line], records: Data | Feeds, earlier: Lines | None = None
) -> State:
    """An empty state for some models' lines, which reads such records by one model's settings."""
    settings = config.data.model_copy(update={"stops": None})
    reader = Reader(settings, config.model.covariates, records.gtfs if isinstance(records, Feeds) else None)
    return State(reader, lines, is_live=False, earlier=earlier)


def _left_out(key: Key, why: str) -> str:
    return f"Route {line_name(*key)} is left out: {why}"


def model_paths(path: Path) -> list[Path]:
    """The files in a folder that may be models, or the one file."""
    return sorted(path.glob("[!.]*.safetensors")) if path.is_dir() else [path]


def _read_headers(path: Path) -> tuple[dict[Key, tuple[Path, dict[str, Any]]], list[str]]:
    """Each model's file and header, by what that says it is of, and what is wrong with the other files."""
    headers = {}
    problems = []
    for file in model_paths(path):
        try:
            header = read_archive(file, "model", header_only=True)[0]
            headers[header["line"]["route"], header["line"]["direction"]] = file, header
        except InputError as error:
            problems.append(str(error))
    return headers, problems
