"""The errors and warnings that users meet. Each message names the cause and the remedy."""

import inspect
import re
import warnings

_ADDRESS = re.compile(r"""\b([a-z]{3,}:/+)(?:[^\s/]*@)?([^\s/?'"]*)[^\s'"]*""", re.IGNORECASE)
_QUERY = re.compile(r"""\?[^\s'"=]+=[^\s'"]*""")


class TorchmsvarError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(TorchmsvarError, ValueError):
    """Data, a setting or a file cannot be used as given."""


class SamplingError(TorchmsvarError, RuntimeError):
    """The sampler stopped before its last sweep."""


class StoppedError(SamplingError):
    """A signal stopped the sampler, after it wrote a checkpoint."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        return type(self), (str(self), self.signal)


class DeviceError(TorchmsvarError, RuntimeError):
    """A GPU has failed, so that this process can do no more work on it."""


class TorchmsvarWarning(UserWarning):
    """Base of every warning that the package gives."""


class ConvergenceWarning(TorchmsvarWarning):
    """The chains are frozen or disagree."""


class DataWarning(TorchmsvarWarning):
    """Records were dropped or repaired, or are used in a way that biases a result."""


class TooFewRecordsError(InputError):
    """The records are valid, but too few to fit a route's model. With a timetable, the pace can still be used."""


def without_keys(text: str) -> str:
    """Cut each web address in a text down to its host, since any other part may hold an API key."""
    return _QUERY.sub("?...", _ADDRESS.sub(r"\1\2/...", text))


def warn(message: str, category: type[TorchmsvarWarning]) -> None:
    """Give a warning at the line of the user's program that called the package, past its decorators."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchmsvar", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
