"""The links of one route and direction, as far as they are known before any bus has been seen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.gtfs.patterns import PLAIN_SPEED
from torchmsvar.trips.layout import RouteLayout

MOST_CELLS = 24
"""Of road in a link. One of over 1.2 km has longer cells."""

_CELL_METRES = 50.0  # About a queue at a signal, and twice a fix's error.
_STOP_METRES = 40.0  # As stops are timed.
_STOP_WORTH_METRES = 80.0  # Crossing a stop takes about as long as this much road. It is a guess, which a fit corrects.

LinkName = tuple[str, str, bool]
"""The stops at a link's ends, and whether it leaves an origin. A layover is no part of such a link."""


class LinkTable(NamedTuple):
    """Every link of a route's patterns, once. A link is a cell for its first stop, and then some cells of road."""

    names: list[LinkName]
    seconds: Float[np.ndarray, " link"]
    """By the timetable or, where that is blank, as the route's line has them."""
    is_scheduled: Float[np.ndarray, " link"]
    stop_share: Float[np.ndarray, " link"]
    """How much of that is likely to be spent at the stop."""
    cells: Int[np.ndarray, " link"]
    """How many cells of road it has."""
    of_variant: Int[np.ndarray, "variant own_link"]
    """Each variant's links in order, and then -1."""

    @classmethod
    def of(cls, stops: RouteLayout) -> "LinkTable":
        """A link that several variants have is as the first of them has it."""
        rows: dict[LinkName, int] = {}
        values = []
        of_variant = np.full(stops.metres.shape, -1)
        for number in range(len(of_variant)):
            ids = stops.stop_ids[number, stops.columns(number)]
            for link, own in enumerate(zip(*_first_guess(stops, number), strict=True)):
                name = ids[link], ids[link + 1], link == 0
                if name not in rows:
                    rows[name] = len(rows)
                    values.append(own)
                of_variant[number, link] = rows[name]
        seconds, is_scheduled, stop_share, cells = map(np.array, zip(*values, strict=True))
        return cls(list(rows), seconds, is_scheduled, stop_share, cells, of_variant)


def _first_guess(stops: RouteLayout, number: int) -> tuple[np.ndarray, ...]:
    """One variant's fields of `LinkTable`, from `seconds` to `cells`."""
    columns = stops.columns(number)
    links = number, slice(len(columns) - 1)
    is_scheduled = ~np.isnan(stops.scheduled_seconds[links])
    seconds = np.where(is_scheduled, stops.scheduled_seconds[links], stops.seconds[number, columns[1:]]).clip(1)
    metres = np.where(np.isnan(stops.metres[links]), PLAIN_SPEED * seconds, stops.metres[links])
    road = (metres - _STOP_METRES).clip(_STOP_METRES / 4)
    dwelling = (np.nan_to_num(stops.scheduled_dwells[links]) / seconds).clip(max=0.95)
    stop_share = dwelling + (1 - dwelling) * _STOP_WORTH_METRES / (_STOP_WORTH_METRES + road)
    stop_share[0] = 0
    cells = np.where(np.isnan(stops.metres[links]), 1, (road / _CELL_METRES).round().clip(1, MOST_CELLS)).astype(int)
    return seconds, is_scheduled.astype(float), stop_share, cells
