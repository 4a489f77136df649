import os
import re
import subprocess
import sys

import httpx
import pytest

import torchmsvar
from tests.service.support import HEADERS, TOKEN, Agency, client_of
from tests.support import LAST_TRAINING_DAY, QUICK
from torchmsvar.service.core import Service
from torchmsvar.service.options import Options
from torchmsvar.simulation.feeds import zipped


@pytest.fixture(scope="session")
def _models(tmp_path_factory, _visits):
    folder = tmp_path_factory.mktemp("models")
    for route in "AB":
        visits = _visits.assign(route_id=route, stop_name="<b>" + _visits.stop_id)
        torchmsvar.fit(visits, QUICK, until=LAST_TRAINING_DAY, timezone="UTC").save(folder / f"{route}.safetensors")
    return folder


@pytest.fixture
def models(_models, tmp_path):
    (tmp_path / "models").mkdir()
    for path in _models.iterdir():
        (tmp_path / "models" / path.name).write_bytes(path.read_bytes())
    return tmp_path / "models"


@pytest.fixture
def service(models, tmp_path):
    """Without its thread, so that a test says when it forecasts."""
    service = Service(Options(models, tmp_path / "state", "records", changes={"data": {"capacity": 30}}))
    yield service
    service.close()


@pytest.fixture
def client(service):
    with client_of(service) as client:
        yield client


@pytest.fixture
def agency():
    with Agency() as agency:
        yield agency


@pytest.fixture
def town_gtfs(town, tmp_path):
    (path := tmp_path / "gtfs.zip").write_bytes(zipped(town.old.tables))
    return path


@pytest.fixture
def town_service(town_gtfs, tmp_path):
    """With no models, and no threads."""
    service = Service(Options(None, tmp_path / "state", "records", town_gtfs, samples=20))
    yield service
    service.close()


@pytest.fixture
def start(models, tmp_path):
    """Starts a real server on loopback, and gives its process and a client."""
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "torchmsvar", "serve", *(arguments or [models]), "--state", tmp_path / "state"]
        process = subprocess.Popen(
            [*command, "--port", "0", "--clock", "records", "--capacity", "30"],
            env=os.environ | {"TORCHMSVAR_TOKEN": TOKEN},
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        line = process.stderr.readline()
        address = re.search(r"http://127\.0\.0\.1:\d+", line)
        assert address, line
        started.append(httpx.Client(base_url=address[0], headers=HEADERS, timeout=30, trust_env=False))
        return process, started[-1]

    yield start
    for each in started:
        if isinstance(each, httpx.Client):
            each.close()
        else:
            each.kill()
            each.communicate()
