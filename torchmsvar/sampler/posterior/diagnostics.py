"""Whether the chains can be trusted, by measures that do not depend on regime labels."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from jaxtyping import Float
from pyro.ops import stats
from torch import Tensor

from torchmsvar.devices.noise import normal_quantile

_RHAT_LIMIT = 1.05
_LEAST_ESS = 100  # A mean is then known to a tenth of its posterior's spread.
FROZEN_BELOW, _LEAST_AGREEMENT = 0.01, 0.8  # Shares of the steps: that move in a sweep, and that chains agree on.
_BEHIND_PER_STEP, _BEHIND_SPREADS = 0.25, 10  # A stuck chain's gap in log joint: per step, and in its own spreads.
_LEAST_DRAWS = 8  # Four in each half of a chain.
_ENDING_TEXTS = {
    "as given": "",
    "converged": "Sampling stopped because the forecasts had converged.",
    "cap": "Sampling stopped at the cap, before the forecasts had converged.",
}
_MOVE_TEXTS = {"split_or_merge": "split or merge", "hamiltonian": "Hamiltonian"}
ENDINGS = tuple(_ENDING_TEXTS)


@dataclass(frozen=True)
class Diagnostics:
    """Measures over the sweeps after the warm-up. R-hat is rank-normalised and ESS is bulk ESS.

    The forecast figures are the worst over the mean and spread of a few fixed forecasts. R-hat and
    ESS are NaN with fewer than 8 draws.
    """

    rhat_forecast: float
    ess_forecast: float
    rhat_log_likelihood: float
    ess_log_likelihood: float
    regimes: int
    regimes_in_use: float
    moved: float
    """The share of steps that change regime per sweep."""
    agreement: float
    """The share of steps that a draw puts in their usual regime, over all chains. NaN with one chain."""
    acceptance: float
    """The share of proposed transition matrices that were taken. Below 1 only with a stationary first regime."""
    log_joint: tuple[float, ...]
    """Each chain's mean log p(data, regimes), with the parameters integrated out."""
    log_joint_spread: float
    """Its standard deviation within a chain."""
    steps: int
    moves: dict[str, float]
    """For each Metropolis move, the share of its tries that changed anything. NaN if it was not tried.

    The keys are "reassign", "split_or_merge" and "hamiltonian".
    """
    ending: str
    """What ended sampling: "converged", "cap", or "as given" for a fixed number of sweeps."""
    stored_draws: int | None
    """How many draws were kept, or None if the posterior was kept whole, in closed form."""
    regime_gains: tuple[tuple[float, float], ...] = ()
    """If a series' number of regimes was chosen: what the second, the third and so on add to the expected log score
    of all the steps, each with its standard error."""
    explosive: tuple[int, ...] = ()
    """The regimes in use that are explosive in most draws: the values grow without bound while one lasts."""

    @property
    def ess_stored(self) -> float:
        """The most that what was kept can be worth. `ess_forecast` is of every sweep, kept or not."""
        return self.ess_forecast if self.stored_draws is None else min(self.ess_forecast, self.stored_draws)

    def problems(self) -> list[str]:
        """What is wrong with the chains, in plain words."""
        found = []
        # Regimes that are plain to see do not move either, but then every chain is as high as the best.
        behind = max(self.log_joint) - min(self.log_joint)
        if self.regimes > 1 and behind > max(_BEHIND_PER_STEP * self.steps, _BEHIND_SPREADS * self.log_joint_spread):
            found.append(
                f"A chain is stuck: the log joint of chain {np.argmin(self.log_joint) + 1} stays {behind:,.0f} below "
                "the best chain's, so it has missed a better split into regimes. Give a longer warm-up."
            )
        if self.regimes_in_use > 1 and self.moved < FROZEN_BELOW and self.agreement < _LEAST_AGREEMENT:
            found.append(
                f"The chains are frozen: only {self.moved:.2%} of the data change regime per sweep, and the chains "
                f"agree on only {self.agreement:.0%} of them. Give a longer warm-up, or use the default preset."
            )
        if self.rhat_forecast > _RHAT_LIMIT:
            found.append(
                f"The chains disagree: R-hat of the forecasts is {self.rhat_forecast:.2f}, above {_RHAT_LIMIT}. "
                "Forecasts average over the chains. For them to agree, run more sweeps"
                + (" or use fewer regimes." if self.regimes > 1 else ".")
            )
        if self.acceptance < 0.05:
            found.append(
                f"The transition matrix is stuck: {self.acceptance:.1%} of proposals were taken. "
                'Set sampler.switching = "free".'
            )
        return found

    @property
    def _about_ess(self) -> str:
        return f" in the draws kept, of {self.ess_forecast:.0f}" if self.ess_stored < self.ess_forecast else ""

    def __str__(self) -> str:
        regimes, log_joint, moves = self._about_regimes() if self.regimes > 1 else ("", "", "")
        chains = (
            f"Forecasts: R-hat {self.rhat_forecast:.3f}, ESS {self.ess_stored:.0f}{self._about_ess}. "
            f"Log-likelihood: R-hat {self.rhat_log_likelihood:.3f}, ESS {self.ess_log_likelihood:.0f}."
        )
        if math.isnan(self.rhat_forecast):
            chains = f"R-hat and ESS need at least {_LEAST_DRAWS} draws."
        explosive = [f"Regime {n} is explosive: while it lasts, the values grow without bound." for n in self.explosive]
        lines = [self._about_choice(), regimes, chains, log_joint, moves, *explosive, _ENDING_TEXTS[self.ending]]
        return "\n".join(filter(None, lines))

    def _about_choice(self) -> str:
        if not self.regime_gains:
            return ""
        gains = (f"{gain:+.1f} ± {error:.1f} with {n}" for n, (gain, error) in enumerate(self.regime_gains, 2))
        gain, error = self.regime_gains[-1]
        chance = NormalDist().cdf(gain / max(error, 1e-9))
        doubt = f"The last is left out, as too unsure or too small. Its chance of being a gain is {chance:.1%}."
        ending = doubt if len(self.regime_gains) == self.regimes else "No more are tried."
        return f"Regimes chosen: {self.regimes}. The log score changes by {', '.join(gains)}. {ending}"

    def _about_regimes(self) -> tuple[str, str, str]:
        """The lines that mean nothing with one regime. Any may be empty."""
        regimes = f"Regimes: {self.regimes_in_use:.1f} of {self.regimes} in use"
        regimes += f"; {self.moved:.1%} of the data change regime per sweep." if self.regimes_in_use > 1 else "."
        low, high = min(self.log_joint), max(self.log_joint)
        log_joint = f"Log joint: {low:,.0f} to {high:,.0f} by chain, varying by {self.log_joint_spread:,.0f} in each."
        shares = self.moves | {"transitions": self.acceptance if self.acceptance < 1 else math.nan}
        taken = ", ".join(f"{_MOVE_TEXTS.get(name, name)} {share:.0%}" for name, share in shares.items() if share >= 0)
        return regimes, "" if math.isnan(self.log_joint_spread) else log_joint, taken and f"Proposals taken: {taken}."


