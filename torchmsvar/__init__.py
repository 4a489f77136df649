"""Forecasts of bus arrivals and loads, from a Bayesian Markov regime-switching vector autoregression.

The names here, in `torchmsvar.distributions` and in `torchmsvar.report` are the public interface.
They are imported on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchmsvar import distributions, report
    from torchmsvar.errors import ConvergenceWarning, DataWarning, InputError, SamplingError
    from torchmsvar.evaluation.compare import compare
    from torchmsvar.evaluation.evaluate import Evaluation, evaluate
    from torchmsvar.network.folder import Network
    from torchmsvar.route.config import Config
    from torchmsvar.route.dataset import RunDataset
    from torchmsvar.route.fit import fit
    from torchmsvar.route.forecast.forecast import Forecast
    from torchmsvar.route.inspection import inspect
    from torchmsvar.route.live import LiveForecaster, LiveNetwork
    from torchmsvar.route.loading import load
    from torchmsvar.route.model import RouteModel, impute
    from torchmsvar.route.reading import read_visits, visits_from_positions
    from torchmsvar.sampler.jobs.fit import sample_posterior
    from torchmsvar.sampler.jobs.run import SweepRecord
    from torchmsvar.sampler.posterior.posterior import Posterior
    from torchmsvar.transit.runs.batch import RunBatch, collate_runs
    from torchmsvar.transit.simulation.simulate import simulate
    from torchmsvar.transit.timetable.schedule import read_gtfs

__version__ = "0.1.0"

__all__ = [
    "Config",
    "ConvergenceWarning",
    "DataWarning",
    "Evaluation",
    "Forecast",
    "InputError",
    "LiveForecaster",
    "LiveNetwork",
    "Network",
    "Posterior",
    "RouteModel",
    "RunBatch",
    "RunDataset",
    "SamplingError",
    "SweepRecord",
    "collate_runs",
    "compare",
    "distributions",
    "evaluate",
    "fit",
    "impute",
    "inspect",
    "load",
    "read_gtfs",
    "read_visits",
    "report",
    "sample_posterior",
    "simulate",
    "visits_from_positions",
]

_HOMES = {
    "errors": ["ConvergenceWarning", "DataWarning", "InputError", "SamplingError"],
    "evaluation.compare": ["compare"],
    "evaluation.evaluate": ["Evaluation", "evaluate"],
    "route.config": ["Config"],
    "route.dataset": ["RunDataset"],
    "route.fit": ["fit"],
    "route.forecast.forecast": ["Forecast"],
    "route.inspection": ["inspect"],
    "route.live": ["LiveForecaster", "LiveNetwork"],
    "route.loading": ["load"],
    "route.model": ["RouteModel", "impute"],
    "network.folder": ["Network"],
    "route.reading": ["read_visits", "visits_from_positions"],
    "sampler.jobs.fit": ["sample_posterior"],
    "sampler.posterior.posterior": ["Posterior"],
    "sampler.jobs.run": ["SweepRecord"],
    "transit.runs.batch": ["RunBatch", "collate_runs"],
    "transit.simulation.simulate": ["simulate"],
    "transit.timetable.schedule": ["read_gtfs"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchmsvar' has no attribute '{name}'")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    return import_module(f"torchmsvar.{name}") if home is None else getattr(import_module(f"torchmsvar.{home}"), name)


def __dir__() -> list[str]:
    return __all__
