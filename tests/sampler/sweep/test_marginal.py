"""The hand-written gradient against finite differences. The Geweke test checks the density itself."""

import pytest
import torch

from torchmsvar.sampler.data.sequences import pack
from torchmsvar.sampler.priors.prior import make_prior, paper_emission
from torchmsvar.sampler.settings import SamplerSettings
from torchmsvar.sampler.sweep import gibbs
from torchmsvar.sampler.sweep.active_set import ActiveSet
from torchmsvar.sampler.sweep.collapsed import Target
from torchmsvar.sampler.sweep.hamiltonian import _Coordinates
from torchmsvar.sampler.sweep.marginal import MarginalParameters, MarginalPosterior


@pytest.mark.parametrize("errors", ["gaussian", "student"])
@pytest.mark.parametrize(
    ("switching", "drivers"), [("free", 0), ("stationary", 0), ("periodic", 0), ("free", 2), ("stationary", 1)]
)
def test_the_gradient_is_that_of_the_density(switching, drivers, errors, device):
    y, x = torch.randn(3, 12, 2).double(), torch.randn(3, 12, drivers).double()
    data = pack(y, torch.tensor([12, 2, 7]), y[..., :0], torch.randint(2, (3, 12)), periods=2, transition_covariates=x)
    data = data.to(device, torch.float64)
    settings = SamplerSettings(switching=switching, errors=errors, concentration=0.7)
    prior = make_prior(paper_emission(data), data, 3, settings)
    state, info = gibbs.sweep(gibbs.init(2, data, prior), data, prior, collapsed=False)
    target = Target(data.rows[None], data, prior, ActiveSet.sample(state.regimes, 3, 1))
    counts = target.counts(state.regimes)
    posterior = MarginalPosterior(target.rows, state.tails and state.tails.df, counts, data, prior)
    coordinates = _Coordinates.about(MarginalParameters(info.emission, state.switching), counts, target.rows, target)

    def log_density(position):
        return posterior.at(coordinates.parameters(position.expand(2, -1)), with_density=True)[1]

    steps = 1e-6 * torch.eye(sum(coordinates.sizes), dtype=torch.float64, device=device)
    expected = torch.stack([(log_density(step) - log_density(-step)) / 2e-6 for step in steps], 1)
    found = coordinates.force(posterior.at(coordinates.origin, with_density=False)[0])
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)
