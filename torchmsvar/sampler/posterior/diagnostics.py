"""Whether the chains can be trusted, by measures that do not depend on regime labels."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from torch import Tensor

_RHAT_LIMIT = 1.05
_FROZEN_BELOW = 0.01
_LEAST_DRAWS = 8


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

    def problems(self) -> list[str]:
        """What is wrong with the chains, in plain words."""
        found = []
        # Regimes that are plain to see do not move either, but then the chains agree on them.
        if self.regimes_in_use > 1 and self.moved < _FROZEN_BELOW and not self.agreement > 0.95:
            found.append(
                f"The chains are frozen: only {self.moved:.2%} of runs change regime per sweep, so the regimes "
                "may reflect the random start more than the data. Use fewer regimes, or the default preset."
            )
        if self.rhat_forecast > _RHAT_LIMIT:
            found.append(
                f"The chains disagree: R-hat of the forecasts is {self.rhat_forecast:.2f}, above {_RHAT_LIMIT}. "
                "Forecasts average over the chains. For them to agree, run more sweeps or use fewer regimes."
            )
        if self.acceptance < 0.05:
            found.append(
                f"The transition matrix is stuck: {self.acceptance:.1%} of proposals were taken. "
                'Set sampler.switching = "free".'
            )
        return found

    def __str__(self) -> str:
        lines = [
            f"Regimes: {self.regimes_in_use:.1f} of {self.regimes} in use; "
            f"{self.moved:.1%} of runs change regime per sweep.",
            f"Forecasts: R-hat {self.rhat_forecast:.3f}, ESS {self.ess_forecast:.0f}. "
            f"Log-likelihood: R-hat {self.rhat_log_likelihood:.3f}, ESS {self.ess_log_likelihood:.0f}.",
        ]
        if math.isnan(self.rhat_forecast):
            lines[1] = f"R-hat and ESS need at least {_LEAST_DRAWS} draws."
        if self.acceptance < 1:
            lines.append(f"Transition proposals taken: {self.acceptance:.0%}.")
        return "\n".join(lines)


def rhat_and_ess(traces: Float[Tensor, "chain draw quantity"]) -> tuple[float, float]:
    """The largest R-hat and the smallest ESS. A lone chain is compared with its own second half."""
    from arviz_stats.base import array_stats  # It takes seconds to import, and forecasting never needs it.

    values = traces.cpu().double().permute(2, 0, 1).numpy()
    values = values[np.ptp(values, axis=(1, 2)) > 0]
    if values.shape[-1] < _LEAST_DRAWS or not len(values):
        return math.nan, math.nan
    if values.shape[1] == 1:
        values = values[..., : values.shape[-1] // 2 * 2].reshape(len(values), 2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.max(array_stats.rhat(values))), float(np.min(array_stats.ess(values)))
