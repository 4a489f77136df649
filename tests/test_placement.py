"""Without a GPU: the sweep and the forecast stay on their device, and never wait for it."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchmsvar
from tests.support import LAST_TRAINING_DAY, QUICK
from torchmsvar.forecasting.evidence import Size
from torchmsvar.route.model import Route
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.posterior.probes import Probes
from torchmsvar.sampler.priors.prior import make_prior, paper_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs

try:
    torch._standard_gamma(torch.ones(1, device="meta"))
except NotImplementedError:
    pytest.skip("this torch cannot draw gammas on the meta device", allow_module_level=True)

SIZES = [Size(0, 3, 3, True), Size(2, 0, 5, True), Size(0, 0, 0, False)]
WAITS = (
    "_linalg_check_errors",
    "_local_scalar_dense",
    "nonzero",
    "bincount",
    "masked_select",
    "multinomial",
    "is_nonzero",
    "equal",
)


class Watch(TorchDispatchMode):
    """Refuses operations that wait for the device, and counts those that launch work."""

    def __init__(self, may_wait=False):
        super().__init__()
        self.launches, self.dtypes, self.names, self.may_wait = 0, set(), set(), may_wait

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        name = operation.overloadpacket.__name__
        self.names.add(name)
        assert self.may_wait or name not in WAITS, f"{operation} waits for the device"
        if not self.may_wait and name.startswith("index") and isinstance(arguments[1], list | tuple):
            assert all(index is None or index.dtype != torch.bool for index in arguments[1]), (
                "a mask has no static shape"
            )
        result = operation(*arguments, **keywords or {})
        self.launches += not operation.is_view
        self.dtypes |= {leaf.dtype for leaf in tree_leaves(result) if torch.is_tensor(leaf)}
        return result


def problem(shape, states, switching, holes=False, wide=torch.float64):
    y = torch.randn(shape)
    y[torch.rand(shape) < 0.2 * holes] = torch.nan
    series = make_series(y)
    data = series.packed().to("cpu", torch.float32)
    prior = make_prior(
        [each.to(wide) for each in paper_emission(data)], data, states, SamplerSettings(switching=switching)
    )
    return gibbs.init(4, data, prior), data, prior, Probes.of(data, series.layout.value_kind)


def placed(check, tree):
    """The mode to run under, and the tensors of `tree` on the check's device."""
    if check == "no waits":
        return Watch(), tree
    tree = tree_map_only(torch.Tensor, lambda tensor: tensor.to("meta"), tree)
    if check == "meta":
        return nullcontext(), tree
    mode = FakeTensorMode()
    return mode, tree_map_only(torch.Tensor, mode.from_tensor, tree)


CHECKS = pytest.mark.parametrize("check", ["meta", "fake", "no waits"])


@CHECKS
@pytest.mark.parametrize(
    ("switching", "holes", "shape", "options"),
    [
        ("stationary", False, (3, 6, 1), {}),
        ("free", True, (3, 6, 4), {"scan": True}),
        ("periodic", True, (3, 6, 4), {"search": 2.0}),
    ],
)
def test_a_sweep_stays_on_its_device(check, switching, holes, shape, options):
    mode, (state, data, prior, probes) = placed(check, problem(shape, 3, switching, holes))
    with mode:
        state, info = gibbs.sweep(state, data, prior, **options)
        results = [*filter(torch.is_tensor, tree_leaves((state, info))), probes.forecast(info.emission, state.chances)]
    assert {each.device for each in results} == {data.rows.device}


@CHECKS
def test_a_forecast_stays_on_its_device(check, model, day):
    batch = torchmsvar.collate_runs([model.dataset(day)[0]])
    batch = batch._replace(**{name: getattr(batch, name)[:, :3] for name in ("values", "clock", "vehicle", "extras")})
    own, names = copy.deepcopy(model), list(dict(model.named_buffers()))
    engine = Route.of(own).engine
    mode, (batch, waited, engine.draws, engine.longest_wait, buffers) = placed(
        check, (batch, torch.ones(1, 3), engine.draws, engine.longest_wait, list(own.buffers()))
    )
    own.load_state_dict(dict(zip(names, buffers, strict=True)), assign=True)
    with mode:
        drawn = engine.sample(engine.from_day_start(engine.encoder(batch, waited)), 10, sizes=SIZES)
    assert {each.device for each in drawn} == {waited.device}


def test_the_checks_catch_what_they_are_for():
    with pytest.raises(NotImplementedError):
        placed("meta", torch.ones(2))[1].cpu()
    mode, tensor = placed("fake", torch.ones(2))
    with mode, pytest.raises(RuntimeError, match="device"):
        tensor + torch.ones(2)
    with Watch(), pytest.raises(AssertionError, match="waits"):
        torch.linalg.cholesky(torch.eye(2))


@pytest.mark.parametrize(("scan", "sweep", "most"), [(False, 1, 1100), (True, 1, 400), (True, 0, 2400)])
def test_operations_per_sweep_at_the_papers_size(scan, sweep, most):
    state, data, prior, _ = placed("meta", problem((15, 134, 63), 30, "stationary"))[1]
    with Watch() as watch:
        gibbs.sweep(state._replace(sweep=sweep), data, prior, scan=scan)
    assert most / 2 < watch.launches <= most


def test_the_float32_mode_makes_no_float64_tensor(visits):
    state, data, prior, _ = problem((3, 6, 4), 3, "stationary", holes=True, wide=torch.float32)
    with Watch() as watch:
        gibbs.sweep(state, data, prior)
    model = torchmsvar.fit(
        visits, torchmsvar.Config.load(QUICK, sampler={"precision": "float32"}), until=LAST_TRAINING_DAY
    )
    engine, batch = Route.of(model).engine, torchmsvar.collate_runs([model.dataset(visits)[0]]).to(dtype=torch.float32)
    with watch:
        runs = engine.encoder(batch)
        engine.sample(engine.from_day_start(runs.cut((slice(1), slice(2)))), 10, sizes=SIZES[:2])
    assert torch.float32 in watch.dtypes
    assert torch.float64 not in watch.dtypes | {each.dtype for each in model.buffers()}
