"""Sampling a route's posterior, and choosing its share of the forecasts."""

import copy
from contextlib import suppress

import numpy as np
import pandas as pd
import torch
from jaxtyping import Int
from torch import Tensor

from torchmsvar.devices import dtypes, reproducible, stream
from torchmsvar.errors import InputError, TooFewRecordsError
from torchmsvar.pace.pace import Pace
from torchmsvar.route.config import Config
from torchmsvar.route.encoder import Encoded, Encoder, Part
from torchmsvar.route.forecast.engine import Engine
from torchmsvar.route.forecast.forecaster import Forecaster
from torchmsvar.route.forecast.sequences import likeliest_regimes
from torchmsvar.route.handover import model_share
from torchmsvar.route.history import PacedRoute, fit_paces
from torchmsvar.route.model import Route, RouteModel
from torchmsvar.route.parts import Modelled, RouteParts
from torchmsvar.sampler.data.series import Series, fingerprint, make_series
from torchmsvar.sampler.jobs.fit import Execution, fit_series
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.state.past import Past
from torchmsvar.state.stops import RouteStops
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.runs.batch import RunBatch, batch_of
from torchmsvar.transit.runs.line import Line, check_enough, survey
from torchmsvar.transit.timetable.schedule import Schedule

CHECKPOINT_PREFIX = "part-"
"""What the names of a route's checkpoint files start with."""

_CPU = torch.device("cpu")
_TRIAL = {"states": 1, "chains": 1, "warmup": 3, "draws": 5}  # The sweeps of the fit that held-back days judge.


