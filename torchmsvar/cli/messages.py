"""Printing: messages and progress go to standard error, and results to standard output."""

import json
import logging
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from torchmsvar.core.errors import TorchmsvarWarning

if TYPE_CHECKING:
    from torchmsvar.sampler.jobs.run import Callback, SweepRecord

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LOG_SECONDS = 10.0


def say(text: str) -> None:
    """Print a message to standard error."""
    print(_printable(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print a result to standard output."""
    print(_printable(text), flush=True)


def show_json(result: Any) -> None:
    """Print a result as one line of strict JSON."""
    print(json.dumps(_without_nan(result)), flush=True)


def is_first_rank() -> bool:
    """Return whether this process prints for the job: it is rank 0 under torchrun, or runs alone."""
    return os.environ.get("RANK", "0") == "0" or "LOCAL_RANK" not in os.environ


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage() if is_first_rank() else f"[rank {os.environ['RANK']}] {record.getMessage()}")


@contextmanager
def route_messages() -> Iterator[None]:
    """Show the package's log and warnings as plain lines."""
    logger, handler = logging.getLogger("torchmsvar"), _Say()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=TorchmsvarWarning):
            warnings.showwarning = lambda message, *_: say(f"Warning: {message}") if is_first_rank() else None
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def progress() -> Iterator["Callback"]:
    """Yield a sampler callback that draws a bar on a terminal, and elsewhere logs a line every ten seconds."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    on_terminal = sys.stderr.isatty() and is_first_rank()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, logged = bar.add_task("Preparing", total=None), -math.inf

    def report(record: "SweepRecord") -> None:
        nonlocal logged
        phase = "Warming up" if record.warmup else "Sampling"
        if on_terminal:
            bar.update(task, description=phase, completed=record.sweep, total=record.sweeps)
        elif record.sweep == record.sweeps or time.monotonic() > logged + _LOG_SECONDS:
            logged = time.monotonic()
            moved = f", {record.moved.mean():.1%} moved" if record.regimes_in_use.max() > 1 else ""
            logging.getLogger("torchmsvar").info(
                f"{phase}: sweep {record.sweep} of {record.sweeps}, chains {record.chains.start + 1} to "
                f"{record.chains.stop}, log-likelihood {record.log_likelihood.mean():,.0f}{moved}."
            )

    with bar if on_terminal else nullcontext():
        yield report


def _printable(text: str) -> str:
    """Replace the control characters that a terminal would obey."""
    return _CONTROL.sub("?", text)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
