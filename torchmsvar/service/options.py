"""How to serve."""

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
    """None if the server is to fit its own."""
    state: Path
    clock: Literal["wall", "records"] = "wall"
    gtfs: str | Path | None = field(default=None, repr=False)
    """A zip, a folder or an address."""
    positions: str | None = field(default=None, repr=False)
    poll_seconds: float = 15.0
    routes: str | None = None
    capacity: float | None = None
    samples: int | None = None
    keep_days: float | None = None
    """None for what the store remembers, which at first is to keep all."""
    device: str = "cpu"
    config: Config = field(default_factory=Config)
    """The settings of the refit, and of routes that go by the timetable while there is no model to take them from."""
    changes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """To the settings of stored models."""
    cors: tuple[str, ...] = ()
    token: str = field(default="", repr=False)
    positions_header: str = field(default="", repr=False)
    gtfs_header: str = field(default="", repr=False)

    def samples_for(self, routes: int) -> int:
        """How many to draw for each forecast, where so many routes are served."""
        return self.samples or (_FEWER_SAMPLES if routes > _MANY_ROUTES else _SAMPLES)

    @property
    def model_changes(self) -> dict[str, dict[str, Any]]:
        """Where the server fits its own models, the other tables are for that."""
        return {name: table for name, table in self.changes.items() if self.models or name in ("data", "forecast")}

    @property
    def model_path(self) -> Path:
        """Where the models are."""
        return self.models or self.state / MODELS
