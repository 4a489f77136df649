"""Forecasting many routes in one call."""

from collections import ChainMap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from torchmsvar.archive import read_archive
from torchmsvar.devices import DeviceLike, own_defaults
from torchmsvar.errors import InputError
from torchmsvar.files import PathLike
from torchmsvar.route.forecast.forecast import Forecast
from torchmsvar.route.forecast.records import Situation
from torchmsvar.route.model import Route, RouteModel, load
from torchmsvar.route.network.workers import Workers
from torchmsvar.route.reading import moment_in
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import Feeds, read_records, with_gtfs
from torchmsvar.transit.records.gtfs import Timetable
from torchmsvar.transit.records.lines import line_name, split_lines
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.tables.dates import to_seconds
from torchmsvar.transit.tables.sources import Data

Key = tuple[str | None, str | None]
"""A route and a direction."""


class Network(Mapping[Key, RouteModel]):
    """The models in a folder, by route and direction. Each is loaded when first used.

    Args:
        path: the folder that `fit --all-routes` wrote, or one model's file.
        device: where to put the models, or "auto".
        workers: how many processes share out the routes in `forecast`. With one, this process does them all.
        tables: changes to their `data` and `forecast` settings, as in `load`.

    Attributes:
        left_out: why a file could not be opened, or why a route in service had no forecast in the last call.
    """

    def __init__(
        self, path: PathLike, *, device: DeviceLike = "cpu", workers: int = 1, **tables: dict[str, Any]
    ) -> None:
        if workers < 1:
            raise InputError(f"workers cannot be {workers}. Ask for at least 1.")
        self._files, self._unreadable = model_files(Path(path))
        self.left_out = list(self._unreadable)
        if not self._files:
            raise InputError(
                next(iter(self.left_out), f"{path} holds no models. Give the folder that `fit --all-routes` wrote.")
            )
        self._models = _Models(self._files, device, tables)
        self._shares = min(workers, len(self._files))
        self._share_of = {loosely(key): index % self._shares for index, key in enumerate(self._files)}
        self._workers = Workers(self._models.forecast)

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._files)

    def __getitem__(self, key: Key) -> RouteModel:
        return self._models.get(key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """End the workers now, and not when the network is dropped."""
        self._workers.close()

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
        moment = situation.learn(table, moment)
        age = clock.moment_seconds(moment) - to_seconds(table[col.TIME])
        recent = (age >= 0) & (age <= 60 * config.forecast.stale_minutes)
        lines = {key: rows for key, rows in split_lines(table).items() if recent[rows].any()}
        share = np.full(len(table), -1)
        for key, rows in lines.items():
            share[rows] = self._share_of.get(loosely(key), 0)
        jobs = [_Job(table[share == index], situation, moment, samples, seed) for index in range(self._shares)]
        done = ChainMap(*(self._workers.map(jobs) if len(jobs) > 1 else map(self._models.forecast, jobs)))
        results = {key: done[key] for key in lines}
        self.left_out = self._unreadable + [each for each in results.values() if isinstance(each, str)]
        return {self._models.spelling(key): each for key, each in results.items() if isinstance(each, Forecast)}


class _Job(NamedTuple):
    visits: pd.DataFrame
    situation: Situation
    at: pd.Timestamp
    samples: int
    seed: int | None


class _Models:
    """The models that one process has loaded."""

    def __init__(self, files: dict[Key, Path], device: DeviceLike, tables: dict[str, Any]) -> None:
        self._files, self._device, self._tables = files, device, tables
        self._keys, self._loaded = {loosely(key): key for key in files}, dict[Key, RouteModel]()

    def spelling(self, key: Key) -> Key:
        """The route and direction as its model has them."""
        return key if key in self._files else self._keys[loosely(key)]

    def get(self, key: Key) -> RouteModel:
        """A model, which is loaded if it has not been."""
        if (key := self.spelling(key)) not in self._loaded:
            self._loaded[key] = load(self._files[key], device=self._device, **self._tables)
        return self._loaded[key]

    def forecast(self, job: _Job) -> dict[Key, Forecast | str]:
        """For each route in the visits, its forecast or why it has none."""
        arrays, results = VisitArrays.of(job.visits), dict[Key, Forecast | str]()
        for key, rows in split_lines(job.visits).items():
            try:
                if loosely(key) not in self._keys:
                    raise InputError("There is no model for it.")
                engine, own = Route.of(self.get(key)).engine, arrays.cut(rows)
                results[key] = job.situation.forecast(engine, own, job.at, {}, job.samples, job.seed, Faults())
            except InputError as error:
                results[key] = f"Route {line_name(*key)} is left out: {error}"
        return results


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
