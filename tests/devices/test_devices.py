"""A network and the service on any device, and what happens when a device fails. None of it needs a web server."""

import copy
import sys
from contextlib import closing

import pandas as pd
import pytest
import torch
from google.transit import gtfs_realtime_pb2

import torchmsvar
from tests.support import AT, LAST_TRAINING_DAY, assert_alike
from torchmsvar.cli import main
from torchmsvar.core.errors import DeviceError, InputError
from torchmsvar.devices import pick_device
from torchmsvar.forecast.forecast import samples_of
from torchmsvar.forecast.summary import best_countdown
from torchmsvar.io.writing import records
from torchmsvar.models.training import Training
from torchmsvar.service import live
from torchmsvar.service.core import Service
from torchmsvar.service.options import Options
from torchmsvar.simulation.feeds import zipped

ASSERTED = "CUDA error: device-side assert triggered"


@pytest.fixture
def two_routes(visits, tmp_path):
    """Their records, and the command that fits them."""
    table = pd.concat([visits.assign(route_id=route, vehicle_id=route + visits.vehicle_id) for route in "AB"])
    table.to_csv(tmp_path / "visits.csv", index=False)
    command = ["fit", str(tmp_path / "visits.csv"), "--all-routes", "--out", str(tmp_path / "models")]
    return table, [*command, "--until", LAST_TRAINING_DAY, "--states", "1", "--warmup", "2", "--draws", "8"]


def fail(*_):
    raise RuntimeError(f"{ASSERTED}\nAdvice on debugging.")


def test_a_network_that_is_fitted_on_a_device_forecasts_there_as_on_the_cpu(two_routes, tmp_path, device):
    table, command = two_routes
    assert main([*command, "--device", str(device)]) == 0
    there, here = (
        torchmsvar.Network(tmp_path / "models", device=each).forecast(table, AT, samples=10_000, seed=seed)
        for seed, each in enumerate([device, "cpu"])
    )
    assert list(there) == [("A", "0"), ("B", "0")]
    for key, forecast in there.items():
        assert samples_of(forecast).batch.arrivals.seconds.device.type == device.type
        assert_alike(forecast, here[key], 0.04)


def served(town, folder, device):
    """The service's arrival times, by trip and stop, with the widths of their intervals."""
    folder.mkdir()
    (folder / "gtfs.zip").write_bytes(zipped(town.old.tables))
    options = Options(town.models, folder / "state", "records", folder / "gtfs.zip", samples=2000, device=str(device))
    with closing(Service(options)) as service:
        assert service.take("positions", records(town.old.pings_before(town.old.at("08:20"), minutes=20))) == {}
        while service.step():
            pass
        assert [view.problem for view in service.snapshot.views.values() if view.problem] == []
        assert {file.prepared().device.type for file in service.network.files.models.sources.values()} == {device.type}
        feed = gtfs_realtime_pb2.FeedMessage.FromString(service.snapshot.feed.content)
    updates = [entity.trip_update for entity in feed.entity]
    return {(each.trip.trip_id, stop.stop_sequence): stop.arrival for each in updates for stop in each.stop_time_update}


def test_the_service_publishes_on_a_device_what_it_does_on_the_cpu(town, tmp_path, device):
    there, here = served(town, tmp_path / "there", device), served(town, tmp_path / "here", torch.device("cpu"))
    assert there.keys() == here.keys()
    assert len(here) > 50
    assert all(abs(there[key].time - own.time) <= 5 + 0.15 * own.uncertainty for key, own in here.items())


def test_a_nan_among_the_samples_is_never_an_index(gpu_branches):
    ranked = torch.linspace(100, 300, 50).repeat(3, 1)
    ranked[1], ranked[2, -1] = torch.nan, torch.nan
    shown = best_countdown(ranked, ranked[:, 25])
    assert shown.isnan().tolist() == [False, True, False]
    assert shown[2].item() == pytest.approx(shown[0].item(), abs=5)


def test_nor_is_a_nan_in_any_of_a_models_tensors(model, day, gpu_branches):
    names = [name for name, tensor in model.named_buffers() if tensor.is_floating_point() and tensor.numel()]
    for name in set(names) - {"_pace.model_share", "_profile.model_share"}:
        broken = copy.deepcopy(model)
        broken.get_buffer(name).fill_(torch.nan)
        assert len(broken.forecast(day, AT, samples=8).to_frame()), name


@pytest.mark.parametrize("is_lost", [False, True])
def test_a_networks_fit_goes_on_after_an_error_only_if_the_device_still_works(is_lost, two_routes, monkeypatch, capsys):
    tried = []
    monkeypatch.setattr(Training, "fit", lambda *_: tried.append(1) or fail())
    monkeypatch.setattr(torch.cpu, "synchronize", fail if is_lost else torch.cpu.synchronize)
    assert main(two_routes[1]) == 1
    assert len(tried) == (1 if is_lost else 2)
    assert (f"The device 'cpu' has failed ({ASSERTED})." in capsys.readouterr().err) == is_lost


def test_the_service_stops_with_an_error_once_its_device_has_failed(town, tmp_path, monkeypatch):
    server = pytest.importorskip("torchmsvar.service.server")
    (tmp_path / "gtfs.zip").write_bytes(zipped(town.old.tables))
    monkeypatch.setattr(server.gc, "freeze", lambda: None)
    monkeypatch.setattr(sys, "setswitchinterval", lambda _: None)

    def source(service):
        monkeypatch.setattr(live, "sample_requests", lambda *_, **__: fail())
        monkeypatch.setattr(torch.cpu, "synchronize", fail)
        service.take("positions", records(town.old.pings_before(town.old.at("08:20"), minutes=5)))
        return 60

    options = Options(town.models, tmp_path / "state", "records", tmp_path / "gtfs.zip")
    with pytest.raises(DeviceError, match=ASSERTED):
        server.serve(options, "127.0.0.1", 0, source)


def test_auto_fits_a_network_on_the_cpu_even_beside_a_gpu(two_routes, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    used = []
    monkeypatch.setattr("torchmsvar.cli.fitting._fit_all", lambda *given: used.append(given[5].device))
    assert main([*two_routes[1], "--device", "auto"]) == 0
    assert used == [torch.device("cpu")]


def test_a_full_gpu_is_called_full(monkeypatch):
    def full(*_, **__):
        raise RuntimeError("CUDA error: out of memory")

    monkeypatch.setattr(torch, "zeros", full)
    with pytest.raises(InputError, match="'cuda:1' is out of memory"):
        pick_device("cuda:1")
