"""A route's runs as torch Datasets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import PathLike
from torchmsvar.devices import own_defaults
from torchmsvar.features.batch import RunBatch, collate_runs, day_tensors
from torchmsvar.forecast.config import Config
from torchmsvar.io.sources import Data
from torchmsvar.models.reading import read_history
from torchmsvar.trips.survey import survey
from torchmsvar.trips.trips import Trips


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
        history = read_history(visits, settings, None, faults)
        self._fill(survey(history, settings.data, settings.model, faults, history.name)[1], faults)

    def _fill(self, runs: Trips, faults: Faults) -> None:
        days = runs.days()
        self.days, self.trips = [day.date[0] for day in days], [list(day.trip) for day in days]
        self.value_names = runs.layout.line.value_names
        self._items = [day_tensors(day, faults) for day in days]
        faults.warn()

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> RunBatch:
        return self._items[index]


def dataset_of(runs: Trips, faults: Faults) -> RunDataset:
    """Make the dataset of runs that are already laid out on a route's stops."""
    dataset = RunDataset.__new__(RunDataset)
    dataset._fill(runs, faults)  # noqa: SLF001
    return dataset


class MomentDataset(Dataset[tuple[RunBatch, Tensor]]):
    """One item for each moment at which a bus was on the road. `RouteModel.moments` makes one.

    Attributes:
        days: each item's service date.
        seconds: each item's moment, in seconds since that date's midnight.
    """

    def __init__(self, runs: Trips, every_minutes: float) -> None:
        if not every_minutes >= 1:
            raise InputError(f"every_minutes cannot be {every_minutes}. Give 1 or more.")
        self._items: list[tuple[Trips, float]] = []
        for day in runs.days():
            began, ended = np.fmin.reduce(day.times, axis=1), day.last_time
            moments = np.arange(day.midnight[0], np.nanmax(ended), 60 * every_minutes)
            self._items += [(day, now) for now in moments if ((began <= now) & (now < ended)).any()]
        self.days = [day.date[0] for day, _ in self._items]
        self.seconds = [float(now - day.midnight[0]) for day, now in self._items]

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> tuple[RunBatch, Bool[Tensor, "run dim"]]:
        day, now = self._items[index]
        day = day[np.fmin.reduce(day.times, axis=1) <= now]
        # A stop with no time had been passed once a later one had been reached.
        is_past = np.logical_or.accumulate(day.times[:, ::-1] <= now, axis=1)[:, ::-1]
        so_far = replace(day, times=np.where(is_past, day.times, np.nan), loads=np.where(is_past, day.loads, np.nan))
        return day_tensors(day, Faults()), ~day_tensors(so_far, Faults()).values.isnan()

    @staticmethod
    def collate(items: Sequence[tuple[RunBatch, Tensor]]) -> tuple[RunBatch, Bool[Tensor, "batch run dim"]]:
        """Pad items into a batch. This is the `collate_fn` for a `DataLoader`."""
        return collate_runs([runs for runs, _ in items]), pad_sequence([seen for _, seen in items], batch_first=True)
