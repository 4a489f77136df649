"""What the sampler is asked to do."""

from typing import Literal, Self

from pydantic import Field, model_validator

from torchmsvar.presets import Settings

Switching = Literal["free", "stationary", "periodic"]


class SamplerSettings(Settings):
    """The `[sampler]` table."""

    states: int | None = Field(default=None, ge=1, le=255)
    """The number of regimes. Unset, it is chosen on the training data."""
    chains: int = Field(default=4, ge=1)
    warmup: int = Field(default=300, ge=0)
    """Sweeps before the first draw."""
    draws: int = Field(default=700, ge=1)
    """Sweeps after the warm-up."""
    prior: Literal["pooled", "paper"] = "pooled"
    strength: float | None = Field(default=None, gt=0)
    """The pooled prior's weight, as a multiple of the data's. Unset, it is chosen on the training data."""
    concentration: float = Field(default=1.0, gt=0)
    """The Dirichlet parameter of each regime probability (alpha)."""
    switching: Switching = "free"
    """A Markov chain with a free or a stationary first regime, or independent regimes with weights per period."""
    lag: bool = True
    """Whether a step is regressed on the one before."""
    precision: Literal["mixed", "float32", "float64"] = "mixed"
    """"mixed" does the large products in float32, and the factorisations and the filter in float64."""
    ffbs: Literal["sequential", "scan"] = "sequential"
    """"scan" draws the same regimes in fewer, larger operations."""
    storage_mb: float = Field(default=64.0, gt=0)
    """Stored draws are thinned to this size."""
    memory_mb: float = Field(default=4000.0, gt=0)
    """Chains run in groups, one after another, to keep the sampler's tensors within this size."""

    @model_validator(mode="after")
    def _paper_needs_states(self) -> Self:
        if self.prior == "paper" and self.states is None:
            raise ValueError("The paper's prior does not choose the number of regimes. Set `states` too")
        return self
