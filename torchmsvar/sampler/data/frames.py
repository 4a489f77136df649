"""Series as people hold them, in tables, matrices and lists of those. They become padded tensors, and their labels."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmsvar.core.errors import InputError
from torchmsvar.sampler.data.checks import on_host

Sequential = Any
"""A DataFrame, a Series, [step] or [step, column], a list of any of those, or a padded [sequence, step, column]."""


class PaddedTable(NamedTuple):
    """Padded sequences on the CPU."""

    values: Float[Tensor, "sequence step column"]
    lengths: Int[Tensor, " sequence"]
    names: list[str] | None
    indexes: list[pd.Index] | None
    """Each sequence's dates, or whatever else labelled its rows."""

    @classmethod
    def of(
        cls, given: Sequential, name: str, names: Sequence[str] | None = None, padding: float = np.nan
    ) -> "PaddedTable":
        """A DataFrame's columns are put in the order of `names`, or else in that of the first sequence."""
        if _is_list_of_sequences(given, name):
            parts = [cls.of(given[0], f"{name}[0]", names)]
            parts += [cls.of(each, f"{name}[{n}]", names or parts[0].names) for n, each in enumerate(given[1:], 1)]
            return cls._joined(parts, name, padding)
        if isinstance(given, pd.Series):
            given = given.to_frame(names[0] if names and len(names) == 1 else given.name or 0)
        if isinstance(given, pd.DataFrame):
            return cls._of_frame(given, name, names)
        values = on_host(given, name)
        if values.ndim in (1, 2):
            values = values[None] if values.ndim == 2 else values[None, :, None]
        if values.ndim != 3:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}. Give [step, column] or [sequence, step, column]."
            )
        return cls(values, torch.full(values.shape[:1], values.shape[1]), None, None)

    @classmethod
    def _of_frame(cls, frame: pd.DataFrame, name: str, names: Sequence[str] | None) -> "PaddedTable":
        is_named = not isinstance(frame.columns, pd.RangeIndex) and list(frame.columns) != [0]
        frame = frame.set_axis([str(column) for column in frame.columns], axis=1)
        if frame.columns.has_duplicates:
            raise InputError(
                f"{name} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one."
            )
        if names and is_named:
            if set(frame.columns) != set(names):
                raise InputError(f"{name} has the columns {list(frame.columns)}. Give {list(names)}.")
            frame = frame[list(names)]
        frame = frame.infer_objects()
        for column, cells in frame.items():
            if not pd.api.types.is_numeric_dtype(cells) and cells.notna().any():
                raise InputError(f"Column {column!r} of {name} is not numbers. Leave it out, or make it the index.")
        is_dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        if is_dated and not (frame.index.is_monotonic_increasing and frame.index.is_unique):
            raise InputError(f"The dates of {name} do not rise from row to row. Sort it, and give each date once.")
        values = torch.tensor(np.ascontiguousarray(frame.astype("Float64").to_numpy(float, na_value=np.nan)))
        return cls(values[None], torch.tensor([len(frame)]), list(frame.columns) if is_named else None, [frame.index])

    @classmethod
    def _joined(cls, parts: Sequence["PaddedTable"], name: str, padding: float) -> "PaddedTable":
        if len({part.values.shape[::2] for part in parts} | {(1, parts[0].values.shape[2])}) > 1:
            raise InputError(f"Each item of {name} must be one sequence, and all must have the same columns.")
        values = pad_sequence([part.values[0] for part in parts], batch_first=True, padding_value=padding)
        lengths = torch.cat([part.lengths for part in parts])
        indexes = [part.row_labels(0) for part in parts] if any(part.indexes for part in parts) else None
        return cls(values, lengths, parts[0].names, indexes)

    def row_labels(self, sequence: int, ahead: int = 0) -> pd.Index:
        """The labels of a sequence's rows, and of some more. Those are missing if the rows keep to no pattern."""
        index = self.indexes[sequence] if self.indexes else pd.RangeIndex(int(self.lengths[sequence]))
        if not ahead:
            return index
        if isinstance(index, pd.PeriodIndex):
            return index.append(pd.period_range(index[-1] + 1, periods=ahead))
        if isinstance(index, pd.DatetimeIndex) and (
            frequency := pd.DatetimeIndex(index, freq=index.freq or "infer").freq
        ):
            return index.append(pd.date_range(index[-1], periods=ahead + 1, freq=frequency)[1:])
        if pd.api.types.is_integer_dtype(index) and len(strides := set(np.diff(index)) or {1}) == 1:
            return index.append(pd.Index(index[-1] + strides.pop() * np.arange(1, ahead + 1)))
        return pd.Index(pd.Series(index.to_flat_index()).reindex(range(len(index) + ahead)))

    def beside(self, given: Sequential, name: str, names: Sequence[str] | None = None, ahead: int = 0) -> "PaddedTable":
        """Covariates, with a row for each of these steps and of those `ahead`. None gives no columns."""
        sequences, steps, _ = self.values.shape
        if given is None:
            return PaddedTable(
                self.values.new_zeros(sequences, steps + ahead, 0).detach(), self.lengths + ahead, [], None
            )
        other = PaddedTable.of(given, name, names, padding=0)
        is_padded = other.indexes is None and (other.lengths == steps + ahead).all()
        if len(other.lengths) != sequences or not (is_padded or other.lengths.equal(self.lengths + ahead)):
            wanted = f"[{sequences}, {steps + ahead}, covariate]"
            raise InputError(f"{name} has shape {tuple(other.values.shape)}. It must be {wanted}: a row for each step.")
        for own, theirs in zip(self.indexes or [], other.indexes or [], strict=False):
            if not own.equals(theirs[: len(own)]):
                raise InputError(f"The index of {name} differs from that of the series. Give both the same rows.")
        return other

    def periods(self, given: Sequential, ahead: int = 0) -> Float[Tensor, "sequence step"] | None:
        """Each step's period, from one column in any form, or from [sequence, step]."""
        if given is None:
            return None
        if not isinstance(given, pd.DataFrame | pd.Series) and not _is_list_of_sequences(given, "period"):
            plain = on_host(given, "period")
            return plain[None] if plain.ndim == 1 else plain
        return self.beside(given, "period", ahead=ahead).values.squeeze(2)


