"""What the sampler is asked to do."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from torchmsvar.core.presets import Settings

Errors = Literal["gaussian", "student"]
Switching = Literal["free", "stationary", "periodic"]


class SamplerSettings(Settings):
    """The `[sampler]` table."""

    states: int | None = Field(default=None, ge=1, le=255)
    """The number of regimes. Unset, it is chosen on the training data."""
    chains: int = Field(default=4, ge=1)
    warmup: int = Field(default=40, ge=0)
    """Sweeps before the first draw."""
    draws: int = Field(default=420, ge=1)
    """Sweeps after the warm-up."""
    early_stop: bool = True
    """Whether to end once the forecasts have converged, with `draws` as the cap. Giving either number turns it off."""
    collapsed: bool = True
    """Whether to search during the warm-up, and then make the moves that integrate the regressions out."""
    prior: Literal["pooled", "paper"] = "pooled"
    strength: float | None = Field(default=None, gt=0)
    """The pooled prior's weight, as a multiple of the data's. Unset, a series learns it and a route has 0.5."""
    concentration: float | None = Field(default=None, gt=0)
    """The Dirichlet parameter of each regime probability (alpha). Unset, it falls with the number of regimes."""
    stickiness: float = Field(default=0.0, ge=0)
    """What is added to that for staying in the same regime (kappa)."""
    switching: Switching = "free"
    """A Markov chain with a free or a stationary first regime, or independent regimes with weights per period."""
    errors: Errors = "gaussian"
    """"student" gives each regime multivariate Student-t errors, and learns their degrees of freedom."""
    lags: int = Field(default=1, ge=0, le=100)
    """How many earlier steps a step is regressed on."""
    precision: Literal["mixed", "float32", "float64"] = "mixed"
    """"mixed" does the large products in float32, and the factorisations and the filter in float64."""
    fused: bool = False
    """On CUDA, whether to replay sweeps as CUDA graphs, with FFBS as one Triton kernel."""
    storage_mb: float | None = Field(default=None, gt=0)
    """Stored draws are thinned to this size. Unset, it follows from `chain_storage_mb`."""
    chain_storage_mb: float = Field(default=0.5, gt=0)
    """The size of each chain's stored draws. Fewer than four chains share the room of four."""
    memory_mb: float | None = Field(default=None, gt=0)
    """Chains run in groups to keep the sampler's tensors within this size. Unset: half of a CUDA device, else 4,000."""

    def concentration_for(self, states: int) -> float:
        """Two regimes get Jeffreys' 0.5, so that both are used. Ten or more get 0.02, which leaves spare ones empty."""
        return self.concentration or 2 / min(states, 10) ** 2

    @classmethod
    def implied(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Sweeps that are given are run exactly."""
        return {"early_stop": False, **given} if given.keys() & {"warmup", "draws"} else dict(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.stickiness and self.switching == "periodic":
            raise ValueError("Periodic weights have no transitions to make sticky. Leave out `stickiness`")
        if self.prior == "paper" and self.states is None:
            raise ValueError("The paper's prior does not choose the number of regimes. Set `states` too")
        return self
