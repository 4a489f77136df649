"""All the settings of a route model."""

from typing import Any

from pydantic import Field

from torchmsvar.core.files import PathLike
from torchmsvar.core.presets import Settings, read_preset
from torchmsvar.core.settings import DataSettings, ModelSettings
from torchmsvar.sampler.settings import SamplerSettings


class ForecastSettings(Settings):
    """The `[forecast]` table."""

    stale_minutes: float = Field(default=30.0, gt=0, le=1440)
    """A bus that has been silent for longer is stale, and gets no forecast."""
    horizon_minutes: float = Field(default=60.0, ge=0)
    """Planned departures further ahead than this get no forecast."""
    draws: int = Field(default=24, ge=1)
    """How many posterior draws a forecast averages over."""
    oversample: float = Field(default=1.25, ge=1)
    """Particles per sample. More make repeated samples rarer where followers say much about their leaders."""
    model_share: float | None = Field(default=None, ge=0, le=1)
    """How far the route's model takes over the times from the pace. Unset, as the held-back training days chose."""

    @property
    def plan_minutes(self) -> tuple[float, float]:
        """How long overdue, and how far ahead, a planned departure may be."""
        return self.stale_minutes, self.horizon_minutes


class Config(Settings):
    """The tables of a settings file. `Config()` is the `default` preset."""

    data: DataSettings = DataSettings()
    model: ModelSettings = ModelSettings()
    sampler: SamplerSettings = SamplerSettings()
    forecast: ForecastSettings = ForecastSettings()

    @classmethod
    def load(cls, config: "PathLike | Config" = "default", **tables: dict[str, Any]) -> "Config":
        """Read a preset or a TOML file, and change some settings. None leaves a setting as it is.

        For example, `Config.load("paper", sampler={"states": 10})`.
        """
        base = config if isinstance(config, Config) else cls.checked(read_preset(config), str(config))
        given = {name: {k: v for k, v in table.items() if v is not None} for name, table in tables.items()}
        return base.replace(**given)
