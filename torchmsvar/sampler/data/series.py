"""The sampler's input: checked, and standardised so that one prior suits data in any units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.archive import digest
from torchmsvar.errors import InputError
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import Sequences, pack, step_masks


class Scaling(NamedTuple):
    """The mean and standard deviation of each column. A constant column has a scale of one."""

    loc: Float[Tensor, " column"]
    scale: Float[Tensor, " column"]

    @classmethod
    def of(cls, rows: Float[Tensor, "row column"]) -> "Scaling":
        """Measure rows in which NaN is missing."""
        loc = rows.nanmean(0)
        scale = (rows - loc).square().nanmean(0).sqrt()
        return cls(loc, scale.where(scale > 1e-12 * loc.abs().clamp(min=1e-30), 1))

    def apply(self, values: Float[Tensor, "*batch column"]) -> Float[Tensor, "*batch column"]:
        """Standardise."""
        return (values - self.loc) / self.scale


class Series(NamedTuple):
    """Standardised padded sequences, in float64 on the CPU."""

    values: Float[Tensor, "sequence step dim"]
    lengths: Int[Tensor, " sequence"]
    covariates: Float[Tensor, "sequence step covariate"]
    period: Int[Tensor, "sequence step"]
    periods: int
    value_scaling: Scaling
    covariate_scaling: Scaling
    layout: Layout
    lags: int

    def packed(self) -> Sequences:
        """The rows that the sampler works on."""
        return pack(self.values, self.lengths, self.covariates, self.period, periods=self.periods, lags=self.lags)


def make_series(
    y: Float[Tensor, "sequence step dim"],
    lengths: Int[Tensor, " sequence"] | Sequence[int] | None = None,
    covariates: Float[Tensor, "sequence step covariate"] | None = None,
    period: Int[Tensor, "sequence step"] | None = None,
    periods: int | None = None,
    layout: Layout | None = None,
    lags: int = 1,
) -> Series:
    """Check and standardise a user's tensors."""
    values = _on_host(y, "y")
    if values.ndim != 3 or 0 in values.shape:
        raise InputError(f"y has shape {tuple(values.shape)}. It must be [sequence, step, dim]; for one, use y[None].")
    sequences, steps, dim = values.shape
    counts = torch.full((sequences,), steps) if lengths is None else _on_host(lengths, "lengths")
    if counts.shape != (sequences,) or ((counts < 0) | (counts > steps) | (counts % 1 != 0)).any():
        raise InputError(f"lengths must be {sequences} whole numbers from 0 to {steps}, one for each sequence of y.")
    real, modelled = step_masks(counts.long(), steps, lags)
    if not modelled.any():
        needed = f"over {lags} steps. That many are" if lags > 1 else "two steps. The first step is"
        raise InputError(f"No sequence has {needed} conditioned on, so give longer sequences.")
    _refuse(values.isinf() & real[..., None], "y is infinite at {}. Use NaN for a missing value.")
    _refuse(values[modelled].isnan().all(0), "Column {} of y is never observed. Leave it out.")

    extra = values[..., :0] if covariates is None else _on_host(covariates, "covariates")
    if extra.shape[:-1] != (sequences, steps):
        raise InputError(f"covariates has shape {tuple(extra.shape)}. It must be [{sequences}, {steps}, covariate].")
    _refuse(~extra.isfinite() & modelled[..., None], "covariates is not finite at {}. Fill it in.")

    slots = values.new_zeros(sequences, steps) if period is None else _on_host(period, "period")
    if slots.shape != (sequences, steps) or not ((slots >= 0) & (slots % 1 == 0))[modelled].all():
        raise InputError(f"period must be whole numbers from 0, of shape [{sequences}, {steps}].")
    slots = slots.where(modelled, 0).long()

    of_values, of_extra = Scaling.of(values[real]), Scaling.of(extra[modelled])
    return Series(
        values=of_values.apply(values).where(real[..., None], 0),
        lengths=counts.long(),
        covariates=of_extra.apply(extra).where(modelled[..., None], 0),
        period=slots,
        periods=periods or int(slots.max()) + 1,
        value_scaling=of_values,
        covariate_scaling=of_extra,
        layout=layout or Layout.plain(dim, extra.shape[-1]),
        lags=lags,
    )


def fingerprint(*arrays: Any) -> str:
    """Tells data apart. Give them as they came: what is computed from them rounds otherwise on another processor."""
    given = {str(index): _on_host(array, "data") for index, array in enumerate(arrays) if array is not None}
    return digest({name: array.nan_to_num(torch.inf) for name, array in given.items()})


def _on_host(array: Any, name: str) -> Tensor:
    try:
        return array.detach().cpu().double() if isinstance(array, Tensor) else torch.tensor(array, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers, not a {type(array).__name__}.") from error


def _refuse(bad: Bool[Tensor, "..."], message: str) -> None:
    if bad.any():
        raise InputError(message.format(bad.nonzero()[0].tolist()))
