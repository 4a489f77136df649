"""What every distribution must do."""

import pickle

import pyro
import pytest
import torch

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
