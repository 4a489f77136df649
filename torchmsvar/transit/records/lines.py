"""The routes and directions in a table of visits."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchmsvar.errors import InputError
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key, tidy

LINE = [col.ROUTE, col.DIRECTION]
_LISTED = 40


def choose_line(visits: pd.DataFrame, route: str | None, direction: str | None, name: str | None) -> pd.DataFrame:
    """The rows of a route and direction, where the table says which is which. With a `name`, none is an error."""
    chosen = np.ones(len(visits), bool)
    for column, wanted in zip(LINE, (route, direction), strict=True):
        if wanted is not None and column in visits:
            ids = visits[column].array
            known = list(ids.categories)
            same = [each == wanted if wanted in known else id_key(each) == id_key(wanted) for each in known]
            chosen &= np.array([*same, not known])[ids.codes]
    if name and len(visits) and not chosen.any():
        raise InputError(
            f"{name} has no route {line_name(route, direction)}. It has {_list_lines(split_lines(visits))}."
        )
    return visits if chosen.all() else visits[chosen]


def split_lines(visits: pd.DataFrame) -> dict[tuple[str | None, str | None], np.ndarray]:
    """The row positions of each route and direction."""
    ids = [visits[c].array if c in visits else pd.Categorical([None]).take(np.zeros(len(visits), int)) for c in LINE]
    pair = (ids[0].codes.astype(np.int64) + 1) * (len(ids[1].categories) + 1) + ids[1].codes + 1
    order = np.argsort(pair, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(pair[order])) + 1) if len(visits) else []
    return {(tidy(ids[0][rows[0]]) or None, tidy(ids[1][rows[0]]) or None): rows for rows in groups}


def only_line(visits: pd.DataFrame, name: str) -> tuple[str | None, str | None]:
    """The table's route and direction, which must be one of each. Rows that name none go along."""
    named = [list(visits[column].dropna().unique()) if column in visits else [] for column in LINE]
    if any(len(values) > 1 for values in named):
        raise several_lines(name, split_lines(visits))
    return next(iter(named[0]), None), next(iter(named[1]), None)


def several_lines(name: str, lines: Iterable[tuple[str | None, str | None]]) -> InputError:
    """The error for records of several routes or directions, where one is needed."""
    return InputError(f"{name} has several routes. Choose one with --route and --direction: {_list_lines(lines)}.")


def line_name(route: str | None, direction: str | None) -> str:
    """A route and direction in words."""
    return " ".join(filter(None, [route, direction and f"direction {direction}"])) or "(unnamed)"


def describe_visit(visits: pd.DataFrame, row: int) -> str:
    """Which visit a row is."""
    return ", ".join(
        f"{label}{visits[c].iloc[row]}" for label, c in (("", col.DATE), ("trip ", col.TRIP), ("stop ", col.STOP))
    )


def _list_lines(keys: Iterable[tuple[str | None, str | None]]) -> str:
    lines = [line_name(*key) for key in keys]
    more = f"; and {len(lines) - _LISTED} more, which `torchmsvar inspect` lists" if len(lines) > _LISTED else ""
    return "; ".join(lines[:_LISTED]) + more
