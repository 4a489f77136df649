"""The service's threads, each of which is started again if it dies, unless the device has failed."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable

from torchmsvar.core.errors import DeviceError, without_keys

log = logging.getLogger("torchmsvar")

_PAUSE_SECONDS = 1.0
_REPORTED_SECONDS = 600.0  # Long enough for any monitor to look.


class Threads:
    """A set of named threads, each of which repeats a step until `stopping` is set.

    Attributes:
        restarts: how often each thread has died.
        failure: the error that stopped them all, if one did.
    """

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self.restarts: Counter[str] = Counter()
        self.failure: DeviceError | None = None
        self._threads: list[threading.Thread] = []
        self._deaths: dict[str, tuple[float, str]] = {}
        self._step_began: dict[str, float] = {}

    def start(self, name: str, step: Callable[[], float], wait: float = 0.0) -> None:
        """Start a thread that waits `wait` seconds, then repeats `step`, which returns the seconds to wait next."""
        self.restarts[name] = 0
        self._threads.append(threading.Thread(target=self._repeat, args=(name, step, wait), name=name, daemon=True))
        self._threads[-1].start()

    def busy_seconds(self, name: str) -> float:
        """Return the seconds for which a thread has been in its step, or zero if it is between two."""
        return max(0.0, time.monotonic() - self._step_began.get(name, math.inf))

    def problems(self) -> dict[str, str]:
        """Return a message for each thread that has died recently."""
        return {
            f"thread {name}": f"The thread for {name} died of {cause}, and was restarted. Please report this."
            for name, (when, cause) in dict(self._deaths).items()
            if time.monotonic() < when + _REPORTED_SECONDS
        }

    def stop(self, seconds: float) -> None:
        """Stop the threads, and wait up to `seconds` in all for them to finish their steps."""
        self.stopping.set()
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _repeat(self, name: str, step: Callable[[], float], wait: float) -> None:
        while not self.stopping.wait(wait):
            self._step_began[name] = time.monotonic()
            try:
                wait = step()
            except DeviceError as error:
                self.failure = error
                self.stopping.set()
            except BaseException as error:
                if self.stopping.is_set():
                    return
                if f"thread {name}" not in self.problems():
                    log.error("The thread for %s died, and is restarted: %s", name, without_keys(repr(error)))
                self._deaths[name] = time.monotonic(), type(error).__name__
                self.restarts[name] += 1
                wait = _PAUSE_SECONDS
            del self._step_began[name]
