"""Score the default model on routes' last quarter of days, beside history, one regime and LightGBM.

python scripts/benchmark_accuracy.py ROUTE.csv.gz... simulated [--holes]
python scripts/benchmark_accuracy.py SUNT_FOLDER --config sunt --route 1145 --direction I

Needs the `benchmark` extra. With --holes, it scores fitting and imputing with records removed instead.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import lightgbm
import numpy as np
import pandas as pd

import torchmsvar

DATE, TRIP, TIME, LOAD = "service_date", "trip_id_performed", "actual_arrival_time", "departure_load"
LEVELS = (np.arange(20) + 0.5) / 20


def timed_fit(visits: pd.DataFrame, **settings: int) -> tuple[torchmsvar.RouteModel, float]:
    """A default fit, and its seconds."""
    start = time.perf_counter()
    return torchmsvar.fit(visits, **settings), time.perf_counter() - start


def scores(model: torchmsvar.RouteModel, test: pd.DataFrame) -> pd.DataFrame:
    """The evaluation's table, by forecaster and target."""
    return torchmsvar.evaluate(model, test).table().set_index(["forecaster", "target"])


def tree_cases(
    model: torchmsvar.RouteModel, visits: pd.DataFrame, usual: np.ndarray, step: int
) -> Iterator[np.ndarray]:
    """For each bus on the road at each moment: what was known then, and last how late it went on to be."""
    is_link = np.array([name.startswith("seconds") for name in model.value_names])
    for day in model.dataset(visits):
        links, clock = day.values[:, is_link].numpy(), day.clock.numpy()
        loads = day.values[:, 1::2].numpy() if "load_1" in model.value_names else 0 * links
        whole = ~np.isnan(links).any(axis=1)
        links, loads, clock = links[whole], loads[whole], clock[whole]
        times, excess = np.cumsum(np.c_[clock, links], axis=1), links - usual
        for now in range(0, 30 * 3600, step):
            done = times[:, 1:] <= now
            stops = done.sum(axis=1)
            for run in np.flatnonzero((clock <= now) & ~done[:, -1]):
                stop, leader = stops[run], max(0, run - 1)
                waited, age = now - times[run, stop], (now - times[:, 1:]).clip(0)
                weights = [done * 0.5 ** (age / half_life) for half_life in (1200, 3600, 4 * 3600)]
                lately = [((w * excess).sum(axis=0) / (w.sum(axis=0) + 1))[stop:].sum() for w in weights]
                ahead = [
                    times[run, stop] - times[leader, stop],
                    loads[leader, stop],
                    (excess * done)[leader, stop:].sum(),
                ]
                own = [
                    stop,
                    now,
                    int(day.weekday),
                    waited,
                    waited - usual[stop],
                    loads[run, stop],
                    excess[run, :stop].sum(),
                ]
                yield np.array(
                    [
                        *own,
                        *lately,
                        *(ahead if run and stops[leader] >= stop else [np.nan] * 3),
                        excess[run, stop:].sum(),
                    ]
                )


def boosted_trees(model: torchmsvar.RouteModel, train: pd.DataFrame, test: pd.DataFrame) -> float:
    """CRPS of the arrival at the last stop from 20 quantile models, as twice their mean pinball loss."""
    is_link = [name.startswith("seconds") for name in model.value_names]
    usual = np.nanmedian(np.concatenate([day.values[:, is_link] for day in model.dataset(train)]), axis=0)
    seen, new = (np.array(list(tree_cases(model, days, usual, step))) for days, step in ((train, 240), (test, 900)))
    settings = {"objective": "quantile", "learning_rate": 0.07, "num_leaves": 15, "min_data_in_leaf": 80, "verbose": -1}
    table = lightgbm.Dataset(seen[:, :-1], seen[:, -1], params={"verbose": -1})
    quantiles = np.sort(
        [lightgbm.train(settings | {"alpha": level}, table, 150).predict(new[:, :-1]) for level in LEVELS], axis=0
    )
    miss = new[:, -1] - quantiles
    return 2 * np.maximum(LEVELS[:, None] * miss, (LEVELS[:, None] - 1) * miss).mean()


