"""Draws and forecasts as tables, with the data's names and dates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from pandas import DataFrame
from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.sampler.data.frames import PaddedTable
from torchmsvar.sampler.posterior.diagnostics import each_rhat_and_ess
from torchmsvar.sampler.posterior.export import AXES


def summary(parameters: Mapping[str, Tensor], coords: Mapping[str, Sequence[Any]], regimes: Sequence[int]) -> DataFrame:
    """A row for each entry of each parameter, in some regimes. Of a covariance, that is the lower triangle."""
    tables = []
    for name, draws in parameters.items():
        axes = AXES[name]
        entries = pd.MultiIndex.from_product([range(size) for size in draws.shape[2:]], names=axes).to_frame(
            index=False
        )
        entries = entries[entries["regime"].isin(regimes)]
        if name == "covariance":
            entries = entries[entries["value"] >= entries["other_value"]]
        chosen = draws.flatten(2)[..., entries.index.to_list()].cpu().double()
        places = entries.drop(columns="regime")
        labels = [np.array(coords[axis])[place] if axis in coords else place for axis, place in places.items()]
        terms = [", ".join(map(str, entry)) for entry in zip(*labels, strict=True)] or ""
        rhat, ess = each_rhat_and_ess(chosen)
        figures = _figures(chosen.flatten(0, 1), (0.05, 0.5, 0.95)) | {"rhat": rhat.numpy(), "ess": ess.numpy()}
        tables.append(DataFrame({"regime": entries["regime"], "parameter": name, "entry": terms, **figures}))
    table = pd.concat(tables).sort_values("regime", kind="stable")
    return table.set_index(["regime", "parameter", "entry"])


def forecast_table(
    samples: Float[Tensor, "sample sequence step dim"],
    given: PaddedTable,
    names: Sequence[str],
    quantiles: Sequence[float],
) -> DataFrame:
    """A row for each value that was not given."""
    if not all(0 <= level <= 1 for level in quantiles):
        raise InputError(f"quantiles cannot be {quantiles}. Give levels from 0 to 1, such as 0.05.")
    steps, tables = samples.shape[2] - given.values.shape[1], []
    for sequence, length in enumerate(given.lengths.tolist()):
        is_unknown = np.pad(given.values[sequence, :length].isnan(), ((0, steps), (0, 0)), constant_values=True)
        step, value = is_unknown.nonzero()
        labels = {
            "sequence": sequence,
            "step": given.row_labels(sequence, steps)[step],
            "ahead": step + 1 - length,
            "value": np.array(names, object)[value],
        }
        tables.append(DataFrame(labels | _figures(samples[:, sequence, step, value].cpu().double(), quantiles)))
    return pd.concat(tables, ignore_index=True)


def _figures(draws: Float[Tensor, "draw row"], quantiles: Sequence[float]) -> dict[str, np.ndarray]:
    mean = draws.mean(0)
    sd = torch.linalg.vector_norm(draws - mean, dim=0) / (len(draws) - 1) ** 0.5
    by_level = {f"q{100 * level:02g}": np.quantile(draws.numpy(), level, axis=0) for level in quantiles}
    return {"mean": mean.numpy(), "sd": sd.numpy(), **by_level}
