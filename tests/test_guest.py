"""Inside another torch program: its settings decide nothing, and are left as they were."""

import copy
import re
from contextlib import contextmanager
from importlib.resources import files as package_files

import pandas as pd
import pytest
import torch
from scipy import special

import torchmsvar
from tests.devices.test_placement import Watch, problem
from tests.support import AT, LAST_TRAINING_DAY, QUICK, two_regimes
from torchmsvar import InputError, collate_runs
from torchmsvar.devices import reproducible
from torchmsvar.devices.noise import normal_quantile
from torchmsvar.models.model import prepared
from torchmsvar.sampler.sweep import gibbs


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def with_every_option():
    y = (torch.arange(40, device="cpu").view(2, 10, 2) ** 2 % 17).float()
    return torchmsvar.sample_posterior(
        y, config="paper", states=2, warmup=0, draws=2, errors="student", transition_covariates=y
    )


def use_posterior(posterior):
    drivers = torch.ones(1, 9, 2, dtype=torch.float32, device="cpu")
    values = drivers.index_fill(1, torch.arange(2, 6, device="cpu"), torch.nan)
    return [
        posterior.forecast(values[:, :7], 2, 5, transition_covariates=drivers, particles=3),
        posterior.infer_regimes(values, transition_covariates=drivers),
        posterior.log_score(values, transition_covariates=drivers),
        posterior.impulse_responses(),
        posterior.transition_at(drivers),
    ]


def everything(y, visits, path):
    posterior = torchmsvar.sample_posterior(y, chains=2, warmup=4, draws=8)
    torchmsvar.fit(visits, QUICK, until=LAST_TRAINING_DAY, warmup=4).save(path)
    model, day = torchmsvar.load(path), visits[visits.service_date == "2025-03-07"]
    live = model.live()
    live.update(day[:30])
    tables = [
        model.forecast(day, AT, planned={"next": AT}).to_frame(),
        live.forecast().to_frame(),
        torchmsvar.impute(model, day[:30], samples=20),
        torchmsvar.evaluate(model, day, every_minutes=240).table(),
    ]
    runs = collate_runs([model.dataset(day[:30])[0]])
    tensors = [posterior.coef, posterior.intercept, posterior.covariance, model(runs, samples=5).values]
    return tables, [*tensors, *use_posterior(with_every_option()), *model.state_dict().values()], model.summary()


@pytest.mark.parametrize(
    "host",
    [
        lambda: torch.device("meta"),
        lambda: default_dtype(torch.float64),
        lambda: default_dtype(torch.bfloat16),
        lambda: torch.autocast("cpu"),
        torch.inference_mode,
    ],
    ids=["device", "float64", "bfloat16", "autocast", "inference"],
)
def test_the_programs_defaults_change_no_result(host, visits, tmp_path, monkeypatch):
    monkeypatch.setattr("torchmsvar.sampler.jobs.regime_count._SWEEPS", 60)
    y, visits = two_regimes(4, 30), visits[visits.service_date >= "2025-03-05"].drop(index=[2500, 2501])
    tables, *rest = everything(y, visits, tmp_path / "plain")
    with host():
        hosted_tables, *hosted = everything(y, visits, tmp_path / "hosted")
    torch.testing.assert_close(hosted[0], rest[0], atol=0, rtol=0, equal_nan=True)
    assert hosted[1] == rest[1]
    for pair in zip(tables, hosted_tables, strict=True):
        pd.testing.assert_frame_equal(*pair, check_exact=True)


