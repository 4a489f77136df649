"""Filling the gaps in recorded runs."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.core.faults import Faults
from torchmsvar.devices import reproducible
from torchmsvar.features.batch import collate_runs, day_tensors
from torchmsvar.forecast.prepared import Engine
from torchmsvar.forecast.sequences import bridge_loads, neighbours, sample_in_full, whole_sequences
from torchmsvar.io import columns as col
from torchmsvar.io.clock import from_seconds
from torchmsvar.trips.cleaning import count_holes, finished_runs
from torchmsvar.trips.line import Line
from torchmsvar.trips.trips import Trips
from torchmsvar.visits.schema import VISITS, WORDS
from torchmsvar.visits.stops import place_visits
from torchmsvar.visits.visits import Visits

_RUNS_AT_ONCE = 4
_KEPT_SHARE = 0.15
_LEVELS = (0.5, 0.05, 0.95)


def fill_gaps(
    engine: Engine,
    trips: Trips,
    table: pd.DataFrame,
    visits: Visits,
    ends: bool,
    samples: int,
    seed: int,
    faults: Faults,
) -> pd.DataFrame:
    """A row for every stop of every run, with the medians and intervals of what was missing.

    The `trips` were made of the `visits`, of which `table` is the user's form.
    """
    line = engine.line
    count_holes(trips, line.has_loads, faults)
    runs = finished_runs(trips, faults)
    with reproducible(seed, engine.device):
        filled = [_fill_day(engine, day, samples, faults) for day in runs.days()]
    times, loads = (np.concatenate(quantiles, axis=1) for quantiles in zip(*filled, strict=True))

    position = np.arange(len(line.stops))
    run, stop = (ends | ((position >= runs.first[:, None]) & (position <= runs.reached[:, None]))).nonzero()
    names = {col.VEHICLE: runs.vehicle[run], col.ROUTE: line.route, col.DIRECTION: line.direction}
    columns: dict[str, Any] = {col.DATE: runs.date[run], col.TRIP: runs.trip[run], col.SEQUENCE: stop + 1}
    columns |= {col.STOP: np.array(line.stops)[stop], "stop_position": stop + 1}
    columns |= {name: values for name, values in names.items() if name in table}
    median, low, high = (from_seconds(each[run, stop], table[col.TIME].dt.tz) for each in times)
    columns |= {
        col.TIME: median,
        "arrival_imputed": np.isnan(runs.times[run, stop]),
        "arrival_q05": low,
        "arrival_q95": high,
    }
    if line.has_loads:
        median, low, high = loads[:, run, stop]
        flag = np.isnan(runs.loads[run, stop]) & ~np.isnan(median)
        columns |= {col.LOAD: median, "load_imputed": flag, "load_q05": low, "load_q95": high}
    filled_in = pd.DataFrame(columns)
    return filled_in.join(_other_columns(table, visits, filled_in, line))


def _other_columns(table: pd.DataFrame, visits: Visits, filled: pd.DataFrame, line: Line) -> pd.DataFrame:
    """The rest of each given row. A new row gets the values that never vary within a run."""
    run = visits.runs.of_row
    position = place_visits(visits, np.zeros_like(visits.runs.first), [line.stops], None, True, Faults())
    given = table.assign(stop_position=position + 1)
    keys, others = [col.DATE, col.TRIP], [name for name in given if name not in filled and name != col.SUMMED]
    of_run = [
        name for name in others if name not in VISITS.columns or name in (*col.VISIT_IDS, *WORDS, col.TRIP_RELATION)
    ]
    of_run = [name for name in of_run if given[name].astype(str).groupby(run).nunique().max() == 1]
    by_stop = given.drop_duplicates([*keys, "stop_position"], keep="last").drop(columns=of_run)
    found = filled[[*keys, "stop_position"]].astype(dict.fromkeys(keys, "str")).merge(by_stop, "left")
    return found.merge(given.drop_duplicates(keys)[[*keys, *of_run]], "left")[others]


def _fill_day(engine: Engine, day: Trips, samples: int, faults: Faults) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles [level, run, stop] of times and loads. A few runs are sampled at once, between their neighbours."""
    line = engine.line
    times, loads = (np.tile(known, (len(_LEVELS), 1, 1)) for known in (day.times, day.loads))
    whole = whole_sequences(engine, collate_runs([day_tensors(day, faults)]), None)
    holey = np.flatnonzero(np.isnan(day.times).any(axis=1) | (line.has_loads & np.isnan(day.loads[:, :-1]).any(axis=1)))
    if not len(holey):
        return times, loads
    group, window = np.unique(holey // _RUNS_AT_ONCE, return_inverse=True)
    length = min(len(day), _RUNS_AT_ONCE + 2)
    start = (_RUNS_AT_ONCE * group - 1).clip(0, len(day) - length)
    windows = whole.cut(np.zeros_like(start))._replace(start=start, length=np.full_like(start, length))
    drawn = sample_in_full(engine, windows, samples).values.cpu()[:, window, holey - start[window]].double()

    filled = _fill_times(drawn[..., line.seconds], torch.from_numpy(day.times[holey]))
    times[:, holey] = np.where(np.isnan(times[:, holey]), filled, times[:, holey])
    if line.has_loads:
        filled = _fill_loads(drawn[..., line.loads], torch.from_numpy(day.loads[holey, :-1]))
        loads[:, holey, :-1] = np.where(np.isnan(loads[:, holey, :-1]), filled, loads[:, holey, :-1])
    return times, loads


def _fill_times(links: Float[Tensor, "sample run link"], known: Float[Tensor, "run stop"]) -> np.ndarray:
    """Stretch each sample to fit its gap, trusting the samples that need it least."""
    elapsed = torch.nn.functional.pad((links + 1e-3).cumsum(-1), (1, 0))
    before, after = neighbours(~known.isnan())
    before, after = before.where(before >= 0, after), after.where(after < known.shape[-1], before)
    start, end = (elapsed.gather(-1, index.expand_as(elapsed)) for index in (before, after))
    gap = known.gather(-1, after) - known.gather(-1, before)
    stretch = (gap / (end - start)).where(after > before, 1)
    return _quantiles(known.gather(-1, before) + stretch * (elapsed - start), (gap - (end - start)).abs())


def _fill_loads(landed: Float[Tensor, "sample run link"], known: Float[Tensor, "run link"]) -> np.ndarray:
    loads, misfit = bridge_loads(landed, known)
    return _quantiles(loads, misfit.abs()).round(3)


def _quantiles(values: Float[Tensor, "sample run place"], misfit: Float[Tensor, "sample run place"]) -> np.ndarray:
    best = misfit.argsort(dim=0, stable=True)[: max(1, round(_KEPT_SHARE * len(values)))]
    return np.quantile(values.gather(0, best).numpy(), _LEVELS, axis=0, method="weibull")  # Unbiased in coverage.
