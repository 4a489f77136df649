"""The public names, each of which is imported on first use."""

from . import distributions as distributions
from . import report as report
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .errors import SamplingError as SamplingError
from .evaluation.compare import compare as compare
from .evaluation.evaluate import Evaluation as Evaluation
from .evaluation.evaluate import evaluate as evaluate
from .network.folder import Network as Network
from .route.config import Config as Config
from .route.dataset import RunDataset as RunDataset
from .route.fit import fit as fit
from .route.forecast.forecast import Forecast as Forecast
from .route.inspection import inspect as inspect
from .route.live import LiveForecaster as LiveForecaster
from .route.live import LiveNetwork as LiveNetwork
from .route.loading import load as load
from .route.model import RouteModel as RouteModel
from .route.model import impute as impute
from .route.reading import read_visits as read_visits
from .route.reading import visits_from_positions as visits_from_positions
from .sampler.jobs.fit import sample_posterior as sample_posterior
from .sampler.jobs.run import SweepRecord as SweepRecord
from .sampler.posterior.posterior import Posterior as Posterior
from .transit.runs.batch import RunBatch as RunBatch
from .transit.runs.batch import collate_runs as collate_runs
from .transit.simulation.simulate import simulate as simulate
from .transit.timetable.schedule import read_gtfs as read_gtfs

__version__: str
