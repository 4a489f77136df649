"""The public names, each of which is imported on first use."""

from . import distributions as distributions
from . import report as report
from .core.errors import ConvergenceWarning as ConvergenceWarning
from .core.errors import DataWarning as DataWarning
from .core.errors import InputError as InputError
from .core.errors import SamplingError as SamplingError
from .evaluation.compare import compare as compare
from .evaluation.evaluate import Evaluation as Evaluation
from .evaluation.evaluate import evaluate as evaluate
from .features.batch import RunBatch as RunBatch
from .features.batch import collate_runs as collate_runs
from .forecast.config import Config as Config
from .forecast.forecast import Forecast as Forecast
from .gtfs.timetable import read_gtfs as read_gtfs
from .models.dataset import RunDataset as RunDataset
from .models.fit import fit as fit
from .models.inspection import inspect as inspect
from .models.live import LiveForecaster as LiveForecaster
from .models.live import LiveNetwork as LiveNetwork
from .models.model import RouteModel as RouteModel
from .models.model import impute as impute
from .models.model import load as load
from .models.network import Network as Network
from .models.reading import read_visits as read_visits
from .models.reading import visits_from_positions as visits_from_positions
from .sampler.jobs.fit import sample_posterior as sample_posterior
from .sampler.jobs.run import SweepRecord as SweepRecord
from .sampler.posterior.posterior import Posterior as Posterior
from .simulation.simulate import simulate as simulate

__version__: str
