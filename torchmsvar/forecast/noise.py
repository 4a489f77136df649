"""The random numbers of a batch of forecasts.

Every route takes the same ones, by its buses' places in their queues. So few are drawn, and a route's samples do not
depend on which others share its batch. Each route's are shuffled when read, which makes the routes independent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from torchmsvar.core.ragged import Groups
from torchmsvar.devices.kernels import take
from torchmsvar.devices.noise import as_uniform, paired_normals
from torchmsvar.devices.tensors import send
from torchmsvar.forecast.inputs import ForecastInputs

_UNIFORMS = 8


class Noise(NamedTuple):
    """Standard normals for the models and for the pace, and uniforms for the rest."""

    of_model: Float[Tensor, "place dim sample"]
    first_place: Int[np.ndarray, " queue"]
    of_pace: Float[Tensor, "bus step sample"]
    lasting: Float[Tensor, "bus sample"]
    of_leaving: Float[Tensor, "bus sample"]
    of_trouble: Float[Tensor, "bus sample"]
    of_model_silence: Float[Tensor, "bus 3 sample"]
    of_pace_silence: Float[Tensor, "bus 3 sample"]

    @classmethod
    def draw(cls, inputs: ForecastInputs, samples: int) -> "Noise":
        """Several scenes of one model take places one after another."""
        buses = inputs.buses
        own = Groups.by_key(buses.queue)
        models = [inputs.routes.models[route] for route in buses.route[own.first].tolist()]
        lengths, step, of_model = own.sizes, own.nth, 0
        if modelled := inputs.modelled:
            lengths, step, of_model = modelled.windows.length, modelled.step, modelled.engines[0].padded_line.dim
        first_place = _totals_before(lengths, np.array([id(model) for model in models]))

        like = models[0].pace.level
        rows = of_model + 1 + _UNIFORMS + inputs.routes.layout.width
        normals = paired_normals((int((first_place + lengths).max()), rows, samples), like)
        place = first_place[buses.queue] + step
        by_call = take(normals.flatten(0, 1), send(rows * place[:, None] + of_model + 1 + _UNIFORMS + buses.call, like))
        of_bus = send(place, like)
        uniform = take(as_uniform(normals[:, of_model + 1 : of_model + 1 + _UNIFORMS]), of_bus)
        lasting = take(normals[:, of_model], of_bus)
        return cls(
            normals[:, :of_model],
            first_place,
            by_call,
            lasting,
            uniform[:, 0],
            uniform[:, 1],
            uniform[:, 2:5],
            uniform[:, 5:],
        )


def _totals_before(lengths: Int[np.ndarray, " queue"], owner: Int[np.ndarray, " queue"]) -> Int[np.ndarray, " queue"]:
    """The sum of the earlier lengths that have the same owner."""
    order = owner.argsort(kind="stable")
    groups = Groups.by_key(owner[order])
    before = lengths[order].cumsum() - lengths[order]
    return (before - groups.each(before[groups.first]))[order.argsort()]
