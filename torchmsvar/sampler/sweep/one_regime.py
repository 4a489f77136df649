"""With one regime there is no path to draw: a regression given the holes, and that is all."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.distributions.inverse_wishart import bartlett_rows
from torchmsvar.distributions.linalg import cholesky, log_diagonal
from torchmsvar.distributions.mniw import log_normaliser
from torchmsvar.sampler.priors.prior import Prior


def draw_regression(
    rows: Float[Tensor, "#chain row width"], prior: Prior, chains: int
) -> tuple[Float[Tensor, "chain 1 dim width"], Float[Tensor, " chain"]]:
    """A whitened regression for each chain, and log p(rows). Chains with the same rows share one factorisation."""
    tril, df = cholesky((rows.mT @ rows)[:, None] + prior.gram), prior.df[:, None] + rows.shape[1]
    noise = bartlett_rows(df.to(rows.dtype).expand(chains, 1), prior.dim, leading=rows.shape[2] - prior.dim)
    # No collapsed move needs the factor's inverse, and solving costs a third as much.
    emission = torch.linalg.solve_triangular(tril.to(rows.dtype), noise, upper=False, left=False)
    evidence = log_normaliser(-log_diagonal(tril), df, prior.dim) - prior.log_normaliser
    return emission, evidence[:, 0].expand(chains)
