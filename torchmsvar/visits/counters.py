"""Finding the vehicles whose passenger counters drift or stick."""

import numpy as np
import pandas as pd

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.io import columns as col
from torchmsvar.visits.visits import Visits

LEAST_STUCK_STOPS = 4
_DRIFT_SHARE, _DRIFT_RIDERS = 0.03, 20  # Sound counters' boardings and alightings differ by less, in share or number.
_LEAST_RUNS = 3
_MOST_NAMED = 5
_STUCK_SHARE = 0.25  # Of a vehicle's runs.


def count_faulty_counters(visits: Visits, faults: Faults) -> None:
    """Count the vehicles whose counters have a problem, and name the first few."""
    if col.LOAD in visits and col.VEHICLE in visits:
        table = survey_counters(visits)
        named = [f"{vehicle} {problem}" for vehicle, problem in table[[col.VEHICLE, "problem"]].to_numpy() if problem]
        faults.add(Kind.DRIFTING_COUNTER, len(named), ", ".join(named[:_MOST_NAMED]))


def survey_counters(visits: Visits) -> pd.DataFrame:
    """Tabulate each vehicle that counts passengers, with what is wrong with its counter, if anything."""
    loads, runs = visits.numbers(col.LOAD), visits.runs
    known = runs.sum(np.isfinite(loads))
    is_counted = (known > 0) & (visits.first(col.VEHICLE) != "")
    is_counted &= np.isin(visits.first(col.LOAD_UNIT), ["", col.PASSENGERS])
    loads = np.where(np.isfinite(loads), loads, np.nan)
    of_runs = pd.DataFrame(
        {
            "mean_load": runs.sum(np.nan_to_num(loads)) / known.clip(1),
            "lowest": runs.min(loads),
            "stuck_runs": (runs.min(loads) == runs.max(loads)) & (known >= LEAST_STUCK_STOPS),
            **{
                name: runs.sum(np.nan_to_num(list(map(visits.numbers, doors)), posinf=0, neginf=0).sum(axis=0))
                for name, doors in (("boardings", col.BOARDINGS), ("alightings", col.ALIGHTINGS))
            },
        }
    )[is_counted]
    vehicles = pd.Index(visits.first(col.VEHICLE)[is_counted], name=col.VEHICLE)
    groups = of_runs.groupby(vehicles)
    table = groups.agg({"mean_load": "mean", "boardings": "sum", "alightings": "sum", "stuck_runs": "sum"})
    table.insert(0, "runs", groups.size())

    on, off = table["boardings"], table["alightings"]
    least = (_DRIFT_SHARE * np.maximum(on, off)).clip(lower=_DRIFT_RIDERS)
    # A counter errs on nearly every run, whereas riders stay on past a route's end on some.
    left_on = (of_runs["boardings"] - of_runs["alightings"]).groupby(vehicles)
    problems = {
        "sticks": table["stuck_runs"] >= (_STUCK_SHARE * table["runs"]).clip(lower=_LEAST_RUNS),
        "misses alightings": (off > 0) & (on - off > least) & (left_on.quantile(0.25) > 0.5),
        "misses boardings": (on > 0) & (off - on > least) & (left_on.quantile(0.75) < -0.5),
        # Even where it is emptiest on a run, it reads more than the others' lowest by their whole mean load.
        "reads high": (groups["lowest"].median() > of_runs["lowest"].median() + of_runs["mean_load"].median())
        & (table["runs"] >= _LEAST_RUNS),
    }
    return table.assign(problem=np.select(list(problems.values()), list(problems), "")).reset_index()
