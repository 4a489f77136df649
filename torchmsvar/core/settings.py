"""The `[data]` and `[model]` settings: how records are read, and how runs are described to the sampler."""

import codecs
import zoneinfo
from typing import Literal

from pydantic import Field, field_validator

from torchmsvar.core.presets import Settings

STATUSES = (
    "EMPTY",
    "MANY_SEATS_AVAILABLE",
    "FEW_SEATS_AVAILABLE",
    "STANDING_ROOM_ONLY",
    "CRUSHED_STANDING_ROOM_ONLY",
    "FULL",
)
"""GTFS-realtime's occupancy statuses that are levels of load, in the order of their numbers, from 0."""


def always_on() -> bool:
    """Declare a switch that is no user's setting. Only the migration of an old checkpoint turns it off."""
    return Field(default=True, exclude=True, repr=False, validation_alias="(not a setting)")


class DataSettings(Settings):
    """The `[data]` table of settings: how records are read and cleaned."""

    route: str | None = None
    direction: str | None = None
    stops: tuple[str, ...] | None = Field(default=None, min_length=2)
    """The route's stops in order. Unset, the commonest pattern of the most recent days."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Our column names, each with the name that it has in your table."""
    timezone: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    day_start_hour: float = Field(default=3.0, ge=0, lt=24)
    """The hour at which a service day starts. A run with no service date that starts earlier is the day before's."""
    loads: bool = True
    max_link_seconds: float | None = Field(default=None, gt=0)
    """The longest link time that is not treated as missing. Unset, the greater of 30 minutes and five link medians."""
    max_load: float | None = Field(default=None, gt=0)
    """The highest load that is not treated as missing. Unset, the greater of 150 and four times the 95th percentile."""
    min_load: float = Field(default=-1.0, le=0)
    """The lowest load that is not treated as missing. Loads between this and zero are set to zero."""
    capacity: float | None = Field(default=None, gt=0)
    """The passengers that a vehicle holds, seated and standing, if its own size is not known."""
    statuses: dict[str, float] = Field(default_factory=dict)
    """The occupancy statuses to publish, each with the percentage of capacity at which it begins. Unset, as learnt."""
    ride_gap_minutes: float = Field(default=30.0, gt=0)
    """In smart-card rides, a vehicle with no tap for this long has ended its run. So has one with no trip id."""
    mend: bool = always_on()
    """Whether to make the repairs that rest on an inference, such as a dead counter or a trip id that is used again."""

    @property
    def with_our_names(self) -> "DataSettings":
        """A copy without `columns`, for a table whose columns have been renamed already."""
        return self.model_copy(update={"columns": {}})

    @field_validator("statuses")
    @classmethod
    def _rising_statuses(cls, statuses: dict[str, float]) -> dict[str, float]:
        starts = [statuses[name] for name in STATUSES if name in statuses]
        if len(starts) < len(statuses) or starts != sorted(set(starts)):
            raise ValueError(f"data.statuses takes any of {', '.join(STATUSES)}, with percentages that rise in turn")
        return statuses

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and zoneinfo.ZoneInfo(name).key
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError("Use a name such as America/Bahia or UTC") from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b" ".decode(name or "utf-8", "ignore")  # Some codecs, such as hex, are not of text.
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("Use a name such as utf-8 or cp1252") from None


class ModelSettings(Settings):
    """The `[model]` table of settings: what the route's model is given, and what it learns."""

    transform: Literal["normal-scores", "z-scores"] = "normal-scores"
    joint: bool = True
    """Whether times and loads share one set of regimes, or are fitted separately."""
    calendar: bool = True
    """Use the time of day and the day type."""
    fine_calendar: bool = always_on()
    """From ten training days on, use finer steps, and give recent days more weight in the loads."""
    recent: bool = True
    """Use how today's earlier runs, and the same vehicle's, differed from the usual."""
    timetable: bool = True
    """Use the lateness at the start and the scheduled headway, where the data has scheduled times."""
    scheduled_links: bool = always_on()
    """With `timetable` and `operations`, learn how far a link follows its trip's own scheduled time."""
    operations: bool = True
    """Learn layovers, holding at timepoints, dwells, and how often stops go unrecorded."""
    covariates: tuple[str, ...] = ()
    """Columns of your own, numbers or categories, that are known when a run starts."""
