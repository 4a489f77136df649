"""How a trip relates to the timetable."""

from enum import StrEnum

import numpy as np
from jaxtyping import Bool, Shaped

from torchmsvar.io.cells import id_key, plain


class Relationship(StrEnum):
    """A trip's schedule relationship. The names are those of GTFS-realtime, and the values those of TIDES."""

    UNSTATED = ""
    SCHEDULED = "Scheduled"
    NEW = "Added"
    UNSCHEDULED = "Unscheduled"
    DUPLICATED = "Duplicated"
    REPLACEMENT = "Replacement"
    CANCELED = "Canceled"
    DELETED = "Deleted"

    @classmethod
    def read(cls, text: str) -> "Relationship":
        """Parse a name from either standard, or a number from GTFS-realtime."""
        return _SPELLINGS.get(plain(id_key(text)), cls.UNSTATED)

    @property
    def is_extra(self) -> bool:
        """Whether the trip is run beside those of the timetable, and so takes none of its departures."""
        return self in (Relationship.NEW, Relationship.DUPLICATED)

    @property
    def is_cancelled(self) -> bool:
        """Whether the trip does not run."""
        return self in (Relationship.CANCELED, Relationship.DELETED)


_NUMBERED = ("scheduled", "new", "unscheduled", "canceled", "unstated", "replacement", "duplicated", "deleted", "new")
_SPELLINGS = {plain(spelling): each for each in Relationship for spelling in (each.name, each.value)}
_SPELLINGS |= {str(number): _SPELLINGS[name] for number, name in enumerate(_NUMBERED)}
_SPELLINGS["cancelled"] = Relationship.CANCELED


def is_in_service(trip_type: str) -> bool:
    """Say whether a TIDES `trip_type`, which may be blank, is that of a trip that carries passengers."""
    return plain(trip_type) in ("", "inservice")


def are_cancelled(relationships: Shaped[np.ndarray, " trip"]) -> Bool[np.ndarray, " trip"]:
    """Whether each of an array of relationships `is_cancelled`."""
    return (relationships == Relationship.CANCELED) | (relationships == Relationship.DELETED)
