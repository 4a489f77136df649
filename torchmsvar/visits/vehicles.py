"""The seats and capacity of vehicles, from TIDES `vehicles` or GTFS-ride's `trip_capacity.txt`."""

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from torchmsvar.core.faults import Faults, Kind
from torchmsvar.core.settings import DataSettings
from torchmsvar.io import clock
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key, read_ids, read_numbers
from torchmsvar.io.schema import Column, Schema, Source, read_table
from torchmsvar.visits.schema import service_days

Size = tuple[float | None, float]
"""The seats, if known, and the capacity, which is the seats and the standing room together."""

_SEATS, _STANDING = "capacity_seated", "capacity_standing"
SIZES = Schema(
    {
        col.VEHICLE: Column(read_ids),
        col.GTFS_TRIP: Column(read_ids, ("trip_id",)),
        col.DATE: Column(None),
        _SEATS: Column(read_numbers, ("seated_capacity",)),
        _STANDING: Column(read_numbers, ("standing_capacity",)),
    },
    needed=((_SEATS,),),
)


def vehicle_key(vehicle: str) -> str:
    """Return the name under which a vehicle's size is kept."""
    return f"vehicle {id_key(vehicle)}"


def _trip_key(date: str, trip: str) -> str:
    """In GTFS-ride, a row with no date is for every date, and one with no trip for every trip."""
    return f"on {date} trip {id_key(trip)}"


def read_sizes(source: Source, settings: DataSettings, faults: Faults) -> dict[str, Size]:
    """Read a table of sizes. A vehicle with no standing room given takes only those whom it seats."""
    table = read_table(source, SIZES, settings, faults)
    seats = table[_SEATS]
    capacity = seats + np.nan_to_num(table.numbers(_STANDING))
    is_sound = (seats >= 0) & (capacity >= np.fmax(seats, 1)) & np.isfinite(capacity)
    faults.mark(Kind.NO_SIZE, ~is_sound, lambda row: f"{source.name} row {source.table.index[row]}")
    days = service_days(table)
    dates = np.where(np.isnan(days), "", clock.date_text(np.nan_to_num(days)))
    keys = map(_trip_key, dates, table.text(col.GTFS_TRIP))
    keys = map(vehicle_key, table[col.VEHICLE]) if col.VEHICLE in table else keys
    rows = zip(keys, seats.tolist(), capacity.tolist(), is_sound, strict=True)
    return {key: (seated, holds) for key, seated, holds, is_kept in rows if is_kept}


def sizes_of(
    sizes: Mapping[str, Size], vehicles: Iterable[str], dates: Iterable[str], trips: Iterable[str]
) -> Float[np.ndarray, "2 run"]:
    """Return some runs' seats and capacities, or NaN: by the trip on that date, the vehicle, the trip, or all trips."""
    found = []
    for vehicle, date, trip in zip(vehicles, dates, trips, strict=True):
        keys = _trip_key(date, trip), vehicle_key(vehicle), _trip_key("", trip), _trip_key(date, ""), _trip_key("", "")
        found.append(next((sizes[key] for key in keys if key in sizes), (None, None)))
    return np.array(found, float).reshape(-1, 2).T


def lasting_sizes(sizes: Mapping[str, Size], trips: Iterable[str]) -> dict[str, Size]:
    """Keep the sizes that a route's model will need on later days: the vehicles', and its own trips' on any date."""
    wanted = {_trip_key("", trip) for trip in ("", *trips)}
    return {key: size for key, size in sizes.items() if key in wanted or key.startswith(vehicle_key(""))}
