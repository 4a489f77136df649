"""Forecasts of bus arrivals and loads, from a Bayesian Markov regime-switching vector autoregression.

The names here, in `torchmsvar.distributions` and in `torchmsvar.report` are the public interface.
They are imported on first use, so that the command line starts without torch.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
