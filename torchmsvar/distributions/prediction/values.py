"""Joint samples of the unknown values, given each sample's path of regimes."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchmsvar.devices.noise import standard_normal
from torchmsvar.distributions.linalg import invert_tril
from torchmsvar.distributions.prediction.holes import StepQuadratic, WhitenedGaussian, condition, pick
from torchmsvar.distributions.prediction.observed import Observed
from torchmsvar.distributions.prediction.parameters import Parameters
from torchmsvar.distributions.prediction.smoothing import RegimePaths
from torchmsvar.distributions.student import precision_given


def sample_values(
    paths: RegimePaths, parameters: Parameters, observed: Observed
) -> Float[Tensor, "sequence draw sample step dim"]:
    """The known values, the holes and the steps ahead, in standard units."""
    _, draws, samples, _ = paths.regime.shape
    values = observed.values[:, None, None].repeat(1, draws, samples, 1, 1)
    _fill_holes(values, paths, parameters, observed)
    _simulate_ahead(values, paths, parameters, observed)
    return values


def _fill_holes(values: Tensor, paths: RegimePaths, parameters: Parameters, observed: Observed) -> None:
    """Filter forward along the paths, and then draw each step's holes given the later ones."""
    lags, slots = observed.lags, observed.sizes.slots
    gaussian = WhitenedGaussian.at_start(observed, *values.shape[1:3])
    # A step's factor is over its own slots, and then those of the steps that share a row with it.
    factors: dict[int, WhitenedGaussian] = {}
    for step in filter(observed.has_holes, observed.modelled):
        row = StepQuadratic.of(parameters.emission, observed, step).in_regimes(paths.regime[..., step - lags])
        gaussian, _ = condition(gaussian, row, paths.precision[..., step - lags], observed, step)
        factors[step - lags] = gaussian
        gaussian = gaussian.without_first(slots[step - lags])
    for step in range(len(slots) - lags, len(slots)):
        factors[step] = gaussian
        gaussian = gaussian.without_first(slots[step])

    later = gaussian.white
    for step in (step for step in sorted(factors, reverse=True) if slots[step]):
        (tril, white), count = factors[step], slots[step]
        later = later[..., : white.shape[-2] - count, :]
        target = white[..., :count, :] - tril[..., count:, :count].mT @ later
        target += standard_normal(target.shape, target)
        drawn = torch.linalg.solve_triangular(tril[..., :count, :count].mT, target, upper=True)
        dims, is_used = (each[:, None, None] for each in observed.slots_of(step))
        own = values[..., step, :]
        own += torch.zeros_like(own).scatter_(-1, dims.expand(drawn.shape[:-1]), drawn[..., 0] * is_used)
        later = torch.cat([drawn, later], -2)


def _simulate_ahead(values: Tensor, paths: RegimePaths, parameters: Parameters, observed: Observed) -> None:
    """Go on from each sequence's last known value. Those steps still hold zeros."""
    dim = values.shape[-1]
    colour = invert_tril(parameters.emission[..., -dim:])
    for step in range(observed.sizes.last_known + 1, values.shape[-2]):
        regime = paths.regime[..., step - observed.lags]
        noise = standard_normal((*regime.shape, dim), values)
        if parameters.df is not None:
            noise /= precision_given(pick(parameters.df[None], regime)).sample().sqrt()[..., None]
        white = noise[..., None, :] - torch.einsum("sdmw,dkiw->sdmki", observed.row(step, values), parameters.emission)
        by_regime = torch.einsum("sdmkj,dkij->sdmki", white, colour)
        drawn = by_regime.take_along_dim(regime[..., None, None], -2)[..., 0, :]
        values[..., step, :] = drawn.where(observed.is_ahead[:, step, None, None, None], values[..., step, :])
