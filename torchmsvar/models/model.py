"""The fitted model of one route, and the functions by which the rest of the package gets at its parts."""

# ruff: noqa: SLF001
import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple, cast

import pandas as pd
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.core.faults import Fault, Faults
from torchmsvar.core.files import PathLike
from torchmsvar.devices import DeviceLike, own_defaults, pick_device, reproducible, widest_float
from torchmsvar.devices.buffers import Buffers, Watched
from torchmsvar.features.batch import RunBatch
from torchmsvar.forecast.config import Config
from torchmsvar.forecast.forecast import Forecast
from torchmsvar.forecast.forecaster import Forecaster, Models
from torchmsvar.forecast.impute import fill_gaps
from torchmsvar.forecast.prepared import Engine, ModelParts, PreparedModel
from torchmsvar.forecast.sequences import Samples, sample_in_full, through_known_loads, whole_sequences
from torchmsvar.gtfs.timetable import Timetable, TimetableLike, read_gtfs
from torchmsvar.io import clock
from torchmsvar.io.sources import Data
from torchmsvar.loads.profile import LoadProfile
from torchmsvar.models.dataset import MomentDataset, RunDataset, dataset_of
from torchmsvar.models.likelihood import log_prob_of_runs
from torchmsvar.models.live import LiveForecaster
from torchmsvar.models.parts import settings_of, stored_parts
from torchmsvar.pace.pace import Pace
from torchmsvar.sampler.posterior.posterior import Posterior
from torchmsvar.storage.container import read_archive, section, write_archive
from torchmsvar.storage.migrations import FORMAT
from torchmsvar.trips.cleaning import finished_runs
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.line import LEAST_RUNS, Line
from torchmsvar.trips.route_index import only_route
from torchmsvar.trips.trips import Trips