def test_a_seed_repeats_on_several_threads():
    visits = torchmsvar.simulate(days=9, stops=8)  # Enough for torch to share out the sums of the pace's gradients.
    torch.set_num_threads(2)
    try:
        fits = [torchmsvar.fit(visits, states=1, chains=1, warmup=2, draws=4).state_dict() for _ in range(2)]
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(*fits, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_the_programs_choice_of_deterministic_algorithms_is_put_back(mode):
    torch.set_deterministic_debug_mode(mode)
    try:
        with reproducible(0, torch.device("cpu")):
            assert torch.are_deterministic_algorithms_enabled()
        assert torch.get_deterministic_debug_mode() == mode
    finally:
        torch.set_deterministic_debug_mode(0)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has one global precision")
@pytest.mark.parametrize("own", [False, True])
def test_a_backend_inherits_its_precision_afterwards_only_if_it_did_before(own):
    matmul = torch.backends.mkldnn.matmul
    try:
        torch.backends.fp32_precision, matmul.fp32_precision = "tf32", "tf32" if own else "none"
        with reproducible(0, torch.device("cpu")):
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == ("tf32" if own else "ieee")
    finally:
        torch.backends.fp32_precision = matmul.fp32_precision = "none"


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_the_older_precision_settings_can_be_read_during_a_call_and_are_put_back(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        with reproducible(0, torch.device("cpu")):
            assert (torch.backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()) == (False, "highest")
        assert (torch.backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()) == (True, precision)
    finally:
        torch.set_float32_matmul_precision("highest")
        if hasattr(torch.backends, "fp32_precision"):
            torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.parametrize(("shape", "threads"), [((1, 50, 1), 1), ((15, 134, 63), 2)])
def test_small_sweeps_run_on_one_thread_and_the_programs_threads_are_put_back(shape, threads):
    seen = []
    torch.set_num_threads(2)
    try:
        job = {"config": "paper", "states": 2, "warmup": 0, "draws": 1}
        torchmsvar.sample_posterior(torch.randn(shape), callback=lambda _: seen.append(torch.get_num_threads()), **job)
        assert (seen, torch.get_num_threads()) == ([threads], 2)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("inference", [False, True])
def test_a_parent_module_can_load_any_fit_of_the_route(model, visits, day, inference):
    other = torchmsvar.fit(visits, QUICK, until="2025-03-05", states=3, draws=9)
    with torch.inference_mode(inference):
        parent = torch.nn.ModuleDict({"route": copy.deepcopy(model)})
        parent.route.forecast(day, AT)
        parent.load_state_dict(torch.nn.ModuleDict({"route": other}).state_dict())
    assert parent.route.days == other.days != model.days
    pd.testing.assert_frame_equal(parent.route.forecast(day, AT).to_frame(), other.forecast(day, AT).to_frame())
    parent.route.load_state_dict(dict(model.named_buffers()))
    assert parent.route.posterior.initial.shape == model.posterior.initial.shape


def test_the_state_of_another_route_is_refused_and_changes_nothing(model, visits, day):
    other, own = torchmsvar.fit(visits.replace({"S03": "X"}), QUICK, until="2025-03-04"), copy.deepcopy(model)
    with pytest.raises(InputError, match="other stops"):
        own.load_state_dict(other.state_dict())
    pd.testing.assert_frame_equal(own.forecast(day, AT).to_frame(), model.forecast(day, AT).to_frame())


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_a_parent_cast_to_half_precision_leaves_the_model_whole(model, day, half):
    parent = torch.nn.Sequential(copy.deepcopy(model), torch.nn.Linear(1, 1)).to(half)
    assert parent[1].weight.dtype == half
    pd.testing.assert_frame_equal(parent[0].forecast(day, AT).to_frame(), model.forecast(day, AT).to_frame())


def test_the_normal_quantile_matches_scipy_far_into_the_tail(dtype):
    chance = torch.cat([torch.logspace(-30, -1, 300), torch.linspace(0.1, 0.9999, 100)]).to(dtype)
    expected = torch.from_numpy(special.ndtri(chance.double().numpy())).to(dtype)
    torch.testing.assert_close(normal_quantile(chance), expected, atol=1e-5 if dtype == torch.float32 else 1e-8, rtol=0)
    assert normal_quantile(torch.tensor([0, 1], dtype=dtype)).isfinite().all()


def lacking_on_apple_gpus(names):
    """By torch's own table of kernels: operations with a CPU kernel, but no MPS or device-independent one."""
    table = package_files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml").read_text()
    entries = {}
    for entry in table.split("\n- func: ")[1:]:
        entries.setdefault(re.match(r"\w+?(?=_?[.(])", entry)[0], []).append(entry)
    kernels = {name: " ".join(entries.get(name.rstrip("_"), [])) for name in names}
    return {
        name
        for name, text in kernels.items()
        if re.search(r"\bCPU\b[,:]", text) and not re.search(r"\bMPS\b|Composite", text)
    }


@pytest.mark.skipif(torch.__version__ < "2.13", reason="Apple GPUs need a recent torch")
def test_no_operation_is_one_that_apple_gpus_lack(model, day):
    runs, seen = collate_runs([model.dataset(day[:30])[0]]), torch.rand(1, 4, 15) < 0.7
    state, data, prior, probes = problem((3, 6, 1), 3, "stationary", holes=True)
    posterior = with_every_option()
    with Watch(may_wait=True) as watch:
        model(runs, seen, samples=5)
        prepared(copy.deepcopy(model))
        model.forecast(day, AT)
        for search in (0.0, 2.0):
            _, info = gibbs.sweep(state, data, prior, search=search)
        probes.forecast(info.emission, state.switching)
        gibbs.sweep(*problem((3, 6, 1), 3, "free", holes=True, errors="student", drivers=1)[:3])
        use_posterior(posterior)
    assert lacking_on_apple_gpus({"special_ndtri", "add"}) == {"special_ndtri"}
    assert lacking_on_apple_gpus(watch.names) == set()
