"""Time `visits_from_positions` on simulated pings, beside pandas reading the same CSV file.

python scripts/benchmark_positions.py
"""

import resource
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import torchmsvar
from torchmsvar.transit.simulation.feeds import simulate_feeds


def main() -> None:
    """A tenth of a million pings, and then a million."""
    warnings.simplefilter("ignore")
    gtfs, pings = simulate_feeds(torchmsvar.simulate(days=50, stops=31, headway_minutes=6))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "positions.csv")
        for count in (10_000, 100_000, 1_000_000):  # The first only loads the code.
            pings[:count].to_csv(path, index=False)
            start = time.perf_counter()
            rows = len(pd.read_csv(path))
            middle = time.perf_counter()
            torchmsvar.visits_from_positions(path, gtfs)
            ours, peak = time.perf_counter() - middle, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(f"{rows:,} pings: {ours:.2f} s, {ours / (middle - start):.1f} times pandas, {peak:.2f} GB at most")


if __name__ == "__main__":
    main()
