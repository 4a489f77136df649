"""The jobs that benchmark_release.py runs under each release. Each prints its figures as JSON."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable

import pandas as pd

import torchmsvar

LINE, TIME = ["route_id", "direction_id"], "actual_arrival_time"


def seconds(work: Callable[[], object], turns: int = 1) -> float:
    """The median time of a call."""
    times = []
    for _ in range(turns):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def prepare(name: str) -> None:
    """A simulated route of 30 links, and a later day of it. The model that is "alone" gives the pace no share."""
    config = torchmsvar.Config.load(forecast={"model_share": 1}) if name == "alone" else "default"
    visits = torchmsvar.simulate(days=16, stops=31, headway_minutes=7.5)
    torchmsvar.fit(visits, config, until="2025-03-17", warmup=10, draws=20).save(f"{name}.safetensors")
    visits[visits.service_date == "2025-03-18"].sort_values(TIME).to_csv("day.csv", index=False)


def live(name: str) -> float:
    """One event and a fresh forecast, with about 13 buses on the road."""
    events = pd.read_csv("day.csv", dtype=str).to_dict("records")
    forecaster, rest = torchmsvar.load(f"{name}.safetensors").live(), iter(events[3000:])
    forecaster.update(events[:3000])
    return seconds(lambda: (forecaster.update(next(rest)), forecaster.forecast()), 100)


def in_service(records: str, config: str, zone: str, at: str) -> None:
    """Keep the day's visits so far, of the routes that were heard from in the last 20 minutes."""
    visits = torchmsvar.read_visits(records, config=config, timezone=zone)
    age = (pd.Timestamp(at, tz=zone) - visits[TIME]).dt.total_seconds()
    visits = visits.assign(recent=age < 1200)[age.between(0, 86_400)]
    visits[visits.groupby(LINE, observed=True).recent.transform("any")].drop(columns="recent").to_pickle("today.pickle")


def network(models: str, at: str) -> dict[str, float]:
    """All routes in one call and one process, with each one's table made, and then a tenth of them."""
    visits = pd.read_pickle("today.pickle")
    tenth = visits[visits.groupby(LINE, observed=True).ngroup() % 10 == 0]
    loaded = torchmsvar.Network(models)

    def tables(rows: pd.DataFrame) -> list[pd.DataFrame]:
        return [forecast.to_frame() for forecast in loaded.forecast(rows, at, samples=500).values()]

    figures: dict[str, float] = {}
    for name, rows in (("all", visits), ("tenth", tenth)):
        figures[f"{name} routes"] = len(tables(rows))
        figures[name] = seconds(lambda rows=rows: tables(rows), 5)
    return figures | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
