"""A route's runs as a torch Dataset."""

from typing import Self

from torch.utils.data import Dataset

from torchmsvar.files import PathLike
from torchmsvar.route.config import Config
from torchmsvar.transit.batch import RunBatch
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.line import Line, survey
from torchmsvar.transit.runs import Runs
from torchmsvar.transit.sources import Data
from torchmsvar.transit.visits import load_visits, name_of


class RunDataset(Dataset[RunBatch]):
    """One item per service day: its runs in order of departure. Batch them with `collate_runs`.

    Args:
        visits: one route's records, as anything that `read_visits` takes.
        config: a preset's name, a TOML file or a `Config`.

    Attributes:
        days: each item's service date.
        trips: each item's trip ids.
        value_names: the last axis of `RunBatch.values`.
    """

    def __init__(self, visits: Data, config: PathLike | Config = "default") -> None:
        settings, faults = Config.load(config), Faults()
        table = load_visits(visits, settings.data, faults, settings.model.covariates)
        self._fill(*survey(table, settings.data, settings.model, faults, name_of(visits)), faults)

    @classmethod
    def _of(cls, line: Line, runs: Runs, faults: Faults) -> Self:
        dataset = cls.__new__(cls)
        dataset._fill(line, runs, faults)
        return dataset

    def _fill(self, line: Line, runs: Runs, faults: Faults) -> None:
        days = runs.days()
        self.days, self.trips = [day.date[0] for day in days], [list(day.trip) for day in days]
        self.value_names = line.value_names
        self._items = [line.tensors(day, faults) for day in days]
        faults.warn()

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> RunBatch:
        return self._items[index]