class Labels(NamedTuple):
    """What the training data were called. A posterior keeps this as the bytes of a Parquet file."""

    values: list[str] | None = None
    covariates: list[str] | None = None
    transition_covariates: list[str] | None = None
    indexes: list[pd.Index] | None = None

    def packed(self) -> UInt8[Tensor, " byte"]:
        """The labels as the bytes of a Parquet file. There are none if nothing had a label."""
        if not any(self):
            return torch.zeros(0, dtype=torch.uint8)
        indexes = self.indexes or []
        steps = pd.concat([pd.Series(index.to_flat_index()) for index in indexes] or [pd.Series([])], ignore_index=True)
        frame = steps.map(str).to_frame("step") if steps.dtype == object else steps.to_frame("step")
        frame.attrs = {"names": self[:3], "lengths": [len(index) for index in indexes]}
        return torch.frombuffer(bytearray(frame.to_parquet()), dtype=torch.uint8).clone()

    @classmethod
    def unpacked(cls, packed: UInt8[Tensor, " byte"]) -> "Labels":
        """The labels that `packed` wrote."""
        if not len(packed):
            return cls()
        frame = pd.read_parquet(io.BytesIO(packed.cpu().numpy().tobytes()))
        steps, lengths = pd.Index(frame["step"]).rename(None), frame.attrs["lengths"]
        indexes = [steps[end - length : end] for end, length in zip(np.cumsum(lengths), lengths, strict=True)]
        return cls._make([*frame.attrs["names"], indexes or None])


def is_double(given: Sequential) -> bool:
    """Whether some data came in float64, as pandas' and NumPy's do."""
    if isinstance(given, list | tuple):
        return any(is_double(each) for each in given[:1])
    return isinstance(given, pd.DataFrame | pd.Series) or getattr(given, "dtype", None) in (torch.float64, "float64")


def _is_list_of_sequences(given: Sequential, name: str) -> bool:
    """Plain nested lists are one array, unless they are ragged."""
    if not isinstance(given, list | tuple) or not given:
        return False
    if not all(isinstance(each, list | tuple) or getattr(each, "ndim", 0) for each in given):
        return False
    is_even = len({len(each) for each in given}) == 1
    if is_even and len(given) > 1 and all(isinstance(each, np.ndarray | Tensor) and each.ndim == 1 for each in given):
        raise InputError(
            f"{name} is a list of vectors, which could be steps or sequences. Stack steps into one matrix, "
            "or give each sequence as a column, [step, 1]."
        )
    return not (is_even and isinstance(given[0], list | tuple))
