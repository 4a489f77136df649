import os
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, settings

import torchmsvar
from tests import validator
from tests.support import LAST_TRAINING_DAY, QUICK, TownDay
from torchmsvar.simulation.feeds import simulate_feeds
from torchmsvar.simulation.town import simulate_town

settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
torch.set_num_threads(1)  # The suite runs one process per core.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is imported.


@pytest.fixture(autouse=True, scope="session")
def _every_feed_is_validated():
    with pytest.MonkeyPatch.context() as patch:
        validator.watch_every_feed(patch)
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption("--device", help="Run only the tests that take the `device` fixture, and only on this device.")


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        cuda = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device"))
        chosen = metafunc.config.getoption("--device")
        metafunc.parametrize("device", [chosen] if chosen else ["cpu", cuda], indirect=True)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device"):
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture
def device(request):
    return torch.device(request.param)


@pytest.fixture
def gpu_branches(monkeypatch):
    """Tensors on the CPU take the forms that are written for a GPU."""
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False), raising=False)
    monkeypatch.setattr("torchmsvar.sampler.sweep.gibbs.activation_rate", lambda *_: 1.0)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(scope="session")
def _visits():
    return torchmsvar.simulate(days=7, stops=8, headway_minutes=8, seed=1)


@pytest.fixture
def visits(_visits):
    """Monday 2025-03-03 to Sunday 2025-03-09 on a route of 8 stops."""
    return _visits.copy()


@pytest.fixture
def day(visits):
    """The first day that `model` has not seen."""
    return visits[visits.service_date == "2025-03-07"].reset_index(drop=True)


@pytest.fixture(scope="session")
def model(_visits):
    return torchmsvar.fit(_visits, QUICK, until=LAST_TRAINING_DAY)


@pytest.fixture(scope="session")
def files(tmp_path_factory, model, _visits):
    folder = tmp_path_factory.mktemp("files")
    model.save(folder / "route.safetensors")
    _visits.to_csv(folder / "visits.csv", index=False)
    return folder


@pytest.fixture(scope="session")
def feeds(tmp_path_factory):
    """A simulated city: its true visits, its timetable and pings, and a model that was fitted to the pings."""
    visits = torchmsvar.simulate(days=5, stops=8, headway_minutes=10, seed=2)
    gtfs, pings = simulate_feeds(visits)
    pings["event_timestamp"] = pd.to_datetime(pings.pop("timestamp"), unit="s", utc=True).dt.tz_convert("America/Bahia")
    pings = pings.rename(columns={"trip_id": "trip_id_scheduled"})
    model = tmp_path_factory.mktemp("feeds") / "route.safetensors"
    torchmsvar.fit(pings, QUICK, gtfs=gtfs, until=LAST_TRAINING_DAY).save(model)
    return SimpleNamespace(visits=visits, gtfs=gtfs, pings=pings, model=model)


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """Five days of the simulated town, and models from the pings of the first three. The fifth has a new timetable."""
    editions, pings, visits = simulate_town(days=5, seed=1)
    folder = tmp_path_factory.mktemp("town")
    pings = pings.assign(date=pd.to_datetime(pings.timestamp, unit="s").dt.strftime("%F"))
    found = torchmsvar.visits_from_positions(pings[pings.date <= "2025-03-05"], editions[0])
    alone = torchmsvar.Config.load(forecast={"model_share": 1})
    for (route, direction), own in found.groupby(["route_id", "direction_id"]):
        model = torchmsvar.fit(own, alone, timezone="America/Bahia", states=1, chains=1, warmup=5, draws=24)
        model.save(folder / f"{route}-{direction}.safetensors")
    days = {"old": ("2025-03-06", editions[0]), "new": ("2025-03-07", editions[1])}
    days = {
        name: TownDay(date, tables, pings[pings.date == date].drop(columns="date"), visits[visits.service_date == date])
        for name, (date, tables) in days.items()
    }
    return SimpleNamespace(models=folder, network=torchmsvar.Network(folder), **days)
