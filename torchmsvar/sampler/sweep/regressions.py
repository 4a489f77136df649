"""Each regime's regression: its posterior given its rows, and the predictive of a row with or without it.

The rows' products are summed in the prior's dtype, which is float64 unless all is in float32. A regime's evidence is
its number of rows times a log-determinant, so it magnifies the rounding of these sums a thousandfold.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.distributions.bartlett import Bartlett
from torchmsvar.distributions.emission import squared_distance
from torchmsvar.distributions.linalg import add_up, inverse_cholesky, log_diagonal
from torchmsvar.distributions.mniw import log_normaliser
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.blocks import Blocks, count_each

_LEAST_LEFT = 1e-7  # Of a determinant, once a row is taken out. Rounding could make it negative.
_MOST_UNSORTED = 16  # Regimes times columns. Up to this, a pass for each regime is quicker than sorting the rows.
_NARROWEST_UPDATED = 32  # Columns. Narrower rows are summed afresh sooner than the changes are found.


def can_update(rows: Float[Tensor, "*batch width"], prior: Prior) -> bool:
    """Whether statistics are best changed by the rows that move. A GPU would be waited for, and float32 would drift."""
    return rows.is_cpu and prior.gram.dtype == torch.float64 and rows.shape[-1] >= _NARROWEST_UPDATED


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
        gram = _scatter_matrices(rows.to(prior.gram.dtype), regimes, states + 1)[:, :-1].add_(prior.gram)
        return cls.of(gram, prior.df[:, None] + count_each(regimes, states + 1)[:, :-1], rows.dtype)

    def moved(
        self,
        rows: Float[Tensor, "#chain row width"],
        before: Int[Tensor, "chain row"],
        after: Int[Tensor, "chain row"],
        prior: Prior,
    ) -> "Regressions":
        """What these become when the rows change regime. Only those that gain or lose a row are factorised again."""
        states = self.df.shape[1]
        if not can_update(rows, prior):
            return Regressions.given(rows, after, states, prior)
        stays = before == after
        lost, gained = (count_each(each.masked_fill(stays, states), states + 1)[:, :-1] for each in (before, after))
        chain, regime = (lost + gained).nonzero(as_tuple=True)
        if not len(chain):
            return self
        most = int((lost + gained).max())
        if most * len(chain) > after.numel():
            return Regressions.given(rows, after, states, prior)
        wide = self.gram.dtype
        signs = (after[chain] == regime[:, None]).to(wide) - (before[chain] == regime[:, None]).to(wide)
        movers = signs.abs().topk(most).indices
        sign = signs.gather(1, movers)
        moving = rows.expand(len(after), -1, -1)[chain[:, None], movers].to(wide)
        gram = self.gram[chain, regime].baddbmm_(moving.mT * sign[:, None], moving)
        changed = Regressions.of(gram, self.df[chain, regime] + sign.sum(-1), rows.dtype)
        return self.with_replaced((chain, regime), changed)

    def with_replaced(self, index: tuple[Tensor, Tensor], others: "Regressions") -> "Regressions":
        """A copy in which some chains' regimes have others."""
        return Regressions._make(every.index_put(index, some) for every, some in zip(self, others, strict=True))

    def draw(self, dim: int) -> Float[Tensor, "chain state dim width"]:
        """Whitened regressions."""
        return Bartlett(self.df.to(self.root.dtype), dim, self.root.shape[-1] - dim).rsample() @ self.root

    def mean(self, dim: int) -> Float[Tensor, "chain state dim width"]:
        """The whitened regressions that have the mean coefficients and the mean inverse covariance."""
        return self.root[..., -dim:, :] * self.df.sqrt().to(self.root.dtype)[..., None, None]

    def log_normaliser(self, dim: int) -> Float[Tensor, "chain state"]:
        """Less the prior's, this is the log density of a regime's rows with its regression integrated out."""
        return log_normaliser(self.log_root, self.df, dim)

    def log_predictive(
        self, rows: Float[Tensor, "#chain row width"], regimes: Int[Tensor, "chain row"], dim: int
    ) -> Float[Tensor, "chain row state"]:
        """Each row's Student-t density given a regime's other rows. `regimes` says which now holds it, if any."""
        of_regressors = squared_distance(rows, self.root[..., :-dim, :-dim]).to(self.df.dtype)
        of_all = of_regressors + squared_distance(rows, self.root[..., -dim:, :])
        # Adding a row, or taking it out, changes each determinant by a factor of one plus or minus its square.
        inside = regimes[:, None] == torch.arange(self.df.shape[1], device=regimes.device)[:, None]
        sign = 1 - 2 * inside.to(self.df.dtype)
        df = self.df[..., None]
        narrow, wide = ((sign * each).clamp_(min=_LEAST_LEFT - 1).log1p_() for each in (of_regressors, of_all))
        beside, within = ((n / 2).lgamma() - ((n - dim) / 2).lgamma() for n in (df + 1, df))
        constant = within.where(inside, beside) + self.log_root[..., -dim:].sum(-1, keepdim=True)
        return (constant - sign * (dim * narrow + (df + sign) * (wide - narrow)) / 2 - dim / 2 * math.log(math.pi)).mT


def _scatter_matrices(rows: Tensor, regimes: Tensor, states: int) -> Float[Tensor, "chain state width width"]:
    """The sum of u u' over each regime's rows."""
    if states * rows.shape[-1] <= _MOST_UNSORTED:
        is_member = regimes[:, None, None] == torch.arange(states, device=regimes.device)[:, None, None]
        return (is_member * rows.mT[:, None]) @ rows[:, None]
    blocks = Blocks.of(regimes, states)
    arranged = blocks.arrange(rows)
    return add_up((arranged.mT @ arranged).flatten(2), blocks.regime, states).unflatten(-1, (rows.shape[-1], -1))
