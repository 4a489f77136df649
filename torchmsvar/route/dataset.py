"""A route's runs as a torch Dataset."""

from torch.utils.data import Dataset

from torchmsvar.devices import own_defaults
from torchmsvar.files import PathLike
from torchmsvar.route.config import Config
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.positions.intake import read_records
from torchmsvar.transit.records.visits import name_of
from torchmsvar.transit.runs.batch import RunBatch, day_tensors
from torchmsvar.transit.runs.line import Line, survey
from torchmsvar.transit.runs.runs import Runs
from torchmsvar.transit.tables.sources import Data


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

    @own_defaults()
    def __init__(self, visits: Data, config: PathLike | Config = "default") -> None:
        settings, faults = Config.load(config), Faults()
        table = read_records(visits, settings.data, faults, settings.model.covariates)
        self._fill(*survey(table, settings.data, settings.model, faults, name_of(visits)), faults)

    def _fill(self, line: Line, runs: Runs, faults: Faults) -> None:
        days = runs.days()
        self.days, self.trips = [day.date[0] for day in days], [list(day.trip) for day in days]
        self.value_names = line.value_names
        self._items = [day_tensors(line, day, faults) for day in days]
        faults.warn()

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> RunBatch:
        return self._items[index]


def dataset_of(line: Line, runs: Runs, faults: Faults) -> RunDataset:
    """The dataset of runs that are already laid out on a line."""
    dataset = RunDataset.__new__(RunDataset)
    dataset._fill(line, runs, faults)  # noqa: SLF001
    return dataset
