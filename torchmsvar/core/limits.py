"""Limits on the size of inputs. Each is well above real use, and is checked before the memory is allocated."""

from torchmsvar.core.errors import InputError

LIMITS = {
    "stops on a route": (300, "Give the route's main stops in data.stops, or choose one route with --route."),
    "runs of a route in a day": (2_000, "Check that the trip column names runs, or choose one route with --route."),
    "runs in a day by frequencies.txt": (1_000_000, "Check headway_secs, or leave out some routes."),
    "rows": (20_000_000, "Give fewer days or routes at a time."),
    "pings": (1_000_000_000, "Give fewer days at a time."),
    "pings on the runs to be kept": (
        20_000_000,
        "Give fewer days, or one route with --route, or make stop visits with `torchmsvar visits` and give those.",
    ),
    "bytes in one message": (64 * 2**20, "Check that it is one GTFS-realtime message, and not several joined."),
    "columns": (1_000, "Leave out the columns that are not needed."),
    "bytes in one row": (4 * 2**20, "Check that it is a table, with a line for each row."),
    "bytes once unpacked": (2 * 2**30, "Give fewer days or routes at a time."),
}


def check_limit(what: str, count: int, where: str) -> None:
    """Raise `InputError` if `count` is over the limit on `what`. `where` names the input in the message."""
    limit, remedy = LIMITS[what]
    if count > limit:
        raise InputError(f"{where} has more than {limit:,} {what}, which is the limit. {remedy}")
