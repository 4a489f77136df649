"""The links of one route and direction, as far as they are known before any bus has been seen."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchmsvar.gtfs.patterns import PLAIN_SPEED
from torchmsvar.trips.layout import RouteLayout

MOST_CELLS = 24
"""The most cells of road in a link. A link of over 1.2 km has longer cells."""

_CELL_METRES = 50.0  # About a queue at a signal, and twice a fix's error.
_STOP_METRES = 40.0  # The length of a stop's zone, as in the timing of stop visits.
_STOP_WORTH_METRES = 80.0  # Crossing a stop takes about as long as this much road. It is a guess, which a fit corrects.

LinkName = tuple[str, str, bool]
"""The stops at a link's ends, and whether it leaves an origin. A layover is no part of such a link."""


class LinkTable(NamedTuple):
    """Every link of a route's patterns, once. A link is a cell for its first stop, and then some cells of road."""

    names: list[LinkName]
    seconds: Float[np.ndarray, " link"]
    """The link's scheduled time or, where the timetable is blank, the usual time in the route's layout."""
    is_scheduled: Float[np.ndarray, " link"]
    stop_share: Float[np.ndarray, " link"]
    """The share of the link's time that is likely to be spent at the stop."""
    cells: Int[np.ndarray, " link"]
    """The number of cells of road in the link."""
    of_variant: Int[np.ndarray, "variant own_link"]
    """The rows of each variant's links in order, padded with -1."""

    @classmethod
    def of(cls, layout: RouteLayout) -> "LinkTable":
        """List a route's links. A link that several variants share takes its values from the first of them."""
        rows: dict[LinkName, int] = {}
        values = []
        of_variant = np.full(layout.metres.shape, -1)
        for variant in range(len(of_variant)):
            ids = layout.stop_ids[variant, layout.columns(variant)]
            for link, guess in enumerate(zip(*_first_guess(layout, variant), strict=True)):
                name = ids[link], ids[link + 1], link == 0
                if name not in rows:
                    rows[name] = len(rows)
                    values.append(guess)
                of_variant[variant, link] = rows[name]
        seconds, is_scheduled, stop_share, cells = map(np.array, zip(*values, strict=True))
        return cls(list(rows), seconds, is_scheduled, stop_share, cells, of_variant)


def _first_guess(layout: RouteLayout, variant: int) -> tuple[np.ndarray, ...]:
    """Return one variant's fields of `LinkTable`, from `seconds` to `cells`."""
    columns = layout.columns(variant)
    links = variant, slice(len(columns) - 1)
    is_scheduled = ~np.isnan(layout.scheduled_seconds[links])
    seconds = np.where(is_scheduled, layout.scheduled_seconds[links], layout.seconds[variant, columns[1:]]).clip(1)
    metres = np.where(np.isnan(layout.metres[links]), PLAIN_SPEED * seconds, layout.metres[links])
    road = (metres - _STOP_METRES).clip(_STOP_METRES / 4)
    dwelling = (np.nan_to_num(layout.scheduled_dwells[links]) / seconds).clip(max=0.95)
    stop_share = dwelling + (1 - dwelling) * _STOP_WORTH_METRES / (_STOP_WORTH_METRES + road)
    stop_share[0] = 0
    cells = np.where(np.isnan(layout.metres[links]), 1, (road / _CELL_METRES).round().clip(1, MOST_CELLS)).astype(int)
    return seconds, is_scheduled.astype(float), stop_share, cells
