"""Each regime's regression: its posterior given the rows, and the likelihood of a row with or without it."""

import functools
import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions.linalg import add_up, inverse_cholesky, log_diagonal
from torchmsvar.distributions.mniw import draw_whitened, log_normaliser
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.blocks import Blocks, tally

_BAND = 24
_ROW_STEP = 128
_LEAST_LEFT = 1e-7  # Of a determinant, once a row is taken out. Rounding could make it negative.


def piece_bytes(device: torch.device) -> int:
    """The size of one piece of a large operation: within a CPU's cache, or enough to fill a GPU."""
    return 2**22 if device.type == "cpu" else 2**28


class Regressions(NamedTuple):
    """The MNIW distribution of (A, mu, Sigma) for each chain and regime, given its rows. An empty one has its prior."""

    gram: Float[Tensor, "chain state width width"]
    df: Float[Tensor, "chain state"]
    root: Float[Tensor, "chain state width width"]
    """The inverse of the Gram matrix's Cholesky factor, in the dtype of the rows."""
    log_root: Float[Tensor, "chain state width"]
    """The logarithms of its diagonal."""

    @classmethod
    def of(cls, gram: Tensor, df: Tensor, dtype: torch.dtype) -> "Regressions":
        """Factorise."""
        root = inverse_cholesky(gram)
        return cls(gram, df, root.to(dtype), log_diagonal(root))

    @classmethod
    def given(
        cls, rows: Float[Tensor, "#chain row width"], regimes: Int[Tensor, "chain row"], states: int, prior: Prior
    ) -> "Regressions":
        """Condition the prior on each regime's rows. A row whose regime is `states` is in none."""
        gram = _scatter_matrices(rows, regimes, states + 1)[:, :-1].to(prior.gram.dtype).add_(prior.gram)
        return cls.of(gram, prior.df[:, None] + tally(regimes, states + 1)[:, :-1], rows.dtype)

    def draw(self, dim: int) -> Float[Tensor, "chain state dim width"]:
        """Whitened regressions."""
        return draw_whitened(self.root, self.df.to(self.root.dtype), dim)

    def log_normaliser(self, dim: int) -> Float[Tensor, "chain state"]:
        """Less the prior's, this is the log density of a regime's rows with its regression integrated out."""
        return log_normaliser(self.log_root, self.df, dim)

    def log_predictive(
        self, rows: Float[Tensor, "#chain row width"], regimes: Int[Tensor, "chain row"], dim: int
    ) -> Float[Tensor, "chain row state"]:
        """Each row's Student-t density given a regime's other rows. `regimes` says which now holds it, if any."""
        of_regressors = _distance(rows, self.root[..., :-dim, :-dim]).to(self.df.dtype)
        of_all = of_regressors + _distance(rows, self.root[..., -dim:, :])
        # Adding a row, or taking it out, changes each determinant by a factor of one plus or minus its square.
        inside = regimes[:, None] == torch.arange(self.df.shape[1], device=regimes.device)[:, None]
        sign, df = 1 - 2 * inside.to(self.df.dtype), self.df[..., None]
        narrow, wide = ((sign * each).clamp_(min=_LEAST_LEFT - 1).log1p_() for each in (of_regressors, of_all))
        beside, within = ((n / 2).lgamma() - ((n - dim) / 2).lgamma() for n in (df + 1, df))
        constant = within.where(inside, beside) + self.log_root[..., -dim:].sum(-1, keepdim=True)
        return (constant - sign * (dim * narrow + (df + sign) * (wide - narrow)) / 2 - dim / 2 * math.log(math.pi)).mT


def log_likelihood(
    rows: Float[Tensor, "#chain row width"], emission: Float[Tensor, "chain state dim width"]
) -> Float[Tensor, "chain row state"]:
    """The log density of each row's own values in each regime."""
    dim = emission.shape[-2]
    constant = log_diagonal(emission[..., -dim:]).sum(-1) - dim / 2 * math.log(2 * math.pi)
    return torch.sub(constant[..., None], _distance(rows, emission), alpha=0.5).mT


def _scatter_matrices(rows: Tensor, regimes: Tensor, states: int) -> Float[Tensor, "chain state width width"]:
    """The sum of u u' over each regime's rows, in one pass."""
    blocks = Blocks.of(regimes, states)
    arranged = blocks.arrange(rows)
    return add_up((arranged.mT @ arranged).flatten(2), blocks.regime, states).unflatten(-1, (rows.shape[-1], -1))


def _distance(rows: Tensor, matrices: Float[Tensor, "chain state height width"]) -> Float[Tensor, "chain state row"]:
    """The squared length of each matrix times each row. They end in a triangle, so a band skips later columns."""
    height, width = matrices.shape[-2:]
    bands = [matrices[..., top : top + _BAND, : width - height + top + _BAND] for top in range(0, height, _BAND)]
    return functools.reduce(Tensor.add_, (_band_distance(rows, band) for band in bands))


def _band_distance(rows: Tensor, band: Float[Tensor, "chain state height width"]) -> Float[Tensor, "chain state row"]:
    chains, states, height, width = band.shape
    weights = band.flatten(1, 2).contiguous()
    fitting = piece_bytes(rows.device) // (chains * states * height * rows.element_size())
    pieces = rows[..., :width].mT.expand(chains, -1, -1).split(max(1, fitting // _ROW_STEP) * _ROW_STEP, -1)
    return torch.cat(
        [torch.bmm(weights, piece).square_().unflatten(1, (states, height)).sum(2) for piece in pieces], -1
    )
