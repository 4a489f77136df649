"""`Line`: what is learnt about a route before any sampling. It is stored with the model."""

from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped
from pydantic import Field

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Faults
from torchmsvar.core.presets import Settings
from torchmsvar.core.settings import DataSettings
from torchmsvar.gtfs.patterns import Pattern, RouteKey, route_in_words
from torchmsvar.io import columns as col
from torchmsvar.io.cells import Cells, parse_numbers
from torchmsvar.trips.operations import Operations, Starting
from torchmsvar.visits.vehicles import Size

_MOST_LEVELS = 30
_BOOLEANS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
LEAST_RUNS = 20
LEAST_MAX_LOAD = 150.0
# Where the timetable is blank, a link takes this long for its stop, and its road at these metres a second. They are
# about the means of Madison, Austin, San Francisco and Boston.
_STOP_SECONDS = 15.0
_CRUISING_SPEED = 7.5


class OwnCovariate(Settings):
    """A covariate from the user's own column: a number if `levels` is unset, and otherwise an indicator per level."""

    column: str
    levels: tuple[str, ...] | None
    decimal: str | None

    @classmethod
    def learn(cls, column: str, values: Shaped[np.ndarray, " run"], decimal: str | None, name: str) -> "OwnCovariate":
        """Decide from the training runs whether a column is numeric or categorical."""
        levels = Counter(value for value in values if value)
        if not levels:
            raise InputError(f"{name}: column '{column}' is empty. Fill it, or take it out of model.covariates.")
        as_number = cls(column=column, levels=None, decimal=decimal)
        if np.isfinite(as_number.encode(values)).sum() > 0.9 * levels.total():
            return as_number
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{name}: column '{column}' has {len(levels)} categories. Group them into {_MOST_LEVELS} or fewer."
            )
        return cls(column=column, levels=tuple(sorted(levels)), decimal=decimal)

    @property
    def names(self) -> list[str]:
        """The names of the encoded columns."""
        return [self.column] if self.levels is None else [f"{self.column}={level}" for level in self.levels]

    def encode(self, values: Shaped[np.ndarray, " run"]) -> Float[np.ndarray, "run name"]:
        """Encode each run's text as numbers. A missing value, or a level that training never saw, gives NaN."""
        if self.levels is None:
            texts = pd.Series([_BOOLEANS.get(value.lower(), value) for value in values], name=self.column)
            cells = Cells("The table", texts, self.decimal, Faults())
            numbers = parse_numbers(cells)[cells.codes, None]
            return np.where(np.isfinite(numbers), numbers, np.nan)
        matches = values[:, None] == np.array(self.levels, object)
        return np.where(matches.any(axis=1, keepdims=True), matches, np.nan)


class LoadScale(Settings):
    """How a route's counts, percentages and statuses relate. Loads are in the route's unit."""

    highest: float = 0.0
    """The highest load in training."""
    busy: float = 0.0
    """The load that one in ten exceeded."""
    step: int = 1
    """What every percentage was a multiple of."""
    capacity: float | None = None
    """The passengers that the route's usual vehicle holds."""
    seated: float | None = None
    """The share of the usual vehicle's capacity that is seats."""
    sizes: dict[str, Size] = Field(default_factory=dict)
    statuses: tuple[float | None, ...] | None = None
    """The load at which each status begins on that vehicle, or None for one that the agency never gave."""