class RouteModel(torch.nn.Module):
    """A route's stops, its pace and, where there were records enough, its posterior. `fit` and `load` make one.

    `RouteModel()` is empty, for `load_state_dict` to fill.

    Attributes:
        days: the service dates that it was fitted on. There are none if it is from the timetable alone.
        faults: what was dropped or repaired in the training records.
    """

    def __init__(self, parts: ModelParts | None = None) -> None:
        super().__init__()
        if parts:
            self._set_parts(parts)

    def _set_parts(self, parts: ModelParts) -> None:
        self._line = parts.line
        self._config = parts.config
        self._encoder = parts.encoder
        self._posteriors = torch.nn.ModuleList(parts.posteriors)
        history = parts.history._asdict() if parts.history else {}
        self._history = Buffers(**{f"run_{name}": field for name, field in history.items()})
        self._pace = parts.pace
        self._profile = parts.profile or LoadProfile.none(parts.pace.level)
        self.days = tuple(parts.days)
        self.faults = tuple(parts.faults)
        self._prepared: tuple[Watched, PreparedModel] | None = None
        self._models: Models | None = None

    @property
    def config(self) -> Config:
        """The settings that the model was fitted with."""
        return self._config

    @property
    def stops(self) -> tuple[str, ...]:
        """The stop ids, from the origin."""
        return self._line.stops

    @property
    def value_names(self) -> list[str]:
        """The labels of the last axis of `RunBatch.values`: "headway", then "load_1", "seconds_1" and so on by link."""
        return self._line.value_names

    @property
    def extra_names(self) -> list[str]:
        """The labels of the last axis of `RunBatch.extras`."""
        return self._line.extra_names

    @property
    def posteriors(self) -> list[Posterior]:
        """The posteriors: one, or the times' and the loads' if they were fitted apart. With a pace alone, none."""
        return cast(list[Posterior], list(self._posteriors))

    @property
    def posterior(self) -> Posterior:
        """The first of `posteriors`. It describes the transformed values, not seconds and passengers."""
        if not self.posteriors:
            raise _no_posterior(self._line)
        return self.posteriors[0]

    @own_defaults()
    def forecast(
        self,
        visits: Data,
        at: clock.Moment,
        *,
        samples: int = 500,
        seed: int | None = 0,
        planned: Mapping[str, clock.Moment] | Data | None = None,
        gtfs: TimetableLike | None = None,
    ) -> Forecast:
        """Forecast every bus that has started and not finished, from the rows at or before `at`.

        Args:
            visits: the day's stop visits so far, as anything that `read_visits` takes.
            at: the moment, in the records' clock unless it names its own.
            samples: how many joint samples to draw.
            seed: the same seed gives the same samples. None gives fresh ones.
            planned: the departure time of each trip that may not have left, or a TIDES trips_performed table.
            gtfs: a GTFS timetable, which plans the trips that have not left. `visits` may then be positions.
        """
        moment = clock.read_moment(at, "at")
        forecaster = Forecaster(models_of(self), None if gtfs is None else read_gtfs(gtfs), is_live=False)
        state = forecaster.state
        faults, plan_faults = Faults(), Faults()
        records = state.reader.read(visits, faults)
        plans = state.reader.plans(planned, plan_faults)
        plan_faults.warn()
        state.add(replace(records, performed=records.performed + plans.performed), faults)

        layout = state.index.layouts[self._line.key]
        if layout.timetable_route is None:
            only_route([key for key in state.recorded_routes if state.index.model_of(key)], records.name)
        state.count_pings(clock.moment_seconds(state.zones.in_clock(moment)), faults, [layout.route_id or ""])
        return forecaster.forecast_route(moment, samples, seed, faults)

    def live(self, *, gtfs: TimetableLike | None = None) -> LiveForecaster:
        """Make a forecaster that takes stop visits as they happen or, given a GTFS timetable, positions."""
        return LiveForecaster(models_of(self), gtfs)

    @own_defaults()
    def dataset(self, visits: Data) -> RunDataset:
        """Return the runs in `visits` as a torch Dataset of days, laid out as `forward` takes them."""
        faults = Faults()
        return dataset_of(finished_runs(recorded_trips(self, visits, faults)[1], faults), faults)

    @own_defaults()
    def moments(self, visits: Data, *, every_minutes: float = 15) -> MomentDataset:
        """Return the days in `visits`, stopped at regular moments, as a torch Dataset with its own `collate`.

        An item is `(runs, seen)`: the runs that had left by then, in full, and the mask of what had been seen of them.
        Moments with no bus on the road are left out.
        """
        faults = Faults()
        runs = finished_runs(recorded_trips(self, visits, faults)[1], faults)
        faults.warn()
        return MomentDataset(runs, every_minutes)

    @own_defaults()
    def log_prob(self, runs: RunBatch, seen: Bool[Tensor, "batch run dim"] | None = None) -> Float[Tensor, " batch"]:
        """Return the log density of each sequence's known values, differentiable in `runs.extras` and the times.

        It is that of the transformed values, since seconds and loads have point masses. NaN is integrated out.

        Args:
            runs: sequences, each of which starts a day.
            seen: the values to condition on. The density is then that of the others, as a forecast would have it.
        """
        encoder = engine_of(self).encoder
        seen = None if seen is None else seen.to(runs.values.device)
        return log_prob_of_runs(encoder, self.posteriors, self._without_padding(runs, seen), seen)

    def _without_padding(self, runs: RunBatch, seen: Bool[Tensor, "batch run dim"] | None) -> RunBatch:
        """Check that the runs and a mask have this route's shapes, and return the runs with NaN in their padding."""
        shape = (*runs.clock.shape, len(self.value_names))
        expected = [(runs.values, shape), (runs.extras, (*shape[:2], len(self.extra_names))), (seen, shape)]
        if len(shape) != 3 or any(given is not None and given.shape != wanted for given, wanted in expected):
            raise InputError(
                f"Expected values and seen as [batch, run, {shape[-1]}], clock as [batch, run] and extras as "
                f"[batch, run, {len(self.extra_names)}]; values is {list(runs.values.shape)}. "
                "For one day, use collate_runs([day])."
            )
        is_run = torch.arange(shape[1], device=runs.lengths.device) < runs.lengths[:, None]
        return runs._replace(values=runs.values.where(is_run[..., None], torch.nan))

    @own_defaults()
    def forward(
        self,
        runs: RunBatch,
        seen: Bool[Tensor, "batch run dim"] | None = None,
        *,
        waited: Float[Tensor, "batch run"] | None = None,
        samples: int = 500,
        seed: int | None = 0,
    ) -> Samples:
        """Sample all that is unseen of a batch of bus sequences, each of which starts a day.

        Args:
            runs: the sequences. NaN values and padding are unseen.
            seen: which other values may be used, in any pattern. By default, all.
            waited: the seconds that each bus has spent on the first link after its last seen value.
            samples: how many joint samples to draw.
            seed: the same seed gives the same samples. None gives fresh ones.

        Returns:
            `values` [sample, batch, run, dim], which repeat what was seen; `regime_probabilities`
            [batch, run, state]; and `effective_samples` [batch].
        """
        engine, known = engine_of(self), self._without_padding(runs, seen).values
        if seen is not None:
            known = known.where(seen.to(known.device), torch.nan)
        with reproducible(seed, engine.device):
            drawn = sample_in_full(engine, whole_sequences(engine, runs._replace(values=known), waited), samples)
            return drawn._replace(values=through_known_loads(drawn.values, known.to(drawn.values), self._line))

    @own_defaults()
    def summary(self) -> str:
        """Describe what was fitted, and whether the chains can be trusted."""
        route = prepared(self)
        about = f"Route {self._line.name}: {len(self.stops)} stops, {'with' if route.has_loads else 'no'} loads"
        method = f"Times are by {route.method}."
        if route.has_loads:
            method += f" Loads are in {self._line.load_unit}, by {route.load_method}."
        if not self.days:
            return f"{about}; no records.\n{method}"
        days = f"{len(self.days)} days, {self.days[0]} to {self.days[-1]}" if len(self.days) > 1 else self.days[0]
        if route.history is None:
            return f"{about}; fitted on {days}.\n{method} Too few stops were timed for a model of the route."
        chains = len(self.posterior.initial)
        lines = [
            f"{about}; {int(route.history.lengths.sum()):,} runs on {days}.",
            f"Chains: {chains} of {self.posterior.moved.shape[1]:,} sweeps. {self._describe_draws()}",
        ]
        for posterior, label in zip(self.posteriors, ("Times.", "Loads."), strict=False):
            if len(self.posteriors) > 1:
                lines.append(label)
            lines.append(str(posterior.diagnostics))
        if len(self._pace.seconds):
            lines.append(method)
        return "\n".join(lines)

    @own_defaults()
    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file. A file already there is replaced whole, or not at all."""
        write_archive(path, "model", self._header(), dict(self.named_buffers(remove_duplicate=False)))

    def get_extra_state(self) -> Tensor:
        """Return all that is not a tensor as the bytes of its JSON, for `state_dict`."""
        return torch.frombuffer(bytearray(json.dumps(self._header()).encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Become another fit of the same route, for `load_state_dict`. The data and forecast settings are kept."""
        header = _header_in(state)
        kept = self.config.model_dump(include={"data", "forecast"})
        config, line = settings_of(header, "The state", **kept)
        kinds = [
            (each.stops, each.value_names, each.extra_names, settings.model, settings.sampler.switching == "periodic")
            for each, settings in ((line, config), (self._line, self.config))
        ]
        if kinds[0] != kinds[1]:
            raise InputError(
                "The state is of a model with other stops, covariates or [model] settings. "
                "Save that model, and open it with torchmsvar.load."
            )
        self._line, self._config = line, config
        if self._encoder:
            self._encoder.line, self._encoder.config = line, config
        self.days, self.faults = tuple(header["days"]), tuple(Fault(**fault) for fault in header["faults"])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Load a state of any format. Format 2 added the header, 3 the pace, and 4 the load profile."""
        if not self._modules:
            if f"{prefix}_extra_state" not in state_dict:
                raise InputError(f"The state has no '{prefix}_extra_state', so it is no whole model. Open its file.")
            header = _header_in(state_dict[f"{prefix}_extra_state"])
            tensors = section(state_dict, prefix[:-1]) if prefix else state_dict
            self._set_parts(stored_parts(header, tensors, "The state"))
        if f"{prefix}_pace.level" not in state_dict:
            state_dict.update(Pace.untaught(self._pace.level, 1.0).state_dict(prefix=f"{prefix}_pace."))
        if f"{prefix}_profile.names" not in state_dict:
            state_dict.update(LoadProfile.none(self._pace.level).state_dict(prefix=f"{prefix}_profile."))
        with_header = {f"{prefix}_extra_state": self.get_extra_state(), **state_dict}
        super()._load_from_state_dict(with_header, prefix, *arguments)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_prepared": None, "_models": None}

    def _describe_draws(self) -> str:
        stored = self.posterior.diagnostics.stored_draws
        if stored is None:
            return "The posterior is stored in closed form, and forecasts use all of it."
        used = stored if self.posterior.initial.shape[-1] == 1 else min(stored, self.config.forecast.draws)
        return f"Forecasts use {used} of the {stored} draws that are stored."

    def _header(self) -> dict[str, Any]:
        faults = [asdict(fault) for fault in self.faults]
        settings = {"config": self.config.model_dump(), "line": self._line.model_dump()}
        return {"format": FORMAT, **settings, "days": self.days, "faults": faults}


def _header_in(extra_state: Tensor) -> dict[str, Any]:
    return json.loads(extra_state.cpu().numpy().tobytes())


def save_with_source(model: RouteModel, path: PathLike, source: str) -> None:
    """Save a model with a digest of what it was fitted from, by which a network's fit knows that it is done."""
    tensors = dict(model.named_buffers(remove_duplicate=False))
    write_archive(path, "model", model._header() | {"source": source}, tensors)


