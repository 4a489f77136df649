"""How long the chains run: in stages, each of which ends the fit if its draws have converged."""

from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from torchmsvar.sampler.posterior.diagnostics import converged, rhat_and_ess
from torchmsvar.sampler.settings import SamplerSettings

_FIRST_STAGE = 60  # Draws. Four chains of nearly independent ones can then show an ESS of 100.
_EARLY_LOOKS = (36, 48)  # By so many draws, 56 and 90 % of Salvador's routes have converged.
_MOST_SEARCH = 1000  # Sweeps. On a real route, a second cooling of this length found nothing higher.
_VALUES_PER_DEGREE = 6  # A row's log density differs between regimes by more, the more values it has.


class Stage(NamedTuple):
    """The sweeps after `start`, up to `end`, whose draws are kept. If the next starts later, they were warm-up."""

    start: int
    end: int

    def stored(self, most: int) -> set[int]:
        """The sweeps whose draws are stored, evenly spread."""
        count = min(most, self.end - self.start)
        return {self.start + (n + 1) * (self.end - self.start) // count for n in range(count)}


def warmup_for(settings: SamplerSettings, states: int | None) -> int:
    """One regime has nothing to search for, so a warm-up that was left to us is then a quarter as long."""
    left_to_us = settings.early_stop and settings.warmup == SamplerSettings().warmup
    return settings.warmup // 4 if left_to_us and states == 1 else settings.warmup


def stages(settings: SamplerSettings, is_closed: bool, kept_from: int) -> list[Stage]:
    """One stage or, to stop early, each twice the last until the next would not fit.

    A posterior in closed form keeps no draws, so its first stage is also looked at on the way.
    A fit that is given more draws does not take back the sweeps that it had discarded, those before `kept_from`.
    """
    start, end, length, found = settings.warmup, settings.warmup + settings.draws, _FIRST_STAGE, []
    if not settings.early_stop:
        return [Stage(max(start, kept_from), end)]
    while start + 3 * length <= end:
        found.append(Stage(start, start + length))
        start, length = start + length, 2 * length
    looks = [Stage(settings.warmup, settings.warmup + draws) for draws in _EARLY_LOOKS if found and is_closed]
    return [*looks, *found, Stage(start, end)]


def search_temperature(settings: SamplerSettings, sweep: int, dim: int) -> float:
    """It cools to one, and is zero once the search is over. The warm-up's last quarter is exact."""
    length = min(_MOST_SEARCH, 3 * settings.warmup // 4) * settings.collapsed
    return max(1.0, dim / _VALUES_PER_DEGREE) ** max(0, 1 - 1.25 * sweep / length) if sweep < length else 0.0


def has_converged(probes: Float[Tensor, "chain draw quantity"]) -> bool:
    """Whether a stage's forecasts agree across all chains, and are worth enough independent draws."""
    return converged(*rhat_and_ess(probes))
