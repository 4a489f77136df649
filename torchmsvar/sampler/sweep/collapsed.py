"""A partition of the rows into regimes, scored with the regressions and the chances integrated out.

Given its parameters, a small regime fits its own rows too well to let one go, and an empty one fits
no row at all. Moves on the partition itself have neither trouble.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.sampler.data.sequences import Sequences
from torchmsvar.sampler.priors.prior import Prior
from torchmsvar.sampler.sweep.emission import Regressions
from torchmsvar.sampler.sweep.metropolis import accept, per_chain
from torchmsvar.sampler.sweep.roster import Roster
from torchmsvar.sampler.sweep.switching import Chances, Tallies


class Partition(NamedTuple):
    """Each row's slot on the roster, and what follows from it."""

    slots: Int[Tensor, "chain row"]
    regressions: Regressions
    chances: Chances
    """Only a stationary first regime keeps them from being integrated out."""


class Target(NamedTuple):
    """What stays fixed while a partition moves."""

    rows: Float[Tensor, "#chain row width"]
    data: Sequences
    prior: Prior
    roster: Roster

    def partition(self, slots: Int[Tensor, "chain row"], chances: Chances) -> Partition:
        """Gather each slot's statistics."""
        return Partition(slots, Regressions.given(self.rows, slots, self.roster.regime.shape[1], self.prior), chances)

    def regimes(self, slots: Int[Tensor, "chain row"]) -> Int[Tensor, "chain row"]:
        """The regimes that fill these slots."""
        return self.roster.regime.gather(1, slots)

    def tallies(self, slots: Int[Tensor, "chain row"]) -> Tallies:
        """The path's switches."""
        return Tallies.of(self.regimes(slots), self.data, self.prior)

    def in_use(self, partition: Partition) -> Bool[Tensor, "chain slot"]:
        """Which slots hold a row."""
        return partition.regressions.df > self.prior.df[:, None] + 0.5

    def log_joint(self, partition: Partition) -> Float[Tensor, " chain"]:
        """Log p(rows, regimes)."""
        evidence = partition.regressions.log_normaliser(self.prior.dim) - self.prior.log_normaliser
        return evidence.sum(-1) + self.tallies(partition.slots).log_marginal()

    def metropolis(
        self, current: Partition, proposed: Partition, log_hastings: Float[Tensor, " chain"]
    ) -> tuple[Partition, Bool[Tensor, " chain"]]:
        """Take or refuse a proposal. `log_hastings` is the log chance of the way back less that of the way there."""
        log_ratio = self.log_joint(proposed) - self.log_joint(current) + log_hastings
        log_ratio += self.roster.log_factor(current.slots, proposed.slots)
        if self.prior.switching == "stationary":
            before, after = self.tallies(current.slots), self.tallies(proposed.slots)
            proposed = proposed._replace(chances=after.draw(current.chances))
            log_ratio += after.log_opening(proposed.chances) - before.log_opening(current.chances)
        accepted = accept(log_ratio)
        return per_chain(accepted, proposed, current), accepted
