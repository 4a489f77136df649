"""What is known of some new sequences. The host keeps where the holes are, so it sizes the work without waiting."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor


class Sizes(NamedTuple):
    """For each step, over all the sequences."""

    slots: list[int]
    """The most holes that one has."""
    all_fresh: list[bool]
    last_known: int
    """The earliest step that is some sequence's last with a known value."""


def find_holes(
    values: Float[Tensor, "sequence step dim"], lags: int
) -> tuple[Bool[Tensor, "sequence step dim"], Int[Tensor, "sequence 1"]]:
    """The holes, and each sequence's last step that has a known value or is conditioned on."""
    step = torch.arange(values.shape[1])
    is_unknown = values.isnan()
    last_known = (step * ~is_unknown.all(-1)).amax(1, keepdim=True).clamp(min=lags - 1)
    return is_unknown & (step <= last_known)[..., None], last_known


class Observed(NamedTuple):
    """Standardised sequences. A *hole* is an unknown value, up to its sequence's last step with a known one.

    The steps after that tell nothing, so they need only be simulated.
    """

    values: Float[Tensor, "sequence step dim"]
    """Zero where unknown."""
    covariates: Float[Tensor, "sequence step covariate"]
    transition_covariates: Float[Tensor, "sequence step transition_covariate"]
    period: Int[Tensor, "sequence step"]
    lags: int
    """How many steps a row looks back on, and so how many at the start are conditioned on. It is at least one."""
    is_ahead: Bool[Tensor, "sequence step"]
    """Whether the step is after the last known value, so that its density does not count, and it is simulated."""
    is_fresh: Bool[Tensor, "sequence step"]
    """Whether it depends on the earlier steps through their last regime alone, since none of its lags has a hole."""
    holes: Int[Tensor, "sequence step"]
    hole_dims: Int[Tensor, "sequence step dim"]
    """The dimensions, with the holes' first."""
    sizes: Sizes

    @classmethod
    def of(
        cls,
        values: Float[Tensor, "sequence step dim"],
        covariates: Float[Tensor, "sequence step covariate"],
        transition_covariates: Float[Tensor, "sequence step transition_covariate"],
        period: Int[Tensor, "sequence step"],
        lags: int,
        like: Tensor,
    ) -> "Observed":
        """Send tensors, in which NaN is unknown, to the device of `like`, and in its dtype."""
        is_hole, last_known = find_holes(values.detach().cpu(), lags)
        is_ahead = torch.arange(values.shape[1]) > last_known
        holes = is_hole.sum(-1)
        earlier = torch.nn.functional.pad(holes, (lags, 0)).unfold(1, lags, 1)[:, :-1].sum(-1)
        is_fresh = (earlier == 0) | is_ahead
        hole_dims = is_hole.byte().argsort(dim=-1, descending=True, stable=True)
        device = like.device
        return cls(
            values=values.nan_to_num().to(like),
            covariates=covariates.to(like),
            transition_covariates=transition_covariates.to(like),
            period=period.to(device),
            lags=lags,
            is_ahead=is_ahead.to(device),
            is_fresh=is_fresh.to(device),
            holes=holes.to(device),
            hole_dims=hole_dims.to(device),
            sizes=Sizes(holes.amax(0).tolist(), is_fresh.all(0).tolist(), int(last_known.min())),
        )

    @property
    def modelled(self) -> range:
        """The steps that have a regime."""
        return range(self.lags, self.values.shape[1])

    def has_holes(self, step: int) -> bool:
        """Whether any sequence has a hole in a step's row: among its values or its lags."""
        return any(self.sizes.slots[step - self.lags : step + 1])

    def rows(
        self, steps: range, values: Float[Tensor, "sequence *batch step dim"]
    ) -> Float[Tensor, "sequence *batch chosen width"]:
        """What a whitened regression multiplies: one, the covariates, the lags from the latest, and the step."""
        own, *lagged = (values[..., steps.start - lag : steps.stop - lag, :] for lag in range(self.lags + 1))
        fixed = torch.nn.functional.pad(self.covariates[:, steps.start : steps.stop], (1, 0), value=1).to(values.dtype)
        fixed = fixed.view(len(fixed), *[1] * (values.ndim - 3), len(steps), -1).expand(*own.shape[:-1], -1)
        return torch.cat([fixed, *lagged, own], -1)

    def row(
        self, step: int, values: Float[Tensor, "sequence *batch step dim"]
    ) -> Float[Tensor, "sequence *batch width"]:
        """The row of one step."""
        return self.rows(range(step, step + 1), values).squeeze(-2)

    def slot_columns(self, step: int) -> tuple[Int[Tensor, "sequence slot"], Bool[Tensor, "sequence slot"]]:
        """For the holes of a step's row, earliest step first: their columns, and which slots hold one."""
        dim, first = self.values.shape[2], 1 + self.covariates.shape[2]
        columns, is_used = [], []
        for back in range(self.lags, -1, -1):
            dims, used = self.slots_of(step - back)
            columns.append(dims + first + dim * ((back - 1) % (self.lags + 1)))
            is_used.append(used)
        return torch.cat(columns, 1), torch.cat(is_used, 1)

    def slots_of(self, step: int) -> tuple[Int[Tensor, "sequence slot"], Bool[Tensor, "sequence slot"]]:
        """The dimensions of a step's holes, and which slots hold one."""
        count = self.sizes.slots[step]
        is_used = torch.arange(count, device=self.holes.device) < self.holes[:, step, None]
        return self.hole_dims[:, step, :count], is_used