class Training:
    """One route's training runs, checked and ready to be sampled."""

    def __init__(
        self, visits: pd.DataFrame, config: Config, faults: Faults, name: str, schedule: Schedule | None = None
    ) -> None:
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
        self.line, self._runs = survey(visits, config.data, config.model, faults, name)
        check_enough(self.line, self._runs, name)
        self.batch = batch_of(self.line, self._runs, faults)
        self.stops = RouteStops.of(self.line, schedule)
        self._paced: PacedRoute | None = None

    @property
    def needs_pace(self) -> bool:
        """Whether one could have any part in its forecasts."""
        return self.stops.timetable_line is not None or self._asked_share != 1

    @property
    def _asked_share(self) -> float | None:
        """The pace knows nothing of a user's covariates, and would water them down."""
        asked = self.config.forecast.model_share
        return 1.0 if asked is None and self.line.own else asked

    def past(self) -> Past:
        """Its runs, for the pace of a route that is in no timetable."""
        return Past.of_runs(self.line, self._runs)

    def with_own_pace(self, how: Execution) -> "Training":
        """The same, with a pace from its own runs alone, if it needs one."""
        return self.with_pace(fit_paces({0: self.past()}, self.config, how)[0]) if self.needs_pace else self

    def with_pace(self, paced: PacedRoute) -> "Training":
        """The same, with a pace to share the forecasts with."""
        training = copy.copy(self)
        if paced.past.trips.has_fix.any():
            training.line = self.line.replace(starting=paced.fitted.starting)
        training._paced = paced._replace(past=paced.past.on(training.line, self.stops))  # noqa: SLF001
        return training

    def fit(self, how: Execution, start: RouteModel | None = None) -> RouteModel:
        """Sample the posterior, and choose its share of the times."""
        dtype = dtypes(self.config.sampler.precision, how.device)[0]
        history = batch_of(self.line, self._runs, Faults(), less_holds=False).to(dtype=dtype)
        modelled = Modelled(*self._sample(self.batch, self.config, how, start), history)
        days = set(self._runs.date)
        pace = Pace.untaught(history.values, model_share=1.0)
        if self._paced:
            days |= set(self._paced.past.days)
            pace = self._paced.fitted.pace
            asked = self._asked_share
            pace.model_share.fill_(self._model_share(self._paced, how) if asked is None else asked)
        parts = RouteParts(self.line, self.config, pace, modelled, sorted(days), list(self.faults))
        return RouteModel(parts).to(how.device)

    def _model_share(self, paced: PacedRoute, how: Execution) -> float:
        """Try a short fit to the days before those that the pace held back."""
        past, fitted = paced
        earlier = self._runs[~np.isin(self._runs.date, fitted.held_back)]
        config = Config.load(self.config, sampler=_TRIAL)
        trial = None
        if set(fitted.held_back) & set(past.days):
            with suppress(TooFewRecordsError):
                check_enough(self.line, earlier, "The earlier days")
                batch = batch_of(self.line, earlier, Faults())
                encoder, posteriors = self._sample(batch, config, Execution(how.seed, how.device), None)
                engine = Engine(encoder.to(how.device), [posterior.to(how.device) for posterior in posteriors])
                trial = Forecaster(self.line, config, fitted.earlier, engine)
        with reproducible(stream(how.seed, "share"), how.device):
            return model_share(trial, past, fitted.held_back)

    def _sample(
        self, batch: RunBatch, config: Config, how: Execution, start: RouteModel | None
    ) -> tuple[Encoder, list[Posterior]]:
        dtype = dtypes(config.sampler.precision, how.device)[0]
        with reproducible(stream(how.seed, "ties"), _CPU):
            encoder, encoded = Encoder.learn(batch, self.line, config, dtype)
        starts = self._starts(start)
        context = config.model_dump(mode="json", include={"data", "model"})
        context["digest"] = fingerprint(*batch, start.posterior.log_likelihood if start else None)
        posteriors = []
        for index, part in enumerate(parts := encoder.parts()):
            sizes = config.sampler.model_dump(include={"storage_mb", "chain_storage_mb"}, exclude_none=True)
            settings = config.sampler.replace(**{name: size / len(parts) for name, size in sizes.items()})
            if start and starts:
                settings = settings.replace(states=start.posteriors[index].initial.shape[-1])
            posteriors.append(
                fit_series(
                    self._series(encoded, batch.lengths, part, encoder.periods),
                    settings,
                    how._replace(seed=how.seed + index * 2**32),
                    context,
                    name=f"{CHECKPOINT_PREFIX}{index}-",
                    start=starts[index] if starts else None,
                    is_route=True,
                )
            )
        return encoder, posteriors

    def _series(self, runs: Encoded, lengths: Int[Tensor, " day"], part: Part, periods: int) -> Series:
        """Each day is led by an imaginary, average run, so that its first real run is modelled too."""
        real = torch.arange(runs.scores.shape[1]) < lengths[:, None]
        scores = runs.scores[..., part.values]
        average = scores[real].nanmean(0).expand(len(scores), 1, -1)
        covariates, period = (torch.cat([x[:, :1], x], 1) for x in (runs.covariates[..., part.covariates], runs.period))
        return make_series(
            torch.cat([average, scores], 1),
            lengths + 1,
            covariates,
            period,
            periods,
            part.layout,
            self.config.sampler.lags,
        )

    def _starts(self, start: RouteModel | None) -> list[Int[Tensor, " run"]]:
        """For each part, every run's likeliest regime under an earlier model."""
        if start is None:
            return []
        states = start.posterior.initial.shape[-1]
        if start.config.model.joint != self.config.model.joint or self.config.sampler.states not in (None, states):
            raise InputError(
                f"The model to start from has {states} regimes, "
                f"and model.joint = {start.config.model.joint}. Use the same."
            )
        if _shape(Route.of(start).line) != _shape(self.line):
            raise InputError(
                "The model to start from has other stops, loads or covariates than these records. "
                "Fit afresh, or keep its stops with data.stops."
            )
        engine = Route.of(start).engine
        is_run = torch.arange(self.batch.values.shape[1]) < self.batch.lengths[:, None]
        with reproducible(0, engine.device):
            return [regimes.cpu()[is_run] for regimes in likeliest_regimes(engine, self.batch)]


def _shape(line: Line) -> tuple[object, ...]:
    return line.stops, line.has_loads, line.extra_names
