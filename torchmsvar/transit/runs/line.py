"""What is learnt about a route before any sampling."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from pydantic import Field

from torchmsvar.errors import InputError, TooFewRecordsError
from torchmsvar.presets import Settings
from torchmsvar.sizes import padded
from torchmsvar.transit.faults import Faults, Kind
from torchmsvar.transit.limits import check_limit
from torchmsvar.transit.records.gtfs_realtime import OCCUPANCY
from torchmsvar.transit.records.lines import line_name, only_line
from torchmsvar.transit.runs.arrays import VisitArrays
from torchmsvar.transit.runs.counters import USUALLY_EMPTY, empty_shares, with_riders_on_board
from torchmsvar.transit.runs.layout import lay_out, timed_runs
from torchmsvar.transit.runs.operations import Operations, from_departure
from torchmsvar.transit.runs.own_covariates import OwnCovariate
from torchmsvar.transit.runs.pattern import count_patterns, usual_stops
from torchmsvar.transit.runs.rules import Rules
from torchmsvar.transit.runs.runs import Runs, count_holes, without_backward_times
from torchmsvar.transit.runs.starting import Starting
from torchmsvar.transit.settings import DataSettings, ModelSettings
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import tidy
from torchmsvar.transit.timetable.patterns import Pattern

LEAST_RUNS = 20
_LEAST_VALUES = 5
_LEAST_MAX_LOAD = 150.0
# Where the timetable is blank, a link takes this long for its stop, and its road at these metres a second. They are
# about the means of Madison, Austin, San Francisco and Boston.
_STOP_SECONDS = 15.0
_CRUISING_SPEED = 7.5


class Line(Settings):
    """One route and direction: its stops, its usual pace, and what counts as implausible on it."""

    route: str | None
    direction: str | None
    stops: tuple[str, ...]
    gtfs_sequence: tuple[int, ...]
    has_loads: bool
    usual_seconds: tuple[float, ...]
    max_seconds: tuple[float, ...]
    min_load: float
    max_load: float
    own: tuple[OwnCovariate, ...]
    timetable: bool
    mend: bool = Field(default=True, exclude=True)
    empty: tuple[float, ...] | None = None
    """How often a bus has carried nobody up to each stop."""
    operations: Operations | None = None
    starting: Starting = Starting()
    stop_names: tuple[str, ...] | None = None
    load_unit: str = col.PASSENGERS
    short_name: str | None = None
    places: tuple[tuple[float, float] | None, ...] | None = None
    """Each stop's latitude and longitude. With the short name, they find the route in a later timetable."""
    is_from_timetable: bool = False
    """Whether it is a timetable's main pattern, and no model's. It then suits any other pattern as well."""

    @classmethod
    def of_pattern(cls, pattern: Pattern, data: DataSettings) -> "Line":
        """A line as the timetable alone has it."""
        gtfs = pattern.gtfs
        by_distance = _STOP_SECONDS + np.diff(pattern.path.stops) / _CRUISING_SPEED
        usual = np.where(np.isnan(pattern.scheduled_seconds), by_distance, pattern.scheduled_seconds)
        names = gtfs.stops["stop_name"].to_numpy()[pattern.stops]
        return cls(
            route=pattern.line[0] or None,
            direction=pattern.line[1] or None,
            stops=tuple(pattern.stop_ids),
            gtfs_sequence=_sequence_numbers(pattern.column("sequence", pattern.trips[:1])),
            has_loads=False,
            usual_seconds=tuple(usual),
            max_seconds=_longest_links(usual, data),
            min_load=data.min_load,
            max_load=data.max_load or _LEAST_MAX_LOAD,
            own=(),
            timetable=False,
            mend=data.mend,
            starting=Starting.plain(),
            is_from_timetable=True,
            stop_names=tuple(np.where(names == "", pattern.stop_ids, names)),
            short_name=gtfs.short_name(pattern.route) or None,
            places=tuple(map(tuple, gtfs.degrees[pattern.stops])),
        )

    @property
    def name(self) -> str:
        """The route and direction in words."""
        return line_name(self.route, self.direction)

    @property
    def labels(self) -> tuple[str, ...]:
        """What to call each stop: its name where a timetable gave one, and otherwise its id."""
        return self.stop_names or self.stops

    @property
    def value_names(self) -> list[str]:
        """The values of a run's vector, in the order in which a moving bus reveals them."""
        kinds = ("load", "seconds") if self.has_loads else ("seconds",)
        return ["headway", *(f"{kind}_{link}" for link in range(1, len(self.stops)) for kind in kinds)]

    @property
    def dim(self) -> int:
        """How many they are."""
        return 1 + (len(self.stops) - 1) * (1 + self.has_loads)

    @property
    def extra_names(self) -> list[str]:
        """The columns of `RunBatch.extras`."""
        timetable = ["lateness", "scheduled_headway"] * self.timetable
        return [*(name for covariate in self.own for name in covariate.names), *timetable]

    @property
    def seconds(self) -> slice:
        """Where the link times are in a run's vector."""
        return slice(2, None, 2) if self.has_loads else slice(1, None)

    @property
    def loads(self) -> slice:
        """Where the loads are in a run's vector."""
        return slice(1, None, 2) if self.has_loads else slice(0, 0)

    @property
    def own_columns(self) -> list[str]:
        """The names of the user's covariates."""
        return [covariate.column for covariate in self.own]

    def rules(self, stops: int = 0) -> Rules:
        """As tables of one row, padded to at least so many stops."""
        own = len(self.stops) - 1
        links = max(own, stops - 1)
        operations = self.operations or Operations.none(own)

        def by_link(values: Sequence[Any] | np.ndarray, fill: object = 0.0) -> np.ndarray:
            return padded(np.array(values, float), links, fill=fill)[None]

        return Rules(
            route=np.zeros(1, int),
            links=np.array([own]),
            elapsed=padded(np.cumsum([0.0, *self.usual_seconds]), links + 1)[None],
            max_seconds=by_link(self.max_seconds),
            has_loads=np.array([self.has_loads]),
            load_range=np.array([[self.min_load, self.max_load]]),
            mend=np.array([self.mend]),
            empty=padded(np.array(self.empty or (), float), links + 1, fill=USUALLY_EMPTY)[None],
            has_operations=np.array([self.operations is not None]),
            layover=np.array([operations.layover]),
            overlaps=np.array([operations.overlaps]),
            days=np.array([operations.days or np.inf]),
            keeps_to_schedule=np.array([operations.keeps_to_schedule]),
            scheduled_seconds=by_link(operations.scheduled_seconds),
            holding=by_link(operations.holding),
            dwell=by_link(operations.dwell),
            running=by_link(operations.running, fill=(0.0, 1.0)),
            unrecorded=by_link(operations.unrecorded),
            least_unrecorded=by_link(operations.least_unrecorded),
        )

    def lay_out(self, visits: pd.DataFrame, faults: Faults, finished: bool = False) -> Runs:
        """This line's visits as runs, with implausible values made holes. `finished` counts the recorded holes too."""
        runs = timed_runs(
            lay_out(VisitArrays.of(visits, self.own_columns), self.stops, faults, self.mend, self.own_columns), faults
        )
        if finished:
            count_holes(runs, self.has_loads, faults)
        rules = self.rules()
        return rules.without_dead_counters(rules.clean(without_backward_times(runs, faults), faults), faults)

    def in_order(self, runs: Runs) -> Runs:
        """The runs by service date and departure."""
        return runs[self.rules().order(runs)]