def prepared(model: RouteModel) -> PreparedModel:
    """Return a model ready for forecasts. It is prepared anew after a tensor is moved, cast or overwritten."""
    if model._prepared is None or model._prepared[0].has_changed() or model._prepared[1].config is not model._config:
        history = RunBatch(*model._history.buffers()) if model.posteriors else None
        parts = model._line, model._config, model._pace, model._profile, model.days, model.faults, model._encoder
        with own_defaults():
            model._prepared = Watched(model), PreparedModel(ModelParts(*parts, model.posteriors, history))
    return model._prepared[1]


class _InMemory(NamedTuple):
    model: RouteModel
    line: Line

    def prepared(self) -> PreparedModel:
        return prepared(self.model)


def models_of(model: RouteModel) -> Models:
    """Return a model as a network of one."""
    if model._models is None or model._models.config is not model._config:
        model._models = Models([_InMemory(model, model._line)], model._config)
    return model._models


def engine_of(model: RouteModel) -> Engine:
    """Return a model's VAR, for what cannot be done without one."""
    if (engine := prepared(model).engine) is None:
        raise _no_posterior(model._line)
    return engine


def training_runs(model: RouteModel) -> RunBatch:
    """Return the runs that a model's VAR was fitted on."""
    if (history := prepared(model).history) is None:
        raise _no_posterior(model._line)
    return history


