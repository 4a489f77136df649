"""The service's settings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torchmsvar.forecast.config import Config
from torchmsvar.service.store.own_files import MODELS

_SAMPLES = 500
# With fewer samples a city's round takes a quarter less time. docs/benchmarks.md has what they cost in accuracy.
_MANY_ROUTES, _FEWER_SAMPLES = 200, 200


@dataclass(frozen=True)
class Options:
    """The arguments of `torchmsvar serve`, and the secrets that it takes from its environment."""

    models: Path | None
    """The model file or folder, or None if the server is to fit its own models."""
    state: Path
    clock: Literal["wall", "records"] = "wall"
    gtfs: str | Path | None = field(default=None, repr=False)
    """The timetable: a zip, a folder or a URL."""
    positions: str | None = field(default=None, repr=False)
    poll_seconds: float = 15.0
    routes: str | None = None
    counts: Path | None = None
    """A folder to watch for files of counts."""
    forecast_occupancy: bool = False
    """Whether a bus that has measured no occupancy gets a forecast one in the feed of positions."""
    samples: int | None = None
    keep_days: float | None = None
    """The days for which records are kept. None takes what the store remembers, which at first is to keep all."""
    device: str = "cpu"
    config: Config = field(default_factory=Config)
    """The settings of the refit, and of routes that go by the timetable while there is no model to take them from."""
    changes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Overrides of the stored models' settings, by table."""
    cors: tuple[str, ...] = ()
    token: str = field(default="", repr=False)
    positions_header: str = field(default="", repr=False)
    gtfs_header: str = field(default="", repr=False)

    def samples_for(self, routes: int) -> int:
        """Return the number of samples for each forecast, given the number of routes served."""
        return self.samples or (_FEWER_SAMPLES if routes > _MANY_ROUTES else _SAMPLES)

    @property
    def model_changes(self) -> dict[str, dict[str, Any]]:
        """The overrides to apply on loading a model. A server that fits its own keeps the other tables for the fit."""
        return {name: table for name, table in self.changes.items() if self.models or name in ("data", "forecast")}

    @property
    def model_path(self) -> Path:
        """The file or folder that holds the served models."""
        return self.models or self.state / MODELS
