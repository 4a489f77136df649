"""Imputing the missing arrival times and loads of recorded runs."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.core.faults import Faults
from torchmsvar.devices import reproducible
from torchmsvar.features.batch import batch_of
from torchmsvar.forecast.prepared import Engine
from torchmsvar.forecast.sequences import bridge_loads, neighbours, sample_in_full, whole_sequences
from torchmsvar.io import columns as col
from torchmsvar.io.clock import from_seconds
from torchmsvar.trips.cleaning import count_missing, finished_runs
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
    """Return a row for every stop of every run, with the median and 90 % interval of each missing value.

    The `trips` were made of the `visits`, of which `table` is the user's form.
    """
    line = engine.line
    count_missing(trips, line.has_loads, faults)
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
    """Carry the user's other columns over to the filled rows. A new row gets only those that never vary in a run."""
    run = visits.runs.of_row
    position = place_visits(visits, np.zeros_like(visits.runs.first), [line.stops], None, True, Faults())
    given = table.assign(stop_position=position + 1)
    keys, others = [col.DATE, col.TRIP], [name for name in given if name not in filled and name != col.SUMMED]
    labels = (*col.VISIT_IDS, *WORDS, col.TRIP_RELATION)
    of_run = [name for name in others if name not in VISITS.columns or name in labels]
    of_run = [name for name in of_run if given[name].astype(str).groupby(run).nunique().max() == 1]
    by_stop = given.drop_duplicates([*keys, "stop_position"], keep="last").drop(columns=of_run)
    found = filled[[*keys, "stop_position"]].astype(dict.fromkeys(keys, "str")).merge(by_stop, "left")
    return found.merge(given.drop_duplicates(keys)[[*keys, *of_run]], "left")[others]


def _fill_day(engine: Engine, day: Trips, samples: int, faults: Faults) -> tuple[np.ndarray, np.ndarray]:
    """Return quantiles [level, run, stop] of times and loads. Runs are sampled a few at once, with their neighbours."""
    line = engine.line
    times, loads = (np.tile(known, (len(_LEVELS), 1, 1)) for known in (day.times, day.loads))
    whole = whole_sequences(engine, batch_of(day, faults), None)
    lacks_a_load = line.has_loads & np.isnan(day.loads[:, :-1]).any(axis=1)
    incomplete = np.flatnonzero(np.isnan(day.times).any(axis=1) | lacks_a_load)
    if not len(incomplete):
        return times, loads
    group, window = np.unique(incomplete // _RUNS_AT_ONCE, return_inverse=True)
    length = min(len(day), _RUNS_AT_ONCE + 2)
    start = (_RUNS_AT_ONCE * group - 1).clip(0, len(day) - length)
    windows = whole.cut(np.zeros_like(start))._replace(start=start, length=np.full_like(start, length))
    drawn = sample_in_full(engine, windows, samples).values.cpu()[:, window, incomplete - start[window]].double()

    filled = _fill_times(drawn[..., line.seconds], torch.from_numpy(day.times[incomplete]))
    times[:, incomplete] = np.where(np.isnan(times[:, incomplete]), filled, times[:, incomplete])
    if line.has_loads:
        bridged, misfit = bridge_loads(drawn[..., line.loads], torch.from_numpy(day.loads[incomplete, :-1]))
        filled = _quantiles(bridged, misfit.abs()).round(3)
        loads[:, incomplete, :-1] = np.where(np.isnan(loads[:, incomplete, :-1]), filled, loads[:, incomplete, :-1])
    return times, loads


def _fill_times(links: Float[Tensor, "sample run link"], known: Float[Tensor, "run stop"]) -> np.ndarray:
    """Return quantiles of arrivals. Each sample is stretched to fit its gap, and those that need it least are kept."""
    elapsed = torch.nn.functional.pad((links + 1e-3).cumsum(-1), (1, 0))
    before, after = neighbours(~known.isnan())
    before, after = before.where(before >= 0, after), after.where(after < known.shape[-1], before)
    start, end = (elapsed.gather(-1, index.expand_as(elapsed)) for index in (before, after))
    gap = known.gather(-1, after) - known.gather(-1, before)
    stretch = (gap / (end - start)).where(after > before, 1)
    return _quantiles(known.gather(-1, before) + stretch * (elapsed - start), (gap - (end - start)).abs())


def _quantiles(values: Float[Tensor, "sample run place"], misfit: Float[Tensor, "sample run place"]) -> np.ndarray:
    """Return quantiles of the samples that missed the next known value by least."""
    best = misfit.argsort(dim=0, stable=True)[: max(1, round(_KEPT_SHARE * len(values)))]
    return np.quantile(values.gather(0, best).numpy(), _LEVELS, axis=0, method="weibull")  # Unbiased in coverage.