class Line(Settings):
    """One route and direction: its stops, its usual link times, and the limits of plausible times and loads."""

    route: str | None
    direction: str | None
    stops: tuple[str, ...]
    gtfs_sequence: tuple[int, ...]
    has_loads: bool
    """Whether the VAR has loads."""
    usual_seconds: tuple[float, ...]
    max_seconds: tuple[float, ...]
    min_load: float
    max_load: float
    own: tuple[OwnCovariate, ...]
    timetable: bool
    """Whether the lateness at the start and the scheduled headway are covariates."""
    empty: tuple[float, ...] | None = None
    """The share of runs on which a bus has carried nobody up to each stop."""
    operations: Operations | None = None
    starting: Starting = Starting()
    stop_names: tuple[str, ...] | None = None
    load_unit: str = col.PASSENGERS
    scale: LoadScale | None = None
    """None if the route has no load profile."""
    short_name: str | None = None
    places: tuple[tuple[float, float] | None, ...] | None = None
    """Each stop's latitude and longitude. With the short name, they find the route in a later timetable."""
    is_from_timetable: bool = False
    """Whether it was made from a timetable's main pattern, with no model. It then suits any other pattern as well."""

    @classmethod
    def of_pattern(cls, pattern: Pattern, data: DataSettings) -> "Line":
        """Make a `Line` from one of the timetable's patterns, with no records."""
        timetable = pattern.timetable
        by_distance = _STOP_SECONDS + np.diff(pattern.path.stops) / _CRUISING_SPEED
        usual = np.where(np.isnan(pattern.scheduled_seconds), by_distance, pattern.scheduled_seconds)
        return cls(
            route=pattern.route_key[0] or None,
            direction=pattern.route_key[1] or None,
            stops=tuple(pattern.stop_ids),
            gtfs_sequence=sequence_numbers(pattern.column("sequence", pattern.trips[:1])),
            has_loads=False,
            usual_seconds=tuple(usual),
            max_seconds=longest_links(usual, data),
            min_load=data.min_load,
            max_load=data.max_load or LEAST_MAX_LOAD,
            own=(),
            timetable=False,
            starting=Starting.plain(),
            is_from_timetable=True,
            stop_names=tuple(pattern.stop_names),
            short_name=timetable.short_name(pattern.route) or None,
            places=tuple(map(tuple, timetable.degrees[pattern.stops])),
        )

    @property
    def key(self) -> RouteKey:
        """The route and direction as the model names them."""
        return self.route or "", self.direction or ""

    @property
    def name(self) -> str:
        """The route and direction in words."""
        return route_in_words(self.route, self.direction)

    @property
    def labels(self) -> tuple[str, ...]:
        """What to call each stop: its name where a timetable gave one, and otherwise its id."""
        return self.stop_names or self.stops

    @property
    def value_names(self) -> list[str]:
        """The names of the values in a run's vector, in the order in which a moving bus reveals them."""
        kinds = ("load", "seconds") if self.has_loads else ("seconds",)
        return ["headway", *(f"{kind}_{link}" for link in range(1, len(self.stops)) for kind in kinds)]

    @property
    def dim(self) -> int:
        """The length of a run's vector."""
        return 1 + (len(self.stops) - 1) * (1 + self.has_loads)

    @property
    def extra_names(self) -> list[str]:
        """The names of the columns of `RunBatch.extras`."""
        timetable = ["lateness", "scheduled_headway"] * self.timetable
        return [*(name for covariate in self.own for name in covariate.names), *timetable]

    @property
    def seconds(self) -> slice:
        """The slice of a run's vector that holds the link times."""
        return slice(2, None, 2) if self.has_loads else slice(1, None)

    @property
    def loads(self) -> slice:
        """The slice of a run's vector that holds the loads."""
        return slice(1, None, 2) if self.has_loads else slice(0, 0)

    @property
    def own_columns(self) -> list[str]:
        """The names of the user's covariates."""
        return [covariate.column for covariate in self.own]


def longest_links(usual: Float[np.ndarray, " link"], data: DataSettings) -> tuple[float, ...]:
    """Return the longest plausible time on each link, in seconds."""
    return tuple(data.max_link_seconds or max(1800.0, 5 * seconds) for seconds in usual)


def sequence_numbers(recorded: Float[np.ndarray, "run stop"]) -> tuple[int, ...]:
    """Return each stop's GTFS `stop_sequence` as last recorded or, if those are unusable, its position from 1."""
    latest = pd.DataFrame(recorded).ffill().to_numpy()[-1:].ravel()
    usable = len(latest) and (np.diff(latest, prepend=-1) >= 1).all() and latest[-1] < 2**31
    return tuple(map(int, latest if usable else range(1, recorded.shape[1] + 1)))
