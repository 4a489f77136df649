"""A simulated town's morning, replayed into the service."""

import logging
import tempfile
import time
from pathlib import Path

import pandas as pd

from torchmsvar.core.faults import Faults
from torchmsvar.devices import for_many_fits, pick_device
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.timetable import read_gtfs
from torchmsvar.io.writing import records
from torchmsvar.models.fit_network import fit_network
from torchmsvar.models.reading import read_history
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.service.core import Service
from torchmsvar.service.options import Options
from torchmsvar.service.server import serve
from torchmsvar.simulation.feeds import ZONE, zipped
from torchmsvar.simulation.town import simulate_town

log = logging.getLogger("torchmsvar")

_DATES = pd.date_range("2025-03-03", periods=90)
_TRAINING_DAYS = 3
_START = _DATES[_TRAINING_DAYS].tz_localize(ZONE) + pd.Timedelta("07:45:00")
_SPEED = 10


def serve_demo(port: int, seed: int, device: str) -> None:
    """Fit a town's first days, whose counts have come, and serve a replay of the next, whose have not."""
    log.info("Simulating and fitting a town.")
    town = simulate_town(_TRAINING_DAYS + 2, str(_DATES[0].date()), seed)  # Its last day has another timetable.
    calendar = pd.DataFrame({"service_id": "daily", "date": _DATES.strftime("%Y%m%d"), "exception_type": 1})
    config = Config.load("default", data={"timezone": ZONE}, sampler={"chains": 1, "warmup": 10, "draws": 40})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (gtfs := folder / "gtfs.zip").write_bytes(zipped(town.editions[0] | {"calendar_dates": calendar}))
        feeds, until = [town.bare_pings, town.counts, town.vehicles], _DATES[_TRAINING_DAYS - 1].date()
        past = read_history(feeds, config, read_gtfs(gtfs), Faults(), until)
        fit_network(past, config, folder / "models", Execution(seed, pick_device(for_many_fits(device))))
        log.info("Replaying a day at %d times its speed. Ctrl-C ends it.", _SPEED)
        day = town.bare_pings[abs(town.pings["timestamp"] - _START.timestamp()) < 12 * 3600]
        options = Options(folder / "models", folder / "state", "records", gtfs, device=device, forecast_occupancy=True)
        serve(options, "127.0.0.1", port, _PingReplay(day))


class _PingReplay:
    def __init__(self, pings: pd.DataFrame) -> None:
        self._pings = pings
        self._began = 0.0

    def __call__(self, service: Service) -> float:
        self._began = self._began or time.monotonic()
        is_due = self._pings["timestamp"] <= _START.timestamp() + _SPEED * (time.monotonic() - self._began)
        due, self._pings = self._pings[is_due], self._pings[~is_due]
        service.take("positions", records(due))
        return 1.0
