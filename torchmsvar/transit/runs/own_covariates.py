"""Users' own columns, such as the weather or an event, as numbers per run."""

from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from torchmsvar.errors import InputError
from torchmsvar.presets import Settings
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.tables.cells import Cells, parse_numbers

_MOST_LEVELS = 30
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


class OwnCovariate(Settings):
    """A number if `levels` is unset, and otherwise an indicator per level."""

    column: str
    levels: tuple[str, ...] | None
    decimal: str | None

    @classmethod
    def learn(cls, column: str, values: Shaped[np.ndarray, " run"], decimal: str | None, name: str) -> "OwnCovariate":
        """Tell from the training runs which kind a column is."""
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
        """A name for each number that a run gets."""
        return [self.column] if self.levels is None else [f"{self.column}={level}" for level in self.levels]

    def encode(self, values: Shaped[np.ndarray, " run"]) -> Float[np.ndarray, "run name"]:
        """NaN where the value is missing, or of a level that training never saw."""
        if self.levels is None:
            cells = Cells(
                "The table",
                pd.Series([_TRUTH.get(v.lower(), v) for v in values], name=self.column),
                self.decimal,
                Faults(),
            )
            numbers = parse_numbers(cells)[cells.codes, None]
            return np.where(np.isfinite(numbers), numbers, np.nan)
        matches = values[:, None] == np.array(self.levels, object)
        return np.where(matches.any(axis=1, keepdims=True), matches, np.nan)
