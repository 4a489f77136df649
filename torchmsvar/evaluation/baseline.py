"""The history baseline: what runs at this time of day did before."""

import numpy as np
from jaxtyping import Float

from torchmsvar.transit.runs.batch import RunBatch
from torchmsvar.transit.runs.line import Line

NEIGHBOURS = 100


class HistoryBaseline:
    """The 100 training runs nearest in time of day, held to the time waited and to the load on board."""

    def __init__(self, training: RunBatch, line: Line) -> None:
        values, clock, _, _, _, lengths = (field.cpu().numpy() for field in training)
        real = np.arange(clock.shape[1]) < lengths[:, None]
        values, clock = values[real].astype(float), clock[real]
        self._links = _Runs(clock, values[:, line.seconds])
        self._loads = _Runs(clock, values[:, line.loads])

    def forecast(
        self, departure: float, stop: int, waited: float, load: float
    ) -> tuple[Float[np.ndarray, "sample link"], Float[np.ndarray, "sample link"]]:
        """Every link's time and load, for a bus that left `stop` with `load`, which may be NaN, `waited` ago."""
        links, loads = self._links.near(departure), self._loads.near(departure)
        links[:, stop] = links[:, stop].clip(waited)
        return links, loads if np.isnan(load) else (loads - loads[:, stop, None] + load).clip(0)


class _Runs:
    """The whole runs if there are enough, and otherwise those with fewest holes, filled with each link's median."""

    def __init__(self, clock: Float[np.ndarray, " run"], values: Float[np.ndarray, "run link"]) -> None:
        holes = np.isnan(values).sum(axis=1)
        usable = holes <= np.sort(holes)[:NEIGHBOURS][-1]
        filled = np.where(np.isnan(values), np.nanmedian(values, axis=0), values) if values.size else values
        self.clock, self.values = clock[usable], filled[usable]

    def near(self, departure: float) -> Float[np.ndarray, "sample link"]:
        return self.values[np.abs(self.clock - departure).argsort(kind="stable")[:NEIGHBOURS]]
