"""Forecasting many routes in one call."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchmsvar.archive import read_archive
from torchmsvar.devices import DeviceLike, own_defaults
from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.route.forecast.forecast import Forecast
from torchmsvar.route.forecast.records import Situation
from torchmsvar.route.model import Route, RouteModel, load
from torchmsvar.route.reading import moment_in
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, read_records, with_gtfs
from torchmsvar.transit.records.gtfs import Timetable
from torchmsvar.transit.records.lines import line_name, split_lines
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.tables.sources import Data

Key = tuple[str | None, str | None]
"""A route and a direction."""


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
        self._device, self._tables, self._models = device, tables, dict[Key, RouteModel]()
        self._files, self._unreadable = model_files(Path(path))
        self._keys, self.left_out = {loosely(key): key for key in self._files}, list(self._unreadable)
        if not self._files:
            raise InputError(
                next(iter(self.left_out), f"{path} holds no models. Give the folder that `fit --all-routes` wrote.")
            )

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._files)

    def __getitem__(self, key: Key) -> RouteModel:
        key = key if key in self._files else self._keys[loosely(key)]
        if key not in self._models:
            self._models[key] = load(self._files[key], device=self._device, **self._tables)
        return self._models[key]

    @own_defaults()
    def forecast(
        self, visits: Data, at: clock.Moment, *, samples: int = 500, seed: int | None = 0, gtfs: Timetable | None = None
    ) -> dict[Key, Forecast]:
        """Forecast each route that is in service, as its `RouteModel.forecast` would. The records are read once."""
        config, faults, moment = next(iter(self.values())).config, Faults(), clock.read_moment(at, "at")
        records = with_gtfs(visits, gtfs)
        table = read_records(
            records,
            config.data.model_copy(update={"stops": None}),
            faults,
            config.model.covariates,
            moment_in(records, moment),
        )
        faults.warn()
        situation = Situation(records.gtfs if isinstance(records, Feeds) else None)
        moment, arrays = situation.learn(table, moment), VisitArrays.of(table)
        age, forecasts, self.left_out = (
            clock.moment_seconds(moment) - arrays.numbers(col.TIME),
            {},
            list(self._unreadable),
        )
        for key, rows in split_lines(table).items():
            if not ((age[rows] >= 0) & (age[rows] <= 60 * config.forecast.stale_minutes)).any():
                continue
            try:
                if loosely(key) not in self._keys:
                    raise InputError("There is no model for it.")
                line, engine, _ = Route.of(self[key])
                forecasts[line.route, line.direction] = situation.forecast(
                    engine, arrays.cut(rows), moment, {}, samples, seed, Faults()
                )
            except InputError as error:
                self.left_out.append(f"Route {line_name(*key)} is left out: {error}")
        return forecasts


def loosely(key: Key) -> tuple[str, str]:
    """What all spellings of a route and direction share."""
    return id_key(key[0] or ""), id_key(key[1] or "")


def model_paths(path: Path) -> list[Path]:
    """The files in a folder that may be models, or the one file."""
    return sorted(path.glob("[!.]*.safetensors")) if path.is_dir() else [path]


def model_files(path: Path) -> tuple[dict[Key, Path], list[str]]:
    """Each model's file, by what its header says that it is of, and what is wrong with the other files."""
    files, problems = {}, []
    for file in model_paths(path):
        try:
            line = read_archive(file, "model", header_only=True)[0]["line"]
            files[line["route"], line["direction"]] = file
        except InputError as error:
            problems.append(str(error))
    return files, problems
