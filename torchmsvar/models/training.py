"""Sampling a route's posterior, and choosing the VAR's weight in the blend with the pace."""

from contextlib import suppress

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torchmsvar.core.errors import InputError, TooFewRecordsError
from torchmsvar.core.faults import Faults
from torchmsvar.devices import dtypes, reproducible, stream
from torchmsvar.features.batch import RunBatch, batch_of
from torchmsvar.forecast.config import Config
from torchmsvar.forecast.encoder import Encoded, Encoder, ValueGroup
from torchmsvar.forecast.prepared import ModelParts
from torchmsvar.forecast.sequences import likeliest_regimes
from torchmsvar.models.blend_weights import model_shares
from torchmsvar.models.model import RouteModel, engine_of, prepared
from torchmsvar.models.paces import fit_paces, fit_profile
from torchmsvar.pace.fit import FittedPace
from torchmsvar.pace.pace import Pace
from torchmsvar.sampler.data.series import Series, fingerprint, make_series
from torchmsvar.sampler.jobs.fit import Execution, fit_series
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.trips.cleaning import without_backward_times
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.line import Line
from torchmsvar.trips.survey import check_enough, survey

CHECKPOINT_PREFIX = "part-"
"""The prefix of the names of a route's checkpoint files."""

_CPU = torch.device("cpu")
_TRIAL = {"states": 1, "chains": 1, "warmup": 3, "draws": 5}  # The short fit that is backtested on held-back days.


