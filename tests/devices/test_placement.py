"""Without a GPU: the sweep and the forecast stay on their device, and never wait for it."""

import copy
from contextlib import nullcontext

import pandas as pd
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchmsvar
from tests.support import AT, LAST_TRAINING_DAY, QUICK
from torchmsvar.core.faults import Faults
from torchmsvar.devices.buffers import Buffers
from torchmsvar.distributions.prediction.filtering import filter_segments
from torchmsvar.distributions.prediction.observed import Observed
from torchmsvar.distributions.prediction.parameters import Parameters
from torchmsvar.distributions.prediction.smoothing import sample_paths, smoothed
from torchmsvar.distributions.prediction.values import sample_values
from torchmsvar.forecast.arrivals import StopRows, sample_arrivals
from torchmsvar.forecast.forecaster import Forecaster
from torchmsvar.forecast.inputs import ForecastInputs
from torchmsvar.forecast.requests import RequestBatch
from torchmsvar.forecast.summary import summarise_arrivals
from torchmsvar.gtfs.timetable import read_gtfs
from torchmsvar.models.model import models_of
from torchmsvar.sampler.data.series import make_series
from torchmsvar.sampler.jobs.tuning import make_plan
from torchmsvar.sampler.posterior.probes import Probes
from torchmsvar.sampler.priors.prior import make_prior, paper_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs

try:
    torch._standard_gamma(torch.ones(1, device="meta"))
except NotImplementedError:
    pytest.skip("this torch cannot draw gammas on the meta device", allow_module_level=True)

if not torch._C._dispatch_has_kernel_for_dispatch_key("aten::_sample_dirichlet", "Meta"):
    # CUDA and Apple GPUs have this kernel, and only the meta device lacks it.
    torch.library.register_fake(
        "aten::_sample_dirichlet", lambda concentration, _=None: torch.empty_like(concentration)
    )

