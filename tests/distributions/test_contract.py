"""What every distribution must do."""

import math
import pickle

import pyro
import pytest
import torch
from torch.distributions import biject_to

from tests.support import covariances, simplex
from torchmsvar.distributions import InverseWishart, MarkovSwitchingVAR, MatrixNormal, MatrixNormalInverseWishart

ARGUMENTS = {
    InverseWishart: lambda b: (torch.full(b, 7.0), covariances(*b, 3)),
    MatrixNormal: lambda b: (torch.randn(*b, 3, 2), covariances(3), covariances(*b, 2)),
    MatrixNormalInverseWishart: lambda b: (
        torch.randn(3, 2),
        covariances(*b, 2),
        covariances(*b, 3),
        torch.full(b, 8.0),
    ),
    MarkovSwitchingVAR: lambda b: (
        simplex(*b, 2, 2),
        torch.randn(2, 3, 3) / 4,
        torch.randn(*b, 2, 3),
        covariances(2, 3),
        torch.randn(3),
        5,
    ),
}


@pytest.fixture(params=ARGUMENTS, ids=lambda kind: kind.__name__)
def make(request, device, dtype):
    def build(batch):
        arguments = ARGUMENTS[request.param](batch)
        return request.param(*(each.to(device, dtype) if torch.is_tensor(each) else each for each in arguments))

    return build


@pytest.mark.parametrize("batch", [(), (2,), (6, 3)])
def test_shapes_dtype_and_pickling_hold_for_any_batch(make, batch, dtype, device):
    distribution = make(batch)
    assert distribution.batch_shape == batch
    assert distribution.sample().shape == (*batch, *distribution.event_shape)
    value = distribution.sample((4,))
    log_prob = distribution.log_prob(value)
    assert (value.dtype, value.device.type, log_prob.dtype) == (dtype, device.type, dtype)
    assert log_prob.shape == (4, *batch)
    assert log_prob.isfinite().all()
    assert torch.equal(pickle.loads(pickle.dumps(distribution)).log_prob(value), log_prob)


def test_a_plate_gives_independent_draws_and_sums_their_densities(make):
    distribution = make(())

    def program():
        with pyro.plate("copies", 3):
            return pyro.sample("x", distribution)

    trace = pyro.poutine.trace(program).get_trace()
    value = trace.nodes["x"]["value"]
    assert not torch.equal(value[0], value[1])
    torch.testing.assert_close(trace.log_prob_sum(), sum(distribution.log_prob(each) for each in value))


def test_any_free_point_maps_into_the_support_with_the_right_jacobian(make, dtype):
    distribution = make((2,))
    transform, value = biject_to(distribution.support), distribution.sample((3,))
    free = transform.inv(value)
    assert (transform.inverse_shape(value.shape), transform.forward_shape(free.shape)) == (free.shape, value.shape)
    torch.testing.assert_close(transform(free), value, atol=1e-4, rtol=1e-4)
    assert distribution.support.check(transform(0.5 * torch.randn_like(free))).all()
    point = free[0, 0].double()
    jacobian = torch.autograd.functional.jacobian(transform, point).reshape(-1, point.numel())
    distinct = jacobian.round(decimals=9).unique(dim=0)  # A symmetric matrix holds some entries twice.
    torch.testing.assert_close(transform.log_abs_det_jacobian(point, transform(point)), distinct.slogdet()[1])


@pytest.mark.parametrize("kind", [InverseWishart, MatrixNormalInverseWishart])
@pytest.mark.parametrize("square", [[[1, 2, 0], [2, 1, 0], [0, 0, 1]], [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]])
def test_a_support_holds_no_indefinite_or_lopsided_covariance(kind, square):
    distribution = kind(*(each.double() for each in ARGUMENTS[kind](())))
    value = distribution.sample()
    value[:, -3:] = torch.tensor(square)
    assert not distribution.support.check(value)


@pytest.mark.slow
def test_nuts_and_an_automatic_guide_run_on_a_covariance():
    def program():
        pyro.sample("x", MatrixNormalInverseWishart(torch.ones(2, 1), torch.eye(1), 9 * torch.eye(2), 12.0))

    chain = pyro.infer.MCMC(pyro.infer.NUTS(program, max_tree_depth=3), 150, 40, disable_progbar=True)
    chain.run()
    torch.testing.assert_close(
        chain.get_samples()["x"].mean(0), torch.tensor([[1.0, 1, 0], [1, 0, 1]]), atol=0.3, rtol=0
    )
    with pyro.get_param_store().scope():
        assert math.isfinite(pyro.infer.Trace_ELBO().loss(program, pyro.infer.autoguide.AutoNormal(program)))


@pytest.mark.parametrize("kind", ARGUMENTS)
def test_densities_and_gradients_ignore_autocast_and_the_default_device(kind):
    arguments = [each.float() if torch.is_tensor(each) else each for each in ARGUMENTS[kind]((2,))]
    value = kind(*arguments).sample().requires_grad_()
    plain = kind(*arguments).log_prob(value)
    with torch.autocast("cpu"), torch.device("meta"):
        hosted, drawn = kind(*arguments).log_prob(value), kind(*arguments).sample()
    assert (drawn.dtype, drawn.device) == (value.dtype, value.device)
    results = [(each, *torch.autograd.grad(each.sum(), value)) for each in (plain, hosted)]
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_a_half_precision_output_of_a_network_serves_as_a_parameter():
    loc = torch.randn(3, 2).bfloat16().requires_grad_()
    with torch.autocast("cpu"):
        loss = MatrixNormal(loc, torch.eye(3), torch.eye(2)).log_prob(torch.zeros(3, 2))
    torch.testing.assert_close(torch.autograd.grad(loss, loc)[0], -loc)