def accuracy(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    """Ratios of CRPS, coverage, and the state of the chains."""
    model, seconds = timed_fit(train)
    table, single = scores(model, test), scores(timed_fit(train, states=1, warmup=5, draws=24)[0], test)
    ours, chains = table.loc["model"], model.posterior.diagnostics
    figures = {"trip/lightgbm": ours.crps["trip"] / boosted_trees(model, train, test)}
    for target in ours.index.intersection(["trip", "link", "load"]):
        figures[f"{target}/history"] = ours.crps[target] / table.crps["history", target]
        figures[f"{target}/one regime"] = ours.crps[target] / single.crps["model", target]
        figures[f"{target} cover90"] = ours.cover90[target]
    mixing = {
        "moved": chains.moved,
        "rhat forecast": chains.rhat_forecast,
        "rhat log-likelihood": chains.rhat_log_likelihood,
    }
    return figures | {"regimes": chains.regimes} | mixing | {"fit seconds": seconds}


def with_holes(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    """Remove a fifth of the visits, and the loads of half the runs. Then fit, forecast and impute."""
    rng = np.random.default_rng(0)
    train = train.drop(columns=["boarding_1", "alighting_1"], errors="ignore")
    runs = train.groupby([DATE, TRIP]).ngroup()
    removed, uncounted = rng.random(len(train)) < 0.2, rng.permutation(runs.max() + 1)[runs] % 2 == 0
    holey = train.assign(**{LOAD: train[LOAD].mask(uncounted)})[~removed]
    (full, full_seconds), (model, seconds) = timed_fit(train), timed_fit(holey)
    ratio = scores(model, test).crps["model"] / scores(full, test).crps["model"]
    figures = {f"{target}/full fit": ratio[target] for target in ("trip", "link", "load")} | {
        "time/full fit": seconds / full_seconds
    }

    keys = [DATE, TRIP, "stop_id"]
    filled = train[keys].merge(torchmsvar.impute(model, holey).drop_duplicates(keys), how="left").set_axis(train.index)
    for column, prefix, unit in ((TIME, "arrival", pd.Timedelta("1s")), (LOAD, "load", 1)):
        known = holey[column].reindex(train.index)
        line = ((known - known.min()) / unit).groupby(runs).transform(lambda run: run.interpolate(limit_area="inside"))
        errors = pd.DataFrame(
            {"ours": (filled[column] - train[column]) / unit, "line": line - (train[column] - known.min()) / unit}
        )
        errors = errors[removed].dropna()
        covered = train[column].between(filled[f"{prefix}_q05"], filled[f"{prefix}_q95"])
        figures[f"{prefix} MAE/interpolation"] = errors.ours.abs().mean() / errors.line.abs().mean()
        figures[f"{prefix} RMSE/interpolation"] = np.sqrt((errors.ours**2).mean() / (errors.line**2).mean())
        figures[f"{prefix} cover90, in gaps"] = covered[errors.index].mean()
        figures[f"{prefix} cover90, all filled"] = covered[filled[f"{prefix}_imputed"].eq(True)].mean()
    return figures


def main() -> None:
    """Print a column of figures per route."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("routes", nargs="+", help="a file or folder per route, or the word 'simulated'")
    parser.add_argument("--config", default="default", help="how to read the records")
    parser.add_argument("--route")
    parser.add_argument("--direction")
    parser.add_argument("--holes", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchmsvar.DataWarning)
    warnings.simplefilter("ignore", torchmsvar.ConvergenceWarning)  # The table has the diagnostics.
    results = {}
    for route in arguments.routes:
        records = torchmsvar.simulate(days=20) if route == "simulated" else route
        visits = torchmsvar.read_visits(
            records, config=arguments.config, route=arguments.route, direction=arguments.direction
        )
        days = sorted(visits[DATE].unique())
        is_test = visits[DATE] >= days[-max(1, round(len(days) / 4))]
        results[route.split("/")[-1].split(".")[0]] = (with_holes if arguments.holes else accuracy)(
            visits[~is_test], visits[is_test]
        )
    print(pd.DataFrame(results).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
