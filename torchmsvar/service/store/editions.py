"""The editions of the timetable that have been in use, and translating old pings' ids to a later edition."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchmsvar.core.faults import Kind
from torchmsvar.gtfs.relationship import Relationship
from torchmsvar.gtfs.timetable import Timetable
from torchmsvar.io import columns as col
from torchmsvar.io.cells import names_of, text_array
from torchmsvar.service.store.own_files import TIMETABLES, digest_at
from torchmsvar.service.store.reading import Contents

_GONE = " (earlier timetable)"


class Edition(NamedTuple):
    """A timetable's file, and when it was in use."""

    path: Path
    since: float
    until: float


def editions_of(contents: Contents, before: float = np.inf) -> list[Edition]:
    """Return the editions in use from `contents.since` until a time, or else the first. The outer ones are open-ended.

    An edition whose copy is missing or damaged is skipped and noted, and the one before it takes its time.
    """
    every = contents.editions()
    begun = [(since, file) for since, file in every if since < before] or every[:1]
    outdated = max(0, sum(since <= contents.since for since, _ in begun) - 1)
    sound = []
    for since, file in begun[outdated:]:
        path = contents.folder / TIMETABLES / file
        if digest_at(path) == path.stem:
            sound.append((since, path))
        else:
            contents.damage.note(Kind.LOST_TIMETABLE, str(path))
    bounds = [-np.inf, *(since for since, _ in sound[1:]), np.inf]
    return [Edition(path, *bounds[n : n + 2]) for n, (_, path) in enumerate(sound)]


def pings_under(contents: Contents, editions: list[Edition], latest: Timetable) -> Iterator[pd.DataFrame]:
    """Yield the stored pings, with their trip and route ids translated to the `latest` of some editions."""
    for edition in editions[:-1]:
        yield from map(_Translation(Timetable(edition.path), latest), contents.pings(edition.since, edition.until))
    yield from contents.pings(editions[-1].since if editions else -np.inf)


def with_gone_trips_as_extra(pings: pd.DataFrame) -> pd.DataFrame:
    """Mark the pings of trips that the timetable no longer has as extra trips, for a fit.

    Held against the departures that replaced theirs, the buses would all seem early, or all late.
    """
    trips, relations = pings[col.GTFS_TRIP].array, pings[col.RELATION].array
    is_gone = _by_row(trips, [name.endswith(_GONE) for name in names_of(trips)]).astype(bool)
    relation = np.where(is_gone, Relationship.NEW.value, _by_row(relations, list(names_of(relations))))
    return pings.assign(**{col.RELATION: pd.Categorical(text_array(relation))}) if is_gone.any() else pings


class _Translation:
    """A mapping of pings' trip and route ids from an old edition of the timetable to a new one.

    A trip is the same if it has the same route and start, and runs between about the same places. The pings of a trip
    that is gone keep only their route, and so are assigned to trips by place and time.
    """

    def __init__(self, old: Timetable, new: Timetable) -> None:
        self._old = old
        self._new = new
        known = set(new.trips["route_id"])
        self._routes = {
            route: route if route in known else new.route_id(old.short_name(route) or route)
            for route in set(old.trips["route_id"])
        }
        self._trip_routes = old.trips["route_id"].map(self._routes).to_numpy()
        self._old_signatures = _signatures(old, self._trip_routes)
        self._new_signatures = _signatures(new, new.trips["route_id"].to_numpy())
        self._by_signature = dict(zip(self._new_signatures, new.trips["trip_id"], strict=True))

    def __call__(self, pings: pd.DataFrame) -> pd.DataFrame:
        trips, routes = pings[col.GTFS_TRIP].array, pings[col.ROUTE].array
        rows = [self._old.trip_ids.row(name) for name in names_of(trips)]
        new_ids = [self._trip(name, row) for name, row in zip(names_of(trips), rows, strict=True)]
        of_trip = _by_row(trips, [self._trip_routes[row] if row >= 0 else None for row in rows])
        stated = _by_row(routes, [self._routes.get(name, name) for name in names_of(routes)])
        columns = {col.GTFS_TRIP: _by_row(trips, new_ids), col.ROUTE: np.where(pd.isna(of_trip), stated, of_trip)}
        return pings.assign(**{name: pd.Categorical(text_array(ids)) for name, ids in columns.items()})

    def _trip(self, name: str, row: int) -> str:
        same_id = self._new.trip_ids.row(name)
        if row < 0 or (same_id >= 0 and self._new_signatures[same_id] == self._old_signatures[row]):
            return name
        return self._by_signature.get(self._old_signatures[row], name + _GONE)


def _signatures(gtfs: Timetable, routes: np.ndarray) -> list[tuple[object, ...]]:
    """Return each trip's route, start and end points. These are to a hundredth of a degree, or about a kilometre."""
    calls = np.stack([gtfs.first[:-1], gtfs.first[1:] - 1], axis=1).clip(0, gtfs.first[-1] - 1)
    ends = gtfs.degrees[gtfs.calls["stop"][calls]].round(2).reshape(-1, 4)
    return list(zip(routes, np.nan_to_num(gtfs.start).tolist(), *ends.T.tolist(), strict=True))


def _by_row(ids: pd.Categorical, values: list) -> np.ndarray:
    """Return a value for each row of a categorical, given a value for each category."""
    return np.array([*values, None], object)[ids.codes]