def survey(
    visits: pd.DataFrame, data: DataSettings, model: ModelSettings, faults: Faults, name: str
) -> tuple[Line, Runs]:
    """Learn a line from its training visits, and give its runs, cleaned and in order."""
    if not len(visits):
        raise InputError(f"{name} has no stop visits to use. Check the file, and --until if you gave it.")
    route, direction = only_line(visits, name)
    stops = data.stops or usual_stops(count_patterns(visits), name)
    check_limit("stops on a route", len(stops), name)
    if len(stops) < 2:
        raise TooFewRecordsError(
            f"{name} has no two timed stops that its runs share. Check '{col.TRIP}' and '{col.TIME}'."
        )
    if absent := [column for column in model.covariates if column not in visits]:
        raise InputError(f"{name} has no column '{absent[0]}'. Add it, or take it out of model.covariates.")
    per_day = visits[[col.DATE, col.TRIP]].drop_duplicates()[col.DATE].value_counts()
    check_limit("runs of a route in a day", int(per_day.max()), f"{name} on {per_day.idxmax()}")

    arrays = VisitArrays.of(visits, model.covariates)
    stops = _without_untimed(arrays, stops, data.mend, faults)
    recorded = timed_runs(lay_out(arrays, stops, faults, data.mend, model.covariates), faults)
    runs = without_backward_times(recorded, faults)
    operations = (
        Operations.learn(runs, model.timetable, model.scheduled_links) if model.operations and len(runs) else None
    )
    links = np.diff((from_departure(runs, operations.layover) if operations else runs).times)
    loads = with_riders_on_board(runs, data.mend, Faults()).loads
    loads = np.where(np.isfinite(loads), loads, np.nan)[:, :-1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A link may have no values.
        usual, high_load = np.nan_to_num(np.nanmedian(links, axis=0)), np.nan_to_num(np.nanquantile(loads, 0.95))
    unit = _first_text(visits, col.LOAD_UNIT) or col.PASSENGERS
    max_load = data.max_load or max(_LEAST_MAX_LOAD, 4 * float(high_load))
    if unit == col.LEVELS:
        max_load = len(OCCUPANCY) - 1
    sound = (loads >= data.min_load) & (loads <= max_load)
    few = (sound & np.pad(sound, ((0, 0), (1, 0)), constant_values=True)[:, :-1]).sum(axis=0) < min(
        _LEAST_VALUES, len(runs)
    )
    faults.mark(Kind.FEW_LOADS, few & data.loads & sound.any(), lambda link: _link_name(stops, link))
    due = np.where(np.isnan(runs.due[:, 0]), runs.start, runs.due[:, 0])
    line = Line(
        route=route or data.route,
        direction=direction or data.direction,
        stops=stops,
        gtfs_sequence=_sequence_numbers(runs.gtfs_sequence),
        has_loads=data.loads and not few.any(),
        usual_seconds=tuple(usual),
        max_seconds=_longest_links(usual, data),
        min_load=data.min_load,
        max_load=max_load,
        own=tuple(OwnCovariate.learn(c, runs.own[:, i], data.decimal, name) for i, c in enumerate(model.covariates)),
        timetable=model.timetable and bool((~np.isnan(runs.scheduled)).any(axis=1).sum() > len(runs) / 2),
        mend=data.mend,
        operations=operations,
        starting=Starting.learn(runs.times[:, 0], runs.left[:, 0], due) if operations else Starting(),
        stop_names=_stop_names(visits, stops),
        load_unit=unit,
        short_name=_first_text(visits, col.ROUTE_NAME),
        places=_places(visits, stops),
    )
    count_holes(recorded, line.has_loads, faults)
    runs = line.rules().clean(runs, faults)
    line = line.model_copy(update={"empty": tuple(empty_shares(runs).tolist())})
    return line, line.in_order(line.rules().without_dead_counters(runs, faults))


def _without_untimed(visits: VisitArrays, stops: tuple[str, ...], mend: bool, faults: Faults) -> tuple[str, ...]:
    """Leave out the stops at which too few runs have a time to learn from, such as one where nobody taps."""
    timed = ~np.isnan(timed_runs(lay_out(visits, stops, Faults(), mend), Faults()).times)
    kept = list(range(len(stops)))
    while len(timed) >= LEAST_RUNS and len(kept) > 2:
        both = (timed[:, kept[:-1]] & timed[:, kept[1:]]).sum(axis=0)
        if both.min() >= _LEAST_VALUES:
            break
        rarer = min(kept[int(both.argmin()) :][:2], key=lambda stop: timed[:, stop].sum())
        faults.add(Kind.UNTIMED_STOP, 1, f"stop {stops[rarer]}")
        kept.remove(rarer)
    return tuple(stops[stop] for stop in kept)


def _stop_names(visits: pd.DataFrame, stops: Sequence[str]) -> tuple[str, ...] | None:
    if col.STOP_NAME not in visits:
        return None
    named = visits[[col.STOP, col.STOP_NAME]].dropna().drop_duplicates(col.STOP, keep="last")
    names = dict(zip(named[col.STOP], map(tidy, named[col.STOP_NAME]), strict=True))
    return tuple(names.get(stop) or stop for stop in stops)


def _first_text(visits: pd.DataFrame, column: str) -> str | None:
    return next(filter(None, map(tidy, visits[column].dropna().unique())), None) if column in visits else None


def _places(visits: pd.DataFrame, stops: Sequence[str]) -> tuple[tuple[float, float] | None, ...] | None:
    columns = [col.STOP_LATITUDE, col.STOP_LONGITUDE]
    if not set(columns) <= set(visits.columns):
        return None
    latest = visits[[col.STOP, *columns]].dropna().drop_duplicates(col.STOP, keep="last")
    degrees = latest[columns].map(tidy).apply(pd.to_numeric, errors="coerce").to_numpy(float)
    places = {
        stop: tuple(each) for stop, each in zip(latest[col.STOP], degrees, strict=True) if np.isfinite(each).all()
    }
    return tuple(places.get(stop) for stop in stops)


def check_enough(line: Line, runs: Runs, name: str) -> None:
    """Refuse training data from which no model can be learnt."""
    if len(runs) < LEAST_RUNS:
        raise TooFewRecordsError(
            f"{name} has too few runs to fit: {len(runs)}. Give at least {LEAST_RUNS}, from more days."
        )
    if len(runs) == len(set(runs.date)):
        raise TooFewRecordsError(f"{name} has one run a day, so no headways. Check '{col.DATE}' and '{col.TRIP}'.")
    counts = (np.diff(runs.times) <= line.max_seconds).sum(axis=0)
    if counts.min() < _LEAST_VALUES:
        raise TooFewRecordsError(
            f"{name} has only {counts.min()} usable times for {_link_name(line.stops, int(counts.argmin()))}. "
            "List the route's stops in data.stops without one of these two."
        )


def _longest_links(usual: Float[np.ndarray, " link"], data: DataSettings) -> tuple[float, ...]:
    return tuple(data.max_link_seconds or max(1800.0, 5 * seconds) for seconds in usual)


def _sequence_numbers(recorded: Float[np.ndarray, "run stop"]) -> tuple[int, ...]:
    """Each stop's number in the timetable, as last recorded. Failing that, its position."""
    latest = pd.DataFrame(recorded).ffill().to_numpy()[-1:].ravel()
    usable = len(latest) and (np.diff(latest, prepend=-1) >= 1).all() and latest[-1] < 2**31
    return tuple(map(int, latest if usable else range(1, recorded.shape[1] + 1)))


def _link_name(stops: Sequence[str], link: int) -> str:
    return f"link {link + 1}, from stop {stops[link]} to stop {stops[link + 1]}"
