"""Padded sequences, packed into the table of rows that the sampler works on."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad


class IncompleteSteps(NamedTuple):
    """Steps with missing values, no two of them in one row, so that they can be drawn together."""

    rows: Int[Tensor, "1+lags incomplete"]
    """The step's own row, and the next ones, in which it is a lag."""
    present: Bool[Tensor, "1+lags incomplete"]
    """Whether those rows exist."""
    dims: Int[Tensor, "incomplete slot"]
    first_hole: Int[Tensor, " incomplete"]
    holes: Int[Tensor, " incomplete"]


class Sequences(NamedTuple):
    """One row u = (1, covariates, earlier steps from the latest, this step) for each step that is modelled."""

    rows: Float[Tensor, "row width"]
    """Zero where a value is missing."""
    dim: int
    lags: int
    """How many earlier steps a row holds, which may be none."""
    opens: Bool[Tensor, " row"]
    """Whether the row is the first of its sequence."""
    period: Int[Tensor, " row"]
    periods: int
    transition_covariates: Float[Tensor, "row covariate"]
    """Those of the transition into the row."""
    grid: Int[Tensor, "sequence step"]
    """Each step's row, or the number of rows for padding."""
    place: Int[Tensor, " row"]
    """Each row's index in the flattened grid."""
    missing: Bool[Tensor, "row dim"]
    holes: int
    hole_of_cell: Int[Tensor, " cell"]
    cells: Int[Tensor, " cell"]
    """Where the missing values stand in the flattened rows. Most stand again as lags."""
    incomplete: tuple[IncompleteSteps, ...]
    incomplete_rows: Int[Tensor, " incomplete_row"]
    """Those with a hole, among their own values or their lags."""

    def filled(self, fills: Float[Tensor, "chain hole"]) -> Float[Tensor, "#chain row width"]:
        """The rows with each chain's values in the holes. With no holes, the chains share one copy."""
        if not self.holes:
            return self.rows[None]
        rows = self.rows.flatten().repeat(len(fills), 1)
        return rows.index_copy_(1, self.cells, fills.index_select(1, self.hole_of_cell)).view(-1, *self.rows.shape)

    def on_grid(self, by_row: Float[Tensor, "*batch row"]) -> Float[Tensor, "*batch sequence step"]:
        """Values of the rows, laid out by sequence and padded with zeros."""
        if self.grid.numel() > len(self.rows):
            by_row = pad(by_row, (0, 1)).gather(-1, self.grid.flatten().expand(*by_row.shape[:-1], -1))
        return by_row.unflatten(-1, self.grid.shape)

    def off_grid(self, by_step: Shaped[Tensor, "*batch sequence step"]) -> Shaped[Tensor, "*batch row"]:
        """Values of the steps, without the padding."""
        flat = by_step.flatten(-2)
        return flat.gather(-1, self.place.expand(*flat.shape[:-1], -1)) if flat.shape[-1] > len(self.rows) else flat

    def to(self, device: torch.device, dtype: torch.dtype) -> "Sequences":
        """The same sequences on another device, with values of another dtype."""
        fields: dict[str, Any] = self._asdict()
        fields |= {name: fields[name].to(dtype) for name in ("rows", "transition_covariates")}
        moved = {name: field.to(device) if isinstance(field, Tensor) else field for name, field in fields.items()}
        incomplete = tuple(IncompleteSteps(*(field.to(device) for field in each)) for each in self.incomplete)
        return Sequences._make(moved.values())._replace(incomplete=incomplete)


def step_masks(
    lengths: Int[Tensor, " sequence"], steps: int, lags: int
) -> tuple[Bool[Tensor, "sequence step"], Bool[Tensor, "sequence step"]]:
    """The steps that count, and those that are modelled. The first, or as many as the lags, are conditioned on."""
    step, given = torch.arange(steps), max(1, lags)
    real = (step < lengths[:, None]) & (lengths[:, None] > given)
    return real, real & (step >= given)


def pack(
    values: Float[Tensor, "sequence step dim"],
    lengths: Int[Tensor, " sequence"],
    covariates: Float[Tensor, "sequence step covariate"],
    period: Int[Tensor, "sequence step"],
    *,
    periods: int = 1,
    lags: int = 1,
    transition_covariates: Float[Tensor, "sequence step covariate"] | None = None,
) -> Sequences:
    """Pack CPU tensors, in which NaN is a missing value and padding may hold anything."""
    sequences, steps, dim = values.shape
    step = torch.arange(steps).expand(sequences, -1)
    given, longest = max(1, lags), int(lengths.max())
    real, modelled = step_masks(lengths, steps, lags)
    count = int(modelled.sum())
    row = torch.full((sequences, steps), count).masked_scatter(modelled, torch.arange(count))

    def with_lag(cells: Tensor) -> Tensor:
        return torch.cat([cells.roll(lag, 1)[modelled] for lag in (*range(1, lags + 1), 0)], -1)

    missing = values.isnan() & real[..., None]
    holes = int(missing.sum())
    hole = torch.full(values.shape, -1).masked_scatter(missing, torch.arange(holes))
    rows = torch.cat([values.new_ones(count, 1), covariates[modelled], with_lag(values.masked_fill(missing, 0))], -1)
    hole_of_cell = pad(with_lag(hole), (1 + covariates.shape[-1], 0), value=-1).flatten()
    cells = (hole_of_cell >= 0).nonzero()[:, 0]

    def incomplete(chosen: Tensor) -> IncompleteSteps:
        neighbours = pad(row, (0, given), value=count).unfold(1, given + 1, 1)[chosen].T
        counts = missing[chosen].sum(-1)
        dims = missing[chosen].byte().argsort(dim=-1, descending=True, stable=True)[:, : int(counts.max())]
        return IncompleteSteps(neighbours % count, neighbours < count, dims, hole[chosen].gather(1, dims)[:, 0], counts)

    sets = [missing.any(-1) & (step % (given + 1) == phase) for phase in range(given + 1)]
    return Sequences(
        rows=rows,
        dim=dim,
        lags=lags,
        opens=step[modelled] == given,
        period=period[modelled],
        periods=periods,
        transition_covariates=rows[:, :0] if transition_covariates is None else transition_covariates[modelled],
        grid=row[:, given:longest].contiguous(),
        place=modelled[:, given:longest].flatten().nonzero()[:, 0],
        missing=missing[modelled],
        holes=holes,
        hole_of_cell=hole_of_cell[cells],
        cells=cells,
        incomplete=tuple(incomplete(each) for each in sets if each.any()),
        incomplete_rows=(cells // rows.shape[1]).unique(),
    )