def recorded_trips(
    model: RouteModel, visits: Data, faults: Faults, timetable: Timetable | None = None
) -> tuple[TripHistory, Trips]:
    """Find a model's route in some records. Returns its history and its trips, of which there must be some."""
    models = models_of(model)
    reader, index, key = models.reader(timetable), models.index(timetable), model._line.key
    history = TripHistory.of(reader.read(visits, faults), reader, faults).of_model(index, key)
    if not len(trips := history.trips(index.layouts[key], faults)):
        raise InputError(f"{history.name} has no run on the model's stops. Check the file and the route.")
    return history, trips


def _no_posterior(line: Line) -> InputError:
    return InputError(
        f"Route {line.name} has only a pace, which can forecast and do nothing else. "
        f"For a posterior, fit it on at least {LEAST_RUNS} runs whose stops are timed."
    )


@own_defaults()
def impute(model: RouteModel, visits: Data, *, ends: bool = True, samples: int = 600, seed: int = 0) -> pd.DataFrame:
    """Return a route's visits with a row for every stop of every run, and missing or implausible values filled.

    A filled `actual_arrival_time` or `departure_load` is a median, flagged in `arrival_imputed` or
    `load_imputed`, with a 90 % interval in the columns ending `q05` and `q95`. Filled times lie between
    their known neighbours.

    Args:
        model: the fitted route.
        visits: the records, as anything that `read_visits` takes.
        ends: whether to fill the stops before a run's first record and after its last, which a short turn never served.
        samples: how many samples to draw for each run.
        seed: the same seed gives the same table.
    """
    faults = Faults()
    engine = engine_of(model)
    records = models_of(model).reader(None).read(visits, faults, keep="all")
    history, trips = recorded_trips(model, records, faults)
    table = history.to_frame(faults, records.other_columns)
    filled = fill_gaps(engine, trips, table, history.visits.sorted(), ends, samples, seed, faults)
    faults.warn()
    return filled


@own_defaults()
def load(path: PathLike, *, device: DeviceLike = "cpu", **tables: dict[str, Any]) -> RouteModel:
    """Open a model that `RouteModel.save` wrote, in this release or an earlier one.

    Args:
        path: the model's file.
        device: where to put it, or "auto".
        tables: changes to its `data` and `forecast` settings, such as `forecast={"stale_minutes": 10}`.
    """
    chosen = pick_device(device)
    header, tensors = read_archive(path, "model")
    model = RouteModel(stored_parts(header, tensors, str(path), **tables))
    return (model if widest_float(chosen) == torch.float64 else model.float()).to(chosen)