def converged(rhat: float, ess: float) -> bool:
    """Whether forecasts with this R-hat and ESS would gain nothing from more sweeps."""
    return rhat < _RHAT_LIMIT and ess >= _LEAST_ESS


def rhat_and_ess(traces: Float[Tensor, "chain draw quantity"]) -> tuple[float, float]:
    """The largest R-hat and the smallest ESS. A lone chain is compared with its own second half."""
    rhat, ess = each_rhat_and_ess(traces.cpu().double())
    varies = ~rhat.isnan()
    return (float(rhat[varies].max()), float(ess[varies].min())) if varies.any() else (math.nan, math.nan)


def each_rhat_and_ess(
    values: Float[Tensor, "chain draw quantity"],
) -> tuple[Float[Tensor, " quantity"], Float[Tensor, " quantity"]]:
    """They are NaN for a constant, and with too few draws."""
    unknown = values.new_full(values.shape[2:], torch.nan)
    if values.shape[1] < _LEAST_DRAWS or not values.shape[2]:
        return unknown, unknown
    half = values.shape[1] // 2
    halves = torch.cat([values[:, :half], values[:, -half:]])
    bulk, tails = (_normal_scores(each) for each in (halves, (halves - halves.flatten(0, 1).median(0).values).abs()))
    rhat = torch.fmax(stats.gelman_rubin(bulk), stats.gelman_rubin(tails))
    varies = values.amax((0, 1)) > values.amin((0, 1))
    return rhat.where(varies, unknown), _effective_size(bulk).where(varies, unknown)


def _effective_size(values: Float[Tensor, "chain draw quantity"]) -> Float[Tensor, " quantity"]:
    """By Geyer's initial monotone sequence, as in Stan and ArviZ.

    Pyro's own divides each lag's sum by its number of terms. The noise at long lags then cuts the sequence short,
    and chains that disagree seem worth half as much again.
    """
    chains, draws, _ = values.shape
    centred = values - values.mean(1, keepdim=True)
    spectrum = torch.fft.rfft(centred, 2 * draws, dim=1).abs().square()
    autocovariance = torch.fft.irfft(spectrum, dim=1)[:, :draws].mean(0) / draws
    within = autocovariance[0] * draws / (draws - 1)
    correlation = 1 - (within - autocovariance) / (autocovariance[0] + values.mean(1).var(0))
    correlation[0] = 1
    pairs = correlation[: draws // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.clamp(min=0).cummin(0).values.sum(0) - 1
    # An estimate far above the number of draws comes of chance anticorrelation.
    return chains * draws / time.clamp(min=1 / math.log10(chains * draws))


def _normal_scores(values: Float[Tensor, "chain draw quantity"]) -> Float[Tensor, "chain draw quantity"]:
    """Rank-normalise over all chains, as Vehtari and others (2021) do. Ties share their mean rank."""
    flat = values.flatten(0, 1).T.contiguous()
    ranked = flat.sort().values
    rank = (torch.searchsorted(ranked, flat) + torch.searchsorted(ranked, flat, right=True) + 1).to(flat.dtype) / 2
    return normal_quantile((rank - 3 / 8) / (flat.shape[1] + 1 / 4)).T.reshape(values.shape)
