"""Making sampled loads meet the known ones on the far side of a gap."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.transit.runs.line import Line


def neighbours(known: Bool[Tensor, "*batch place"]) -> tuple[Int[Tensor, "*batch place"], Int[Tensor, "*batch place"]]:
    """The nearest known place at or before each place, or -1; and at or after it, or the number of places."""
    count = known.shape[-1]
    index = torch.arange(count, device=known.device)
    return index.where(known, -1).cummax(-1).values, index.where(known, count).flip(-1).cummin(-1).values.flip(-1)


def bridge_loads(
    landed: Float[Tensor, "sample *batch link"], known: Float[Tensor, "*batch link"]
) -> tuple[Float[Tensor, "sample *batch link"], Float[Tensor, "sample *batch link"]]:
    """Loads that meet the next known one, and by how much each sample had missed it.

    The miss is shared among a gap's stops as the sample's own changes are, so a stop at which the
    load stayed the same keeps it.
    """
    before, after = neighbours(~known.isnan())
    end = after.clamp(max=known.shape[-1] - 1).expand_as(landed)
    misfit = (known - landed).gather(-1, end).nan_to_num(0.0)
    arriving = pad(landed.where(known.isnan(), known), (1, -1))
    activity = pad(((landed - arriving).abs() + 1e-5).cumsum(-1), (1, 0))
    start = activity.gather(-1, (before + 1).expand_as(landed))
    share = (activity[..., 1:] - start) / (activity.gather(-1, end + 1) - start).clamp(min=1e-6)
    return (landed + misfit * share).clamp(min=0), misfit


def through_known_loads(
    sampled: Float[Tensor, "sample *batch dim"], known: Float[Tensor, "*batch dim"], line: Line
) -> Float[Tensor, "sample *batch dim"]:
    """Put the known values back, and bridge the loads between them. `sampled` is changed."""
    unknown = known[..., line.loads].isnan()
    if (unknown[..., :-1] & ~unknown[..., 1:]).any():
        sampled[..., line.loads] = bridge_loads(sampled[..., line.loads], known[..., line.loads])[0]
    return sampled.where(known.isnan(), known)
