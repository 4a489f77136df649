"""A Dirichlet distribution whose draws stay right at small concentrations."""

from collections.abc import Sequence

from jaxtyping import Float
from pyro.distributions import Dirichlet, Gamma
from torch import Tensor

from torchmsvar.devices.noise import standard_exponential


class SparseDirichlet(Dirichlet):
    """Draws in log space. Torch normalises gammas, and where all of a row's underflow, gives it equal shares."""

    def rsample(self, sample_shape: Sequence[int] = ()) -> Float[Tensor, "*sample_and_batch category"]:
        """A Gamma(a) is a Gamma(a + 1) times a uniform to the power 1 / a (Marsaglia and Tsang, 2000)."""
        concentration = self.concentration.expand(*sample_shape, *self.concentration.shape)
        boosted = Gamma(concentration + 1, concentration.new_ones(()), validate_args=False).rsample()
        exponential = standard_exponential(concentration.shape, concentration)
        return boosted.log().addcdiv(exponential, concentration, value=-1).softmax(-1)
