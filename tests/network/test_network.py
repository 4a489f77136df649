import copy
import gc
import os
import signal

import pandas as pd
import pytest

import torchmsvar
from torchmsvar import InputError, SamplingError
from torchmsvar.network.workers import Workers

AT = "2025-03-07 17:30"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, model):
    """One model under three names."""
    folder = tmp_path_factory.mktemp("network")
    for route in ("a", "b", "c"):
        renamed = copy.deepcopy(model)
        renamed._line = model._line.model_copy(update={"route": route})
        renamed.save(folder / f"{route}.safetensors")
    return folder


def test_workers_give_what_one_process_gives_and_what_each_model_gives(folder, day):
    table = pd.concat([day[8 * skip :].assign(route_id=route) for skip, route in enumerate(["c", "b", "new", "a"])])
    alone = torchmsvar.Network(folder)
    expected = alone.forecast(table, AT)
    with torchmsvar.Network(folder, workers=2) as network:
        found = network.forecast(table, AT)
        assert list(network.forecast(table[table.route_id == "b"], AT)) == [("b", "0")]
        assert network.forecast(table, "2025-03-07 02:00") == {}
    assert list(found) == list(expected) == [("a", "0"), ("b", "0"), ("c", "0")]
    assert alone.left_out == ["Route new direction 0 is left out: There is no model for it."]
    for key, forecast in found.items():
        pd.testing.assert_frame_equal(forecast.samples_frame(), expected[key].samples_frame())
        pd.testing.assert_frame_equal(forecast.to_frame(), alone[key].forecast(table, AT).to_frame())


def test_no_workers_is_refused(folder):
    with pytest.raises(InputError, match="at least 1"):
        torchmsvar.Network(folder, workers=0)


def test_a_worker_keeps_its_place_passes_on_errors_and_is_replaced_if_killed():
    workers, own_id = Workers(eval), "print('noise') or __import__('os').getpid()"
    first = workers.map([own_id] * 2)
    with pytest.raises(ZeroDivisionError):
        workers.map(["1 / 0", "1"])
    assert workers.map([own_id] * 2) == first
    os.kill(first[1], signal.SIGKILL)
    with pytest.raises(SamplingError, match="A worker was killed"):
        workers.map([own_id] * 2)
    second = workers.map([own_id] * 2)
    assert len({*first, *second}) == 4
    del workers
    gc.collect()
    for ended in (*first, *second):
        with pytest.raises(ProcessLookupError):
            os.kill(ended, 0)


def test_jobs_go_to_whichever_worker_is_free():
    workers = Workers(eval)
    found = list(workers.as_completed([f"__import__('os').getpid(), {number}" for number in range(7)], 2))
    workers.close()
    assert sorted(number for _, number in found) == list(range(7))
    assert len({pid for pid, _ in found} - {os.getpid()}) == 2
