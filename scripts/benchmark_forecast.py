"""Time live updates, whole-day forecasts and batched moments, on a simulated 30-link route with 8 buses on the road.

python scripts/benchmark_forecast.py [--device cuda]
"""

import argparse
import statistics
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

import torchmsvar

TIME, TRIP = "actual_arrival_time", "trip_id_performed"
BUSES, SAMPLES = 8, 500


def milliseconds(work: Callable[[], object]) -> float:
    """Time one call."""
    start = time.perf_counter()
    work()
    return 1e3 * (time.perf_counter() - start)


def live_updates(model: torchmsvar.RouteModel, day: pd.DataFrame, chosen: np.ndarray) -> tuple[float, float]:
    """The median update and forecast for the first and the last 60 chosen events, taking turns between the two."""
    events, times = day.astype(str).to_dict("records"), ([], [])
    streams = [(model.live(), chosen[:60]), (model.live(), chosen[-60:])]
    sent = [0, 0]
    for turn in range(60):
        for index, (live, rows) in enumerate(streams):
            if sent[index] < rows[turn]:
                live.update(events[sent[index] : rows[turn]])
                live.forecast(samples=1)
            sent[index] = rows[turn] + 1
            event = events[rows[turn]]
            times[index].append(milliseconds(lambda: (live.update(event), live.forecast(samples=SAMPLES))))  # noqa: B023
    return statistics.median(times[0]), statistics.median(times[1])


def batched_moments(model: torchmsvar.RouteModel, day: pd.DataFrame, samples: int) -> tuple[float, float]:
    """Milliseconds per moment for 100 moments of 8 buses, one at a time and in one call."""
    runs = model.dataset(day)[0]
    cuts = [slice(first, first + BUSES) for first in range(100)]
    fields = ("values", "clock", "vehicle", "extras")
    moments = [runs._replace(lengths=torch.tensor(BUSES), **{f: getattr(runs, f)[cut] for f in fields}) for cut in cuts]
    dim = runs.values.shape[-1]
    seen = (torch.arange(dim) < torch.linspace(dim - 4, 2, BUSES)[:, None])[None]

    def sample(some: list[torchmsvar.RunBatch]) -> None:
        model(torchmsvar.collate_runs(some), seen.expand(len(some), -1, -1), samples=samples).values.cpu()

    sample(moments[:2])
    return sum(milliseconds(lambda one=one: sample([one])) for one in moments) / 100, milliseconds(
        lambda: sample(moments)
    ) / 100


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--model", help="a file to keep the fitted model in between runs")
    arguments = parser.parse_args()
    visits = torchmsvar.simulate(days=16, stops=31, headway_minutes=7.5)
    try:
        model = torchmsvar.load(arguments.model or "", device=arguments.device)
    except torchmsvar.InputError:
        model = torchmsvar.fit(visits, until="2025-03-17", device=arguments.device)
        if arguments.model:
            model.save(arguments.model)
    print(model.summary())

    day = visits[visits.service_date == "2025-03-18"].sort_values(TIME, kind="stable", ignore_index=True)
    on_road = ((day.trip_stop_sequence == 1).cumsum() - (day.trip_stop_sequence == 31).cumsum()).to_numpy()
    chosen = np.flatnonzero(on_road == BUSES)
    early, late = live_updates(model, day, chosen)
    for ms, row in ((early, chosen[30]), (late, chosen[-30])):
        print(f"Live update and forecast at {day[TIME][row]:%H:%M}: {ms:.0f} ms")

    text, at = day.astype({TIME: str, "schedule_arrival_time": str}), day[TIME][chosen[-1]]
    whole = statistics.median(
        milliseconds(lambda: model.forecast(text, at, samples=SAMPLES).to_frame()) for _ in range(15)
    )
    print(f"forecast(...).to_frame() from the day's {len(day):,} rows: {whole:.0f} ms")

    single, batched = batched_moments(model, day, SAMPLES)
    print(f"Per moment: {single:.1f} ms one at a time, {batched:.1f} ms in 100 at once ({single / batched:.1f} times)")
    with torch.profiler.profile() as profile:
        wall = milliseconds(lambda: [model.forecast(day, at, samples=SAMPLES) for _ in range(5)])
    large = sum(event.self_cpu_time_total for event in profile.events() if event.self_cpu_time_total > 50) / 1e3
    print(f"Share of a forecast spent in tensor kernels of over 50 microseconds: {large / wall:.0%}")


if __name__ == "__main__":
    main()
