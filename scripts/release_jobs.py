"""The jobs that benchmark_release.py runs under each release. Each prints its figures as JSON."""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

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


def prepare() -> None:
    """A simulated route of 30 links, and a later day of it."""
    visits = torchmsvar.simulate(days=16, stops=31, headway_minutes=7.5)
    torchmsvar.fit(visits, until="2025-03-17", warmup=10, draws=20).save("route.safetensors")
    visits[visits.service_date == "2025-03-18"].sort_values(TIME).to_csv("day.csv", index=False)


def live() -> float:
    """One event and a fresh forecast, with about 8 buses on the road."""
    events = pd.read_csv("day.csv", dtype=str).to_dict("records")
    forecaster, rest = torchmsvar.load("route.safetensors").live(), iter(events[3000:])
    forecaster.update(events[:3000])
    return seconds(lambda: (forecaster.update(next(rest)), forecaster.forecast()), 100)


def in_service(records: str, config: str, zone: str, at: str) -> None:
    """Keep the day's visits so far, of the routes that were heard from in the last 20 minutes."""
    visits = torchmsvar.read_visits(records, config=config, timezone=zone)
    age = (pd.Timestamp(at, tz=zone) - visits[TIME]).dt.total_seconds()
    visits = visits.assign(recent=age < 1200)[age.between(0, 86_400)]
    visits[visits.groupby(LINE, observed=True).recent.transform("any")].drop(columns="recent").to_pickle("today.pickle")


def route_by_route(models: str, at: str) -> float:
    """Each loaded model is called on its own rows."""
    visits = {key: rows for key, rows in pd.read_pickle("today.pickle").groupby(LINE, observed=True)}  # noqa: C416
    calls = []
    for file in Path(models).glob("*.safetensors"):
        model = torchmsvar.load(file)
        line = model._line  # noqa: SLF001  The first release has no other way to ask.
        if (line.route, line.direction) in visits:
            calls.append((model, visits[line.route, line.direction]))
    return seconds(lambda: [model.forecast(rows, at) for model, rows in calls], 3)


def network(models: str, at: str, workers: str) -> dict[str, float]:
    """All routes in one call, and a tenth of them."""
    visits = pd.read_pickle("today.pickle")
    tenth = visits[visits.groupby(LINE, observed=True).ngroup() % 10 == 0]
    with torchmsvar.Network(models, workers=int(workers)) as loaded:
        figures = {}
        for name, rows in (("all", visits), ("tenth", tenth)):
            figures[f"{name} routes"] = len(loaded.forecast(rows, at))
            figures[name] = seconds(lambda rows=rows: loaded.forecast(rows, at), 5)
    own, largest = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return figures | {"GB": (own + int(workers) * largest) / 1e6}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
