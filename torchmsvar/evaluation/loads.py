"""Scoring loads, statuses and the chance of crowding, beside history and beside repeating the last report.

`evaluate` and the service's running accuracy share this.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchmsvar.forecast.batch import RouteSamples
from torchmsvar.io.table import Table
from torchmsvar.trips.occupancy import Gauge, last_reported

LOAD_FORECASTERS = ("model", "history", "last_report")
_CHANCE_BINS = (0, 0.05, 0.2, 0.4, 0.6, 0.8, 1)


def load_forecasts(
    route_samples: RouteSamples, history: Float[np.ndarray, "sample bus stop"], crowded: Float[np.ndarray, " #bus"]
) -> Table:
    """Tabulate each load ahead. Its `median`, `status` and `chance` of passing `crowded` are by forecaster."""
    trips, gauge = route_samples.trips, route_samples.gauge()
    bus, stop = np.nonzero(route_samples.promised & ~np.isnan(route_samples.summary.load[2]))
    limit = np.broadcast_to(crowded, len(trips))[bus]
    reported = last_reported(trips)[bus]
    samples = route_samples.loads[:, bus, stop], history[:, bus, stop], trips.loads[bus, reported][None]
    median = np.stack([np.median(each, axis=0) for each in samples], axis=1)
    chance = np.stack([(each > limit).mean(axis=0) for each in samples], axis=1)
    status = gauge.cut(bus).status(median)
    status[:, -1] = np.where(np.isnan(trips.occupancy[bus, reported]), status[:, -1], trips.occupancy[bus, reported])
    columns = {"bus": bus, "stop": stop, "reported": reported >= 0, "limit": limit, "starts": gauge.starts[bus]}
    return Table(columns | {"median": median, "status": status, "chance": np.where(np.isnan(median), np.nan, chance)})


def score_loads(
    forecasts: Table, load: Float[np.ndarray, " case"], status: Float[np.ndarray, " case"]
) -> dict[str, Float[np.ndarray, "case forecaster"]]:
    """Score `load_forecasts` by what was then measured, or NaN. A status that was not reported is the load's."""
    of_load = Gauge(forecasts["limit"], forecasts["starts"]).status(load[:, None])
    status = np.where(np.isnan(status[:, None]), of_load, status[:, None])
    is_crowded = np.where(np.isnan(load), np.nan, load > forecasts["limit"])[:, None]
    return {
        "miss": abs(forecasts["median"] - load[:, None]),
        "status_agrees": np.where(np.isnan(status + forecasts["status"]), np.nan, status == forecasts["status"]),
        "probability": forecasts["chance"],
        "crowded": np.broadcast_to(is_crowded, forecasts["chance"].shape),
        "brier": np.square(forecasts["chance"] - is_crowded),
    }


def load_cases(
    route_samples: RouteSamples,
    history: Float[np.ndarray, "sample bus stop"],
    crowded: float,
    truth: tuple[Float[np.ndarray, "bus model_stop"], Float[np.ndarray, "bus model_stop"]],
) -> pd.DataFrame:
    """Score one moment by the true loads and statuses at the model's stops, as rows of `Evaluation.loads`."""
    forecasts = load_forecasts(route_samples, history, np.array([crowded]))
    position: Int[np.ndarray, " case"] = route_samples.layout.position[0, forecasts["stop"]]
    load, status = (np.where(position >= 0, each[forecasts["bus"], position], np.nan) for each in truth)
    scores = score_loads(forecasts, load, status)
    case, forecaster = np.nonzero(~np.isnan(np.fmax(scores["miss"], scores["status_agrees"])))
    columns = {
        "forecaster": pd.Categorical.from_codes(forecaster, pd.Index(LOAD_FORECASTERS)),
        "stops_ahead": route_samples.ahead.cumsum(axis=1)[forecasts["bus"], forecasts["stop"]][case],
        "reported": forecasts["reported"][case],
    }
    return pd.DataFrame(columns | {name: each[case, forecaster] for name, each in scores.items()})


def crowding_table(loads: pd.DataFrame) -> pd.DataFrame:
    """Average the rows of `Evaluation.loads`, for the buses that had reported a load and for the others."""
    groups = loads.groupby(["reported", "forecaster"], observed=True)
    means = groups[["miss", "status_agrees", "brier", "crowded"]].mean().rename(columns={"miss": "mae"})
    return means.assign(cases=groups.size()).reset_index()


def reliability_table(loads: pd.DataFrame) -> pd.DataFrame:
    """Compare the chances of crowding in each of some ranges with how often the bus was crowded."""
    loads = loads[loads["brier"].notna() & (loads["forecaster"] != LOAD_FORECASTERS[-1])]
    bins = pd.cut(loads["probability"], _CHANCE_BINS, include_lowest=True).rename("bin")
    groups = loads.groupby(["forecaster", bins], observed=True)
    return groups[["probability", "crowded"]].mean().assign(cases=groups.size()).reset_index().drop(columns="bin")
