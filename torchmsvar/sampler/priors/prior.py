"""The priors."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.distributions.linalg import inverse_cholesky, log_diagonal
from torchmsvar.distributions.mniw import log_normaliser
from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.hierarchy import Common, Hierarchy
from torchmsvar.sampler.settings import Errors, SamplerSettings, Switching


class Prior(NamedTuple):
    """An MNIW prior on each regime's regression, as pseudo-data, and Dirichlet priors on the switching."""

    gram: Float[Tensor, "#chain #state width width"]
    """Only a checkpoint of format 1 has one for each regime, and it makes no collapsed moves."""
    df: Float[Tensor, " #chain"]
    dim: int
    states: int
    concentration: float
    switching: Switching
    stickiness: float
    errors: Errors
    root: Float[Tensor, "#chain #state width width"]
    """The inverse of the Cholesky factor of `gram`."""
    log_normaliser: Float[Tensor, "#chain #state"]
    hierarchy: Hierarchy | None = None
    """Under the pooled prior, the MNIW is unknown too. Each chain's is in its `Common`."""

    def given(self, common: Common | None) -> "Prior":
        """With each chain's own MNIW, if it has one."""
        if common is None:
            return self
        return self._replace(gram=common.gram, df=common.df, root=common.root, log_normaliser=common.log_normaliser)


def paper_emission(data: Sequences) -> tuple[Float[Tensor, "1 1 width width"], Float[Tensor, " 1"]]:
    """As published: M0 = 0, V0 = I, mu0 = 0, lambda0 = 2, Psi0 = I and nu0 = dim + 2."""
    gram = torch.eye(data.rows.shape[1], dtype=data.rows.dtype, device=data.rows.device)
    gram[0, 0] = 2
    return gram[None, None], gram.new_full((1,), data.dim + 2)


def make_prior(emission: tuple[Tensor, Tensor], data: Sequences, states: int, settings: SamplerSettings) -> Prior:
    """Complete a fixed prior on the regressions with that on the switching."""
    gram, df = emission
    root = inverse_cholesky(gram)
    normaliser = log_normaliser(log_diagonal(root), df[:, None], data.dim)
    switching = settings.concentration_for(states), settings.switching, settings.stickiness
    return Prior(gram, df, data.dim, states, *switching, settings.errors, root, normaliser)


def pooled_prior(hierarchy: Hierarchy, data: Sequences, states: int, settings: SamplerSettings) -> Prior:
    """The pooled prior, with the MNIW that its chains start from."""
    start = hierarchy.start(1)
    return make_prior((start.gram, start.df), data, states, settings)._replace(hierarchy=hierarchy)
