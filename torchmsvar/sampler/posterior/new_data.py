"""A posterior applied to new data: the checks, the units, and the pieces that bound the memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchmsvar.core.errors import InputError
from torchmsvar.devices import widest_float
from torchmsvar.devices.noise import standard_uniform
from torchmsvar.distributions.prediction.filtering import PARTICLES, filter_segments, log_densities
from torchmsvar.distributions.prediction.observed import Observed, find_holes
from torchmsvar.distributions.prediction.parameters import Parameters
from torchmsvar.distributions.prediction.smoothing import sample_paths, smoothed
from torchmsvar.distributions.prediction.values import sample_values
from torchmsvar.sampler.data.checks import check_count, checked_covariates, checked_period, checked_values, refuse
from torchmsvar.sampler.data.frames import Sequential
from torchmsvar.sampler.data.series import Scaling
from torchmsvar.sampler.posterior.stored import Stored

# Samples that share a filter share its errors. So a draw is filtered again for every 16, up to this many filters.
_SAMPLES_PER_FILTER, _ENOUGH_FILTERS = 16, 256
_PIECE_BYTES = 2**27  # Of working memory. Each piece loops over the steps, so smaller ones are slower.


class NewData(NamedTuple):
    """A user's sequences, checked and standardised on the CPU."""

    stored: Stored
    given: Float[Tensor, "sequence step dim"]
    """In the user's units, with NaN for the steps to come."""
    values: Float[Tensor, "sequence step dim"]
    covariates: Float[Tensor, "sequence step covariate"]
    transition_covariates: Float[Tensor, "sequence step transition_covariate"]
    period: Int[Tensor, "sequence step"]
    particles: int

    @classmethod
    def of(
        cls,
        stored: Stored,
        values: Sequential,
        steps: int,
        covariates: Sequential,
        transition_covariates: Sequential,
        period: Sequential,
        particles: int = PARTICLES,
    ) -> "NewData":
        """Refuse whatever does not match the fit."""
        check_count(steps, "steps", 0)
        check_count(particles, "particles", 1)
        table, labels = stored.table_of(values), stored.labels
        given = checked_values(table.values, "values")
        if given.shape[2] != stored.dim:
            raise InputError(f"values has {given.shape[2]} columns, and the fit had {stored.dim}. Give the same ones.")
        refuse(given.isinf(), "values is infinite at {}. Use NaN for an unknown value.")
        given = pad(given, (0, 0, 0, steps), value=torch.nan)
        conditioned = max(1, stored.lags)
        if given.shape[1] <= conditioned:
            raise InputError(
                f"A sequence's first steps are conditioned on, so values needs more than {conditioned}. "
                "Give a longer history, with NaN for what is unknown."
            )
        modelled = (torch.arange(given.shape[1]) >= conditioned).expand(given.shape[:2])
        covariates = table.beside(covariates, "covariates", labels.covariates, steps).values
        transition_covariates = table.beside(
            transition_covariates, "transition_covariates", labels.transition_covariates, steps
        ).values
        regressors = _standard(covariates, "covariates", stored.covariate_scaling, modelled)
        drivers = _standard(transition_covariates, "transition_covariates", stored.transition_scaling, modelled)
        standard = _on_cpu(stored.value_scaling).apply(given)
        most = max(particles, stored.shape[2])
        return cls(
            stored, given, standard, regressors, drivers, _period(table.periods(period, steps), stored, modelled), most
        )

    def forecast(self, samples: int, draws: int | None) -> Float[Tensor, "sample sequence step dim"]:
        """The draws that are used have equal shares of the samples."""
        check_count(samples, "samples", 1)
        chosen = self.stored.spread(min(samples, self._draw_count(draws)))
        chosen = chosen.repeat(math.ceil(min(samples / _SAMPLES_PER_FILTER, _ENOUGH_FILTERS) / len(chosen)))
        each = math.ceil(samples / len(chosen))
        loc, scale = self.stored.value_scaling

        def sample(parameters: Parameters, observed: Observed) -> Float[Tensor, "sequence draw sample step dim"]:
            history = list(filter_segments(parameters, observed, self.particles))
            standard = sample_values(sample_paths(history, parameters, observed, each), parameters, observed)
            return standard.to(loc.dtype).mul_(scale).add_(loc)

        drawn = self._in_pieces(sample, chosen, each, lambda pieces: torch.cat(pieces, 1)).flatten(1, 2)
        # Shuffled, so that any few samples are a fair few.
        kept = standard_uniform(drawn.shape[1:2], drawn).argsort()[:samples]
        given = self.given.to(loc)
        return drawn.transpose(0, 1)[kept].where(given.isnan(), given)

    def regime_probabilities(self, draws: int | None, filtered: bool) -> Float[Tensor, "sequence step state"]:
        """The mean over the draws."""
        chosen = self.stored.spread(self._draw_count(draws))

        def total(parameters: Parameters, observed: Observed) -> Float[Tensor, "sequence step state"]:
            history = filter_segments(parameters, observed, self.particles)
            if filtered:
                return torch.cat([each.filtered.sum(1) for each in history], 1)
            return smoothed(list(history), parameters, observed).sum(1)

        totals = self._in_pieces(total, chosen, 1, lambda pieces: torch.stack(pieces).sum(0))
        return self._from_first_step(totals / len(chosen))

    def log_score(self, draws: int | None) -> Float[Tensor, "sequence step"]:
        """The log of the mean density over the draws, in the user's units."""
        chosen = self.stored.spread(self._draw_count(draws))

        def log_total(parameters: Parameters, observed: Observed) -> Float[Tensor, "sequence 1 step"]:
            return log_densities(parameters, observed, self.particles).logsumexp(1, keepdim=True)

        standard = self._in_pieces(log_total, chosen, 1, lambda pieces: torch.stack(pieces).logsumexp(0))
        return self._from_first_step(self._in_units(standard - math.log(len(chosen)))[:, 0])

    def log_density(self, draws: int | None) -> Float[Tensor, "sequence draw step"]:
        """The log density of each modelled step given the earlier ones, under each draw and in the user's units."""
        chosen = self.stored.spread(self._draw_count(draws))
        standard = self._in_pieces(partial(log_densities, most=self.particles), chosen, 1, partial(torch.cat, dim=1))
        return self._in_units(standard).to(self.stored.loc.dtype)

    def _in_units(self, standard: Float[Tensor, "sequence draw step"]) -> Float[Tensor, "sequence draw step"]:
        is_known = ~self.given[:, None, -standard.shape[2] :].isnan().to(standard.device)
        units = (is_known * self.stored.value_scaling.scale.log()).sum(-1)
        return (standard - units).where(is_known.any(-1), 0)

    def _from_first_step(self, modelled: Float[Tensor, "sequence step *rest"]) -> Tensor:
        """With zeros for the steps that are conditioned on, and in the posterior's dtype."""
        zeros = modelled.new_zeros(len(modelled), self.given.shape[1] - modelled.shape[1], *modelled.shape[2:])
        return torch.cat([zeros, modelled], 1).to(self.stored.loc.dtype)

    def _draw_count(self, draws: int | None) -> int:
        if draws is None:
            return self.stored.shape[:2].numel()
        check_count(draws, "draws", 1)
        return draws

    def _in_pieces(
        self,
        work: Callable[[Parameters, Observed], Tensor],
        chosen: Int[Tensor, " draw"],
        samples: int,
        join_draws: Callable[[list[Tensor]], Tensor],
    ) -> Tensor:
        """Do the work for some sequences and draws at a time."""
        stored, device = self.stored, self.stored.loc.device
        like = torch.empty(0, dtype=widest_float(device), device=device)
        pairs = max(1, _PIECE_BYTES // (like.element_size() * self._numbers_per_pair(samples)))
        sequences = max(1, pairs // len(chosen))
        draws = max(1, min(pairs, _PIECE_BYTES // (like.element_size() * stored.numbers_per_draw)))
        regressions = stored.draws.flatten(0, 1)
        results = []
        inputs = self.values, self.covariates, self.transition_covariates, self.period
        for values, covariates, drivers, period in zip(*(each.split(sequences) for each in inputs), strict=True):
            observed = Observed.of(values, covariates, drivers, period, max(1, stored.lags), like)
            pieces = (_parameters(stored, regressions, some, like.dtype) for some in chosen.split(draws))
            results.append(join_draws([work(parameters, observed) for parameters in pieces]))
        return torch.cat(results)

    def _numbers_per_pair(self, samples: int) -> int:
        """Roughly what one sequence under one draw holds at once."""
        (_, steps, dim), states = self.values.shape, self.stored.shape[2]
        lags = max(1, self.stored.lags)
        is_hole, _ = find_holes(self.values.detach(), lags)
        slots = pad(is_hole.sum(-1).amax(0), (lags, 0)).unfold(0, lags + 1, 1).sum(-1)
        widest, gappy = int(slots.max()), int((slots > 0).sum())
        particles = self.particles if gappy else states
        at_a_step = 6 * max(particles, samples) * (widest**2 + states) + states * dim * (2 * widest + 3 * samples)
        kept = 4 * (gappy * particles + steps * states) + samples * (steps * (dim + 2) + int(slots.square().sum()))
        # FFBS holds several tables of the complete steps' regimes, and one or two of their pairs.
        tables = (
            steps * states * (4 * samples + 12 + states * (2 + 4 * samples * bool(self.transition_covariates.numel())))
        )
        return at_a_step + kept + tables


def _on_cpu(scaling: Scaling) -> Scaling:
    return Scaling._make(each.cpu().double() for each in scaling)


def _standard(array: Any, name: str, scaling: Scaling, modelled: Tensor) -> Float[Tensor, "sequence step covariate"]:
    covariates, count = checked_covariates(array, name, modelled), len(scaling.loc)
    if covariates.shape[2] != count:
        remedy = f"Give them as {[*modelled.shape, count]}, with any steps to come." if count else "Leave them out."
        raise InputError(f"The fit had {count or 'no'} {name}, and {covariates.shape[2]} were given. {remedy}")
    return _on_cpu(scaling).apply(covariates).where(modelled[..., None], 0)


def _period(array: Any, stored: Stored, modelled: Tensor) -> Int[Tensor, "sequence step"]:
    weights = stored.period_weights
    if array is None and weights.shape[2] > 1 and not (weights == weights[..., :1]).all():
        raise InputError(f"The fit has weights for each period. Give period, of shape {list(modelled.shape)}.")
    period = checked_period(array, modelled)
    refuse(period >= weights.shape[2], f"period at {{}} was not in the fit. Give 0 to {weights.shape[2] - 1}.")
    return period


def _parameters(stored: Stored, regressions: Tensor, chosen: Int[Tensor, " draw"], dtype: torch.dtype) -> Parameters:
    def own(every: Tensor) -> Tensor:
        return every.flatten(0, 1)[chosen].to(dtype)

    emission, dim = regressions[chosen].to(dtype), stored.dim
    if not stored.lags:
        emission = torch.cat([emission[..., :-dim], torch.zeros_like(emission[..., -dim:]), emission[..., -dim:]], -1)
    return Parameters(
        emission=emission,
        df=None if stored.error_df is None else own(stored.error_df),
        initial=own(stored.initial),
        transition=own(stored.transition),
        transition_coef=own(stored.transition_coef),
        period_weights=own(stored.period_weights) * stored.shape[2],
    )
