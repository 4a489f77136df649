"""The random numbers of a batch of forecasts.

Every route takes the same ones, by its buses' places in their queues. So few are drawn, and a route's samples do not
depend on which others share its batch. Each route's are shuffled when read, which makes the routes independent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.core.ragged import Groups
from torchmsvar.devices import reproducible, stream
from torchmsvar.devices.kernels import take
from torchmsvar.devices.noise import as_uniform, paired_normals
from torchmsvar.devices.tensors import send
from torchmsvar.forecast.inputs import ForecastInputs

_UNIFORMS = 8


class Noise(NamedTuple):
    """A batch's random numbers: standard normals for the VAR, the pace and the loads, and uniforms for the rest."""

    of_model: Float[Tensor, "place dim sample"]
    first_place: Int[np.ndarray, " queue"]
    of_pace: Float[Tensor, "bus step sample"]
    lasting: Float[Tensor, "bus sample"]
    of_leaving: Float[Tensor, "bus sample"]
    of_trouble: Float[Tensor, "bus sample"]
    of_model_silence: Float[Tensor, "bus 3 sample"]
    of_pace_silence: Float[Tensor, "bus 3 sample"]
    of_loads: Float[Tensor, "bus 1+stop sample"]

    @classmethod
    def draw(cls, inputs: ForecastInputs, samples: int, seed: int | None) -> "Noise":
        """Draw the numbers. Queues that share a model take places one after another, so that they stay independent."""
        buses = inputs.buses
        queues = Groups.by_key(buses.queue)
        models = [inputs.routes.models[route] for route in buses.route[queues.first].tolist()]
        lengths, step, dim = queues.sizes, queues.nth, 0
        if modelled := inputs.modelled:
            lengths, step, dim = modelled.windows.length, modelled.step, modelled.engines[0].padded_line.dim
        first_place = _totals_before(lengths, np.array([id(model) for model in models]))

        like = models[0].pace.level
        # Each place has rows for the VAR's values, one for the pace's lasting noise, the uniforms, and the calls.
        rows = dim + 1 + _UNIFORMS + inputs.routes.layout.width
        normals = paired_normals((int((first_place + lengths).max()), rows, samples), like)
        place = first_place[buses.queue] + step
        by_call = take(normals.flatten(0, 1), send(rows * place[:, None] + dim + 1 + _UNIFORMS + buses.call, like))
        of_bus = send(place, like)
        uniform = take(as_uniform(normals[:, dim + 1 : dim + 1 + _UNIFORMS]), of_bus)
        # The loads have a stream of their own, so that a route's times are the same with them and without.
        of_loads = normals[:0]
        if inputs.loads:
            with reproducible(seed if seed is None else stream(seed, "loads"), like.device):
                of_loads = take(paired_normals((len(normals), inputs.loads.loading.shape[-1], samples), like), of_bus)
        return cls(
            of_model=normals[:, :dim],
            first_place=first_place,
            of_pace=by_call,
            lasting=take(normals[:, dim], of_bus),
            of_leaving=uniform[:, 0],
            of_trouble=uniform[:, 1],
            of_model_silence=uniform[:, 2:5],
            of_pace_silence=uniform[:, 5:],
            of_loads=of_loads,
        )


def _totals_before(lengths: Int[np.ndarray, " queue"], owner: Int[np.ndarray, " queue"]) -> Int[np.ndarray, " queue"]:
    """Sum, for each queue, the lengths of the earlier queues that have the same owner."""
    order = owner.argsort(kind="stable")
    groups = Groups.by_key(owner[order])
    before = lengths[order].cumsum() - lengths[order]
    return (before - groups.each(before[groups.first]))[order.argsort()]