class Training:
    """One route's training runs, checked and ready to be sampled."""

    def __init__(self, history: TripHistory, config: Config, faults: Faults, name: str) -> None:
        if config.sampler.lags > 1:
            raise InputError(
                "A run is regressed on one leader only. Leave out sampler.lags, which is for sample_posterior."
            )
        if config.sampler.errors != "gaussian":
            raise InputError(
                "A route's values are modelled with Gaussian errors. "
                "Leave out sampler.errors, which is for sample_posterior."
            )
        self.config, self.faults = config, faults
        trips, self._runs = survey(history, config.data, config.model, faults, name)
        check_enough(self._runs, name)
        self.batch = batch_of(self._runs, faults)
        self.line = trips.layout.line
        self.timetable_route = trips.layout.timetable_route
        self._recorded = trips
        # What the pace learns from, and the backtest is run on.
        self.trips = without_backward_times(trips, Faults()) if self.timetable_route else self._runs

    @property
    def needs_pace(self) -> bool:
        """Whether a pace could have any part in the route's forecasts."""
        return self.timetable_route is not None or self._asked_share != 1

    @property
    def _asked_share(self) -> float | None:
        """The VAR's fixed weight, if any. It is 1 with a user's covariates, which the pace would water down."""
        asked = self.config.forecast.model_share
        return 1.0 if asked is None and self.line.own else asked

    def own_pace(self, how: Execution) -> FittedPace | None:
        """Fit a pace to the route's own runs alone, if it needs one."""
        return fit_paces({0: self.trips}, self.config, how)[0] if self.needs_pace else None

    def fit(self, fitted: FittedPace | None, how: Execution, start: RouteModel | None = None) -> RouteModel:
        """Sample the posterior, and choose the VAR's weight in the blend with the `fitted` pace."""
        dtype = dtypes(self.config.sampler.precision, how.device)[0]
        history = batch_of(self._runs, Faults(), less_holds=False).to(dtype=dtype)
        line = self.line.replace(starting=fitted.starting) if fitted and self.trips.has_fix.any() else self.line
        encoder, posteriors = self._sample(self.batch, line, self.config, how, start)
        pace = fitted.pace if fitted else Pace.untaught(history.values, model_share=1.0)
        profile = fit_profile(self._recorded, self.config, how)
        asked = self._asked_share
        shares = self._model_shares(line, fitted, how) if fitted and asked is None else (asked or 0.0,) * 2
        pace.model_share.fill_(shares[0])
        profile.model_share.fill_(shares[1])
        days, faults = self.trips.dates, list(self.faults)
        parts = ModelParts(line, self.config, pace, profile, days, faults, encoder, posteriors, history)
        return RouteModel(parts).to(how.device)

    def _model_shares(self, line: Line, fitted: FittedPace, how: Execution) -> tuple[float, float]:
        """Choose the VAR's weights, by backtesting a short fit to the days before those that the pace held back."""
        earlier = self._runs[~np.isin(self._runs.date, fitted.held_back)]
        config = Config.load(self.config, sampler=_TRIAL)
        trial = None
        if set(fitted.held_back) & set(self.trips.dates):
            with suppress(TooFewRecordsError):
                check_enough(earlier, "The earlier days")
                bare = Execution(how.seed, how.device)  # No callback, checkpoint or other ranks.
                encoder, posteriors = self._sample(batch_of(earlier, Faults()), line, config, bare, None)
                on_device = [posterior.to(how.device) for posterior in posteriors]
                profile = fit_profile(self._recorded[~np.isin(self._recorded.date, fitted.held_back)], config, how)
                trial = ModelParts(line, config, fitted.earlier, profile, (), (), encoder.to(how.device), on_device)
        with reproducible(stream(how.seed, "share"), how.device):
            return model_shares(trial, self.trips, fitted.held_back, stream(how.seed, "backtest"))

    def _sample(
        self, batch: RunBatch, line: Line, config: Config, how: Execution, start: RouteModel | None
    ) -> tuple[Encoder, list[Posterior]]:
        dtype = dtypes(config.sampler.precision, how.device)[0]
        with reproducible(stream(how.seed, "ties"), _CPU):
            encoder, encoded = Encoder.learn(batch, line, config, dtype)
        starts = self._starts(start)
        context = config.model_dump(mode="json", include={"data", "model"})
        context["digest"] = fingerprint(*batch, start.posterior.log_likelihood if start else None)
        posteriors = []
        for index, part in enumerate(parts := encoder.parts()):
            sizes = config.sampler.model_dump(include={"storage_mb", "chain_storage_mb"}, exclude_none=True)
            settings = config.sampler.replace(**{name: size / len(parts) for name, size in sizes.items()})
            if start:
                settings = settings.replace(states=start.posteriors[index].initial.shape[-1])
            series = self._series(encoded, batch.lengths, part, encoder.periods)
            seeded = how._replace(seed=how.seed + index * 2**32)
            name = f"{CHECKPOINT_PREFIX}{index}-"
            regimes = starts[index] if start else None
            posteriors.append(fit_series(series, settings, seeded, context, name=name, start=regimes, is_route=True))
        return encoder, posteriors

    def _series(self, runs: Encoded, lengths: Int[Tensor, " day"], part: ValueGroup, periods: int) -> Series:
        """Make the sampler's series. An imaginary, average run leads each day, so the first run is modelled too."""
        is_run = torch.arange(runs.scores.shape[1]) < lengths[:, None]
        scores = runs.scores[..., part.values]
        average = scores[is_run].nanmean(0).expand(len(scores), 1, -1)
        covariates, period = (torch.cat([x[:, :1], x], 1) for x in (runs.covariates[..., part.covariates], runs.period))
        led = torch.cat([average, scores], 1)
        return make_series(led, lengths + 1, covariates, period, periods, part.layout, self.config.sampler.lags)

    def _starts(self, start: RouteModel | None) -> list[Int[Tensor, " run"]]:
        """Return every run's likeliest regime under an earlier model, for each of its posteriors."""
        if start is None:
            return []
        states = start.posterior.initial.shape[-1]
        if start.config.model.joint != self.config.model.joint or self.config.sampler.states not in (None, states):
            raise InputError(
                f"The model to start from has {states} regimes, "
                f"and model.joint = {start.config.model.joint}. Use the same."
            )
        if _shape(prepared(start).line) != _shape(self.line):
            raise InputError(
                "The model to start from has other stops, loads or covariates than these records. "
                "Fit afresh, or keep its stops with data.stops."
            )
        engine = engine_of(start)
        is_run = torch.arange(self.batch.values.shape[1]) < self.batch.lengths[:, None]
        with reproducible(0, engine.device):
            return [regimes.cpu()[is_run] for regimes in likeliest_regimes(engine, self.batch)]


def _shape(line: Line) -> tuple[object, ...]:
    return line.stops, line.has_loads, line.extra_names
