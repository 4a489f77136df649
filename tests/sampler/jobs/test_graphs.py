"""With no GPU, a tape of operations stands in for a CUDA graph.

Like a graph, it replays the same operations on the same buffers, with every Python number as it was at the capture.
"""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchmsvar
from tests.devices.test_placement import WAITS
from torchmsvar.sampler.jobs import graphs, run


class Tape(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        assert operation.overloadpacket.__name__ not in WAITS, f"a graph cannot hold {operation}"
        result = operation(*arguments, **keywords or {})
        self.calls.append((operation, arguments, keywords or {}, result))
        return result

    def replay(self):
        for operation, arguments, keywords, result in self.calls:
            again = operation(*arguments, **keywords)
            for buffer, new in zip(tree_leaves(result), tree_leaves(again), strict=True):
                if buffer.untyped_storage().data_ptr() != new.untyped_storage().data_ptr():
                    buffer.untyped_storage().copy_(new.untyped_storage())

    def listing(self):
        """Each call, with a buffer from outside named by its address, and one of its own by when it was made."""
        made = {}

        def name(tensor):
            address = tensor.untyped_storage().data_ptr()
            return made.get(address, address), tensor.storage_offset(), tensor.shape, tensor.stride()

        for number, (operation, arguments, keywords, result) in enumerate(self.calls):
            if operation is torch.ops.aten.lift_fresh.default:  # A Python number, on its way into a tensor.
                made[result.untyped_storage().data_ptr()] = repr(result.tolist())
            yield repr((operation, tree_map_only(torch.Tensor, name, (arguments, keywords))))
            given = {each.untyped_storage().data_ptr() for each in tree_leaves(arguments) if torch.is_tensor(each)}
            for each in tree_leaves(result):
                if each.untyped_storage().data_ptr() not in given:
                    made.setdefault(each.untyped_storage().data_ptr(), f"made by {number}")


class TapeRecorder:
    def __init__(self, _):
        pass

    def capture(self, work):
        with Tape() as tape:
            result = work()
        return tape.replay, result


KINDS = {
    "stationary, with holes": ({"switching": "stationary"}, 18, False),
    "hamiltonian": ({"states": 2}, 1, False),
    "student, with transition covariates": ({"errors": "student"}, 2, True),
    "one regime": ({"states": 1}, 18, False),
    "pooled": ({"prior": "pooled"}, 3, False),
    "pooled, one regime": ({"prior": "pooled", "states": 1, "errors": "student"}, 3, False),
}


def fit(kind, device="cpu", fused=False, **options):
    settings, dim, has_drivers = KINDS[kind]
    torch.manual_seed(0)
    y = torch.randn(2, 7, dim)
    y[0, 3] = torch.nan  # With 18 values, the holes take turns.
    sampler = {"states": 3, "chains": 2, "warmup": 6, "draws": 8, "switching": "free", "fused": fused} | settings
    config = torchmsvar.Config.load("paper", sampler=sampler)
    drivers = torch.randn(2, 7, 1) if has_drivers else None
    return torchmsvar.sample_posterior(y, config=config, transition_covariates=drivers, device=device, **options)


@pytest.fixture
def taped(monkeypatch, gpu_branches):
    """Sweeps go through `Graphed`, with FFBS in its torch form."""
    monkeypatch.setattr(graphs, "Recorder", TapeRecorder)
    monkeypatch.setattr(run.SamplingJob, "is_fused", property(lambda job: job.settings.fused))
    monkeypatch.setattr(run, "_MOST_FUSED_STATES", 0)


def assert_same(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=1e-5, rtol=1e-5, equal_nan=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_replayed_fit_is_the_plain_one_and_its_records_last(kind, taped):
    records = []
    replayed = fit(kind, fused=True, callback=records.append)
    assert_same(replayed, fit(kind))
    assert torch.equal(torch.stack([each.log_likelihood for each in records], 1).float(), replayed.log_likelihood)


def test_that_test_fails_if_the_sweeps_number_is_frozen_in_the_graph(taped, monkeypatch):
    real = run._sweep
    monkeypatch.setattr(run, "_sweep", lambda job, kind, state, heat: real(job, kind, state._replace(sweep=0), heat))
    frozen = fit("one regime", fused=True)
    monkeypatch.setattr(run, "_sweep", real)
    with pytest.raises(AssertionError):
        assert_same(frozen, fit("one regime"))


@pytest.mark.parametrize("kind", KINDS)
def test_two_sweeps_of_a_kind_make_the_same_operations_on_the_same_buffers(kind, taped, monkeypatch):
    listings, real = {}, graphs.Graphed.__call__

    def capture_every_time(self, sweep_kind, *inputs):
        self._graphs.clear()
        result = real(self, sweep_kind, *inputs)
        listings.setdefault(sweep_kind, []).append(list(self._graphs[sweep_kind][0].__self__.listing()))
        return result

    monkeypatch.setattr(graphs.Graphed, "__call__", capture_every_time)
    fit(kind, fused=True)
    assert max(map(len, listings.values())) > 2
    for first, *others in listings.values():
        assert all(other == first for other in others)


@pytest.mark.filterwarnings("ignore:::triton", "ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_fused_fit_is_the_plain_one(kind, device, monkeypatch):
    """On CUDA this is the real thing. With no GPU it has the kernel, in Triton's interpreter, and no graphs."""
    pytest.importorskip("triton")
    if not torch.cuda.is_available():
        monkeypatch.setattr(run.SamplingJob, "is_fused", property(lambda job: job.settings.fused))
        monkeypatch.setattr(run, "Graphed", lambda function, _: function)
    assert_same(fit(kind, device, fused=True), fit(kind, device))