WAITS = (
    "_linalg_check_errors",
    "_local_scalar_dense",
    "nonzero",
    "bincount",
    "masked_select",
    "multinomial",
    "is_nonzero",
    "equal",
    "_unique2",
    "unique_consecutive",
    "repeat_interleave",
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


def problem(shape, states, switching, holes=False, wide=torch.float64, errors="gaussian", drivers=0, pooled=False):
    y = torch.randn(shape)
    y[torch.rand(shape) < 0.2 * holes] = torch.nan
    series = make_series(y, transition_covariates=torch.randn(*shape[:2], drivers))
    data = series.packed().to("cpu", torch.float32)
    prior = make_prior(
        [each.to(wide) for each in paper_emission(data)],
        data,
        states,
        SamplerSettings(switching=switching, errors=errors),
    )
    if pooled:
        settings, cpu = SamplerSettings(states=states), torch.device("cpu")
        prior = make_plan(series, settings, cpu, None, False).prior(series, settings, cpu, False)
    return gibbs.init(4, data, prior), data, prior, Probes.of(data, series.layout.value_kind)


def placed(check, tree):
    """The mode to run under, and the tensors of `tree` on the check's device."""
    if check == "no waits":
        return Watch(), tree
    tree = tree_map_only(torch.Tensor, lambda tensor: tensor.to("meta"), tree)
    if check == "meta":
        return nullcontext(), tree
    mode = FakeTensorMode(allow_non_fake_inputs=True)  # The host sends it indices.
    return mode, tree_map_only(torch.Tensor, mode.from_tensor, tree)


CHECKS = pytest.mark.parametrize("check", ["meta", "fake", "no waits"])


@CHECKS
@pytest.mark.parametrize(
    ("states", "switching", "holes", "shape", "options"),
    [
        (3, "stationary", False, (3, 6, 1), {}),
        (3, "free", True, (3, 6, 4), {}),
        (3, "periodic", True, (3, 6, 4), {"search": 2.0}),
        (2, "free", False, (1, 24, 1), {}),
        (1, "free", False, (3, 6, 4), {}),
        (1, "free", True, (3, 6, 4), {}),
    ],
)
def test_a_sweep_stays_on_its_device(check, states, switching, holes, shape, options):
    mode, (state, data, prior, probes) = placed(check, problem(shape, states, switching, holes))
    with mode:
        state, info = gibbs.sweep(state, data, prior, **options)
        results = [
            *filter(torch.is_tensor, tree_leaves((state, info))),
            probes.forecast(info.emission, state.switching),
        ]
    assert {each.device for each in results} == {data.rows.device}


@CHECKS
@pytest.mark.parametrize("states", [1, 3])
def test_so_does_one_that_draws_the_common_regression(check, states):
    mode, (state, data, prior, _) = placed(check, problem((3, 6, 4), states, "free", pooled=True))
    with mode:
        after, _ = gibbs.sweep(state, data, prior)
    assert after.common.residual is not state.common.residual
    assert {each.device for each in after.common} == {data.rows.device}


@CHECKS
@pytest.mark.parametrize(("states", "dim"), [(1, 4), (2, 1), (3, 4)])
def test_so_does_one_with_student_errors_and_transition_covariates(check, states, dim):
    mode, (state, data, prior, _) = placed(
        check, problem((3, 6, dim), states, "free", True, errors="student", drivers=2)
    )
    with mode:
        results = filter(torch.is_tensor, tree_leaves(gibbs.sweep(state, data, prior)))
    assert {each.device for each in results} == {data.rows.device}


@CHECKS
@pytest.mark.parametrize("errors", ["gaussian", "student"])
def test_so_does_a_forecast_of_any_series(check, errors):
    values = torch.randn(3, 8, 2).masked_fill(torch.rand(3, 8, 2) < 0.4, torch.nan)
    drivers, zeros = torch.randn(3, 8, 1), torch.zeros(3, 8).long()
    values[:, :4], values[:, -2:] = 1.0, torch.nan
    shares = torch.full((4, 3, 3), 1 / 3)
    df = torch.full((4, 3), 5.0) if errors == "student" else None
    emission = torch.eye(7)[-2:].expand(4, 3, 2, 7)
    parameters = Parameters(emission, df, shares[:, 0], shares, torch.randn(4, 3, 3, 1), 3 * shares[:, :1])
    observed = Observed.of(values, drivers[..., :0], drivers, zeros, 2, values)
    mode, (parameters, observed) = placed(check, (parameters, observed))
    with mode:
        history = list(filter_segments(parameters, observed, 6))
        paths = sample_paths(history, parameters, observed, 5)
        results = sample_values(paths, parameters, observed), smoothed(history, parameters, observed)
    assert {each.device for each in results} == {observed.values.device}


def request_of(model, records, at, gtfs=None):
    """With a model of its own, whose tensors can be moved."""
    forecaster = Forecaster(models_of(copy.deepcopy(model)), gtfs and read_gtfs(gtfs), is_live=False)
    forecaster.state.add(forecaster.state.reader.read(records, Faults()), Faults())
    return forecaster.requests(forecaster.models.sources, at)[0]


def answers_of(scenes):
    rows = StopRows.of(scenes.buses)
    arrivals = sample_arrivals(scenes, rows, 10, seed=None)
    return summarise_arrivals(arrivals, rows, scenes.buses), arrivals.regimes, arrivals.effective_samples


def move_forecasters(check, routes):
    """Put all that the routes have on the device on the check's, and give the mode to run under."""
    engines = [forecaster.engine for forecaster in routes.models]
    owners = [each.pace for each in routes.models] + [part for each in engines for part in each.stack.encoder.modules()]
    buffers = [owner._buffers for owner in owners if isinstance(owner, Buffers)]
    mode, (routes.pace_tables, moved, stacks) = placed(
        check, (routes.pace_tables, buffers, [each.stack for each in engines])
    )
    for old, new in zip(buffers, moved, strict=True):
        old.update(new)
    for engine, stack in zip(engines, stacks, strict=True):
        engine.stack = stack
    return mode


@pytest.fixture(scope="module")
def requests(model, _visits, town):
    """Ways to make two routes' requests, which between them take every branch."""
    day = _visits[_visits.service_date == "2025-03-07"]
    seen = day[day.actual_arrival_time <= AT]
    incomplete = seen.drop(seen.index[[-3, -9, -14]])
    one = torchmsvar.fit(_visits, QUICK, until=LAST_TRAINING_DAY, states=1)
    late = AT + pd.Timedelta("14min")
    shared = torchmsvar.Network(town.models, forecast={"model_share": 0.5})
    at = town.new.at("08:20")
    pings = town.new.pings_before(at)
    return {
        "one regime": lambda: [request_of(one, incomplete, AT), request_of(one, seen, late)],
        "two regimes": lambda: [request_of(model, incomplete, AT), request_of(model, seen, late)],
        "positions": lambda: [request_of(shared[next(iter(shared))], pings, at, town.new.gtfs) for _ in range(2)],
    }


@CHECKS
@pytest.mark.parametrize("kind", ["one regime", "two regimes", "positions"])
def test_a_batch_of_forecasts_stays_on_its_device_until_its_answers_are_read(check, kind, requests):
    routes = RequestBatch(requests[kind]())
    scenes = ForecastInputs.of(routes)
    if kind == "positions":
        assert scenes.buses.waiting.any()
        assert scenes.progress.on_its_way.any()
    else:
        assert scenes.progress.has_gap.any()
        assert scenes.progress.bound.any()
    with move_forecasters(check, routes):
        results = answers_of(scenes)
    assert {each.device.type for each in results} == {"cpu" if check == "no waits" else "meta"}


@pytest.mark.parametrize("kind", ["one regime", "two regimes"])
def test_ten_times_the_routes_take_no_more_operations(kind, requests):
    launches = []
    for copies in (1, 10):
        routes = RequestBatch([request for _ in range(copies) for request in requests[kind]()])
        scenes = ForecastInputs.of(routes)
        move_forecasters("meta", routes)
        with Watch() as watch:
            answers_of(scenes)
        launches.append(watch.launches)
    assert launches[1] == launches[0] < 3000


def test_the_checks_catch_what_they_are_for():
    with pytest.raises(NotImplementedError):
        placed("meta", torch.ones(2))[1].cpu()
    mode, tensor = placed("fake", torch.ones(2))
    with mode, pytest.raises(RuntimeError, match="device"):
        tensor + torch.ones(2)
    with Watch(), pytest.raises(AssertionError, match="waits"):
        torch.linalg.cholesky(torch.eye(2))


@pytest.mark.parametrize(("fused", "sweep", "most"), [(True, 1, 300), (False, 1, 750), (True, 0, 2000)])
def test_operations_per_sweep_at_the_papers_size(fused, sweep, most, monkeypatch):
    state, data, prior, _ = placed("meta", problem((15, 134, 63), 30, "stationary"))[1]
    if fused:
        kernel = pytest.importorskip("torchmsvar.distributions.ffbs_kernel")
        monkeypatch.setattr(kernel, "filter_and_sample", {(60,): lambda *given, **_: given[0].sum()})
    with Watch() as watch:
        gibbs.update(state, data, prior, gibbs.Moves.due(sweep, prior, True, False), 0.0, fused=fused)
    assert most / 2 < watch.launches <= most


def test_a_long_series_takes_few_operations_to_sweep_score_and_forecast():
    state, data, prior, _ = problem((1, 10_000, 5), 4, "free")
    with Watch(may_wait=True) as watch:
        gibbs.sweep(state._replace(sweep=1), data, prior)
    assert watch.launches < 1500

    y = torch.randn(1, 2000, 1)
    posterior = torchmsvar.sample_posterior(y, config="paper", states=2, warmup=0, draws=4)
    y[0, 1000] = torch.nan
    with Watch(may_wait=True) as watch:
        posterior.log_score(y)
        posterior.forecast(y, 1, 16)
    assert watch.launches < 3000


def test_a_forecast_reads_nothing_back_until_it_is_asked(model, day, monkeypatch):
    model.forecast(day, AT)  # The first one prepares the model.
    reads = []
    for name in ("tolist", "item", "cpu"):
        real = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda tensor, real=real: reads.append(tensor) or real(tensor))
    forecast = model.forecast(day, AT)
    assert not reads
    assert 0 < forecast.effective_samples <= 500
    assert reads


def test_the_float32_mode_makes_no_float64_tensor(visits):
    state, data, prior, _ = problem((3, 6, 4), 3, "stationary", holes=True, wide=torch.float32)
    with Watch() as watch:
        gibbs.sweep(state, data, prior)
    model = torchmsvar.fit(
        visits, torchmsvar.Config.load(QUICK, sampler={"precision": "float32"}), until=LAST_TRAINING_DAY
    )
    scenes = ForecastInputs.of(RequestBatch([request_of(model, visits, AT)]))
    assert scenes.routes.pace_tables.usual.seconds.dtype == torch.float32
    with watch:
        answers_of(scenes)
    assert torch.float32 in watch.dtypes
    assert torch.float64 not in watch.dtypes | {each.dtype for each in model.buffers()}
