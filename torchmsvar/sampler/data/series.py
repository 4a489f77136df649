"""The sampler's input: checked, and standardised so that one prior suits data in any units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.sampler.data.checks import checked_covariates, checked_period, checked_values, on_host, refuse
from torchmsvar.sampler.data.layout import Layout
from torchmsvar.sampler.data.sequences import Sequences, pack, step_masks
from torchmsvar.storage.container import digest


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
    transition_covariates: Float[Tensor, "sequence step transition_covariate"]
    period: Int[Tensor, "sequence step"]
    periods: int
    value_scaling: Scaling
    covariate_scaling: Scaling
    transition_scaling: Scaling
    layout: Layout
    lags: int

    def packed(self) -> Sequences:
        """The rows that the sampler works on."""
        return pack(
            self.values,
            self.lengths,
            self.covariates,
            self.period,
            periods=self.periods,
            lags=self.lags,
            transition_covariates=self.transition_covariates,
        )


@torch.no_grad()
def make_series(
    y: Float[Tensor, "sequence step dim"],
    lengths: Int[Tensor, " sequence"] | Sequence[int] | None = None,
    covariates: Float[Tensor, "sequence step covariate"] | None = None,
    period: Int[Tensor, "sequence step"] | None = None,
    periods: int | None = None,
    layout: Layout | None = None,
    lags: int = 1,
    transition_covariates: Float[Tensor, "sequence step transition_covariate"] | None = None,
) -> Series:
    """Check and standardise a user's tensors."""
    values = checked_values(y, "y")
    sequences, steps, dim = values.shape
    counts = torch.full((sequences,), steps) if lengths is None else on_host(lengths, "lengths")
    if counts.shape != (sequences,) or ((counts < 0) | (counts > steps) | (counts % 1 != 0)).any():
        raise InputError(f"lengths must be {sequences} whole numbers from 0 to {steps}, one for each sequence of y.")
    real, modelled = step_masks(counts.long(), steps, lags)
    if not modelled.any():
        needed = f"over {lags} steps. That many are" if lags > 1 else "two steps. The first step is"
        raise InputError(f"No sequence has {needed} conditioned on, so give longer sequences.")
    refuse(values.isinf() & real[..., None], "y is infinite at {}. Use NaN for a missing value.")
    refuse(values[modelled].isnan().all(0), "Column {} of y is never observed. Leave it out.")
    regressors = checked_covariates(covariates, "covariates", modelled)
    drivers = checked_covariates(transition_covariates, "transition_covariates", modelled)
    period = checked_period(period, modelled)

    of_values = Scaling.of(values[real])
    of_regressors = Scaling.of(regressors[modelled])
    of_drivers = Scaling.of(drivers[modelled])
    return Series(
        values=of_values.apply(values).where(real[..., None], 0),
        lengths=counts.long(),
        covariates=of_regressors.apply(regressors).where(modelled[..., None], 0),
        transition_covariates=of_drivers.apply(drivers).where(modelled[..., None], 0),
        period=period,
        periods=periods or int(period.max()) + 1,
        value_scaling=of_values,
        covariate_scaling=of_regressors,
        transition_scaling=of_drivers,
        layout=layout or Layout.plain(dim, regressors.shape[-1]),
        lags=lags,
    )


def fingerprint(*arrays: Any) -> str:
    """Tells data apart. Give them as they came: what is computed from them rounds otherwise on another processor."""
    given = {str(index): on_host(array, "data").detach() for index, array in enumerate(arrays) if array is not None}
    return digest({name: array.nan_to_num(torch.inf) for name, array in given.items()})
