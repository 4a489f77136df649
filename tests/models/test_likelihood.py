"""A route's model as a loss, its dataset of moments, and its restoration from a `state_dict`."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchmsvar
from tests.support import AT
from torchmsvar import Config, InputError, RouteModel, collate_runs

VISITS = torchmsvar.simulate(days=5, stops=4, headway_minutes=20)
LAST = VISITS[VISITS["service_date"] == "2025-03-07"]
SHORT = {"chains": 1, "warmup": 4, "draws": 3, "precision": "float64"}
CONFIGS = {
    "default": Config.load(sampler={"precision": "float64"}),
    "regimes": Config.load(sampler=SHORT | {"states": 2}),
    "apart": Config.load("msar-s", sampler=SHORT | {"states": 2}),
}


@pytest.fixture(scope="module", params=CONFIGS)
def fitted(request):
    return torchmsvar.fit(VISITS, Config.load(CONFIGS[request.param], forecast={"model_share": 1}), until="2025-03-06")


@pytest.mark.parametrize("masked", [False, True])
def test_the_gradient_is_that_of_finite_differences(fitted, masked):
    moments = fitted.moments(LAST, every_minutes=7)
    runs, seen = moments.collate([moments[2], moments[4]])
    values = runs.values + torch.rand(runs.values.shape) / 3  # Off the tables' knots.

    def log_prob(values, extras):
        return fitted.log_prob(runs._replace(values=values, extras=extras), seen if masked else None)

    given = [values.requires_grad_(), (runs.extras + 0.1).requires_grad_()]
    gradients = torch.autograd.grad(log_prob(*given).sum(), given, allow_unused=True)
    for which, gradient in enumerate(gradients):
        step = 1e-5 * torch.randn_like(given[which])
        if which == 0:
            step[..., 1::2] = 0  # Under normal scores, loads have no gradient.
        up, down = (log_prob(*(x + sign * step if n == which else x for n, x in enumerate(given))) for sign in (1, -1))
        assert gradient.isfinite().all()
        assert (gradient * step).sum().item() == pytest.approx((up - down).sum().item() / 2, rel=1e-3, abs=1e-12)
    assert gradients[0].any()


def test_the_density_of_one_unseen_link_is_that_of_the_models_samples():
    sampler = SHORT | {"states": 1}
    model = torchmsvar.fit(VISITS, Config.load("paper", sampler=sampler), until="2025-03-06")
    day = model.dataset(LAST)[0]
    runs = collate_runs([day._replace(**{n: getattr(day, n)[:6] for n in ("values", "clock", "vehicle", "extras")})])
    runs = runs._replace(lengths=torch.tensor([6]))
    seen = torch.ones_like(runs.values, dtype=torch.bool)
    seen[0, 4, 4] = False
    drawn = model(runs, seen, samples=20_000).values[:, 0, 4, 4]
    grid = drawn.mean() + drawn.std() * torch.linspace(-5, 5, 41).double()
    many = torchmsvar.RunBatch(*(field.expand(41, *field.shape[1:]).clone() for field in runs))
    many.values[:, 4, 4] = grid
    density = model.log_prob(many, seen.expand(41, -1, -1)).exp()
    z_score = model._encoder.transform.scale[4]
    assert (density.sum() * grid.diff()[0] / z_score).item() == pytest.approx(1, abs=0.01)
    assert ((density @ grid / density.sum() - drawn.mean()) / drawn.std()).abs() < 0.05


def test_a_moment_has_seen_exactly_the_rows_before_it(fitted):
    moments = fitted.moments(LAST, every_minutes=7)
    for index in (0, 9, len(moments) - 1):
        now = pd.Timestamp(moments.days[index]) + pd.Timedelta(seconds=moments.seconds[index])
        runs, seen = moments[index]
        expected = fitted.dataset(LAST[pd.to_datetime(LAST["actual_arrival_time"]) <= now])[0]
        np.testing.assert_array_equal(runs.values.where(seen, torch.nan), expected.values)
        assert (~seen & ~runs.values.isnan()).any()


def test_padding_and_the_rest_of_a_batch_change_nothing(fitted):
    moments = fitted.moments(LAST, every_minutes=7)
    alone = fitted.log_prob(*moments.collate([moments[3]]))
    torch.testing.assert_close(fitted.log_prob(*moments.collate([moments[3], moments[8]]))[:1], alone)


def test_an_empty_model_is_restored_from_a_state_dict_alone(fitted):
    host = torch.nn.ModuleDict({"route": RouteModel()})
    host.load_state_dict(torch.nn.ModuleDict({"route": fitted}).state_dict())
    alone = RouteModel()
    alone.load_state_dict(fitted.state_dict())
    for restored in (host["route"], alone):
        assert restored.summary() == fitted.summary()
        pd.testing.assert_frame_equal(*(each.forecast(VISITS, AT).to_frame() for each in (restored, fitted)))
    assert not {each.data_ptr() for each in alone.buffers() if each.numel()} & {b.data_ptr() for b in fitted.buffers()}
    with pytest.raises(InputError, match="no whole model"):
        RouteModel().load_state_dict({})


def test_samples_of_an_explosive_model_stay_within_what_a_bus_can_have():
    for states in (1, 2):
        model = torchmsvar.fit(VISITS, Config.load("paper", sampler={"states": states, "warmup": 4, "draws": 3}))
        posterior, dim = model.posterior, len(model.value_names)
        if states == 1:  # A closed form cannot be edited so.
            posterior._emission, posterior._packed = (
                torchmsvar.sampler.posterior.stored.Stored.of(posterior).draws,
                torch.zeros(0),
            )
        posterior._emission[..., -2 * dim : -dim] = -(1.2 if states == 1 else 30) * posterior._emission[..., -dim:]
        runs = collate_runs([model.dataset(LAST)[0]])
        seen = (torch.arange(runs.values.shape[1]) < 3)[None, :, None].expand_as(runs.values)
        drawn = model(runs, seen, samples=50).values[:, 0, 3:]
        assert "is explosive" in model.summary()
        assert drawn.min() >= 0
        assert drawn[:, 0, 1::2].mean() < drawn[..., 1::2].max() <= model._line.max_load
        assert (drawn[..., 2::2] <= torch.tensor(model._line.max_seconds)).all()
