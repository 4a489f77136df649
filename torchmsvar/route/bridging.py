"""Making sampled loads meet the known ones on the far side of a gap."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchmsvar.transit.line import Line


def neighbours(known: Bool[Tensor, "*batch place"]) -> tuple[Int[Tensor, "*batch place"], Int[Tensor, "*batch place"]]:
    """The nearest known place at or before each place, or -1; and at or after it, or the number of places."""
    count = known.shape[-1]
    index = torch.arange(count, device=known.device)
    return index.where(known, -1).cummax(-1).values, index.where(known, count).flip(-1).cummin(-1).values.flip(-1)


def load_misfit(
    landed: Float[Tensor, "sample *batch link"], known: Float[Tensor, "*batch link"]
) -> tuple[Float[Tensor, "sample *batch link"], Float[Tensor, "*batch link"]]:
    """By how much each sample misses the next known load, and the share of that which falls to each link."""
    before, after = neighbours(~known.isnan())
    links = known.shape[-1]
    misfit = (known - landed).gather(-1, after.clamp(max=links - 1).expand_as(landed)).nan_to_num(0.0)
    return misfit, (torch.arange(links, device=known.device) - before) / (after - before).clamp(min=1)


def through_known_loads(
    sampled: Float[Tensor, "sample *batch dim"], known: Float[Tensor, "*batch dim"], line: Line
) -> Float[Tensor, "sample *batch dim"]:
    """Put the known values back, and spread each gap's misfit evenly over it. `sampled` is changed."""
    if line.has_loads:
        misfit, share = load_misfit(sampled[..., line.loads], known[..., line.loads])
        sampled[..., line.loads] = (sampled[..., line.loads] + misfit * share).clamp(min=0)
    return sampled.where(known.isnan(), known)
