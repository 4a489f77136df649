"""The service's threads, each of which is started again if it dies, unless the device has failed."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable

from torchmsvar.errors import DeviceError

log = logging.getLogger("torchmsvar")

_PAUSE_SECONDS = 1.0
_REPORTED_SECONDS = 600.0  # Long enough for any monitor to look.


class Threads:
    """They run until `stopping` is set.

    Attributes:
        restarts: how often each has died.
        failure: the error that stopped them all, if one did.
    """

    def __init__(self) -> None:
        self.stopping = threading.Event()
        self.restarts: Counter[str] = Counter()
        self.failure: DeviceError | None = None
        self._threads: list[threading.Thread] = []
        self._deaths: dict[str, tuple[float, str]] = {}

    def start(self, name: str, step: Callable[[], float]) -> None:
        """Call `step` again and again. It gives the seconds to wait before the next time."""
        self._threads.append(threading.Thread(target=self._repeat, args=(name, step), name=name, daemon=True))
        self._threads[-1].start()

    def problems(self) -> dict[str, str]:
        """The recent deaths, in words."""
        return {
            f"thread {name}": f"The thread for {name} died of {cause}, and was restarted. Please report this."
            for name, (when, cause) in dict(self._deaths).items()
            if time.monotonic() < when + _REPORTED_SECONDS
        }

    def stop(self, seconds: float) -> None:
        """Let each finish its step, for so long at most."""
        self.stopping.set()
        deadline = time.monotonic() + seconds
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _repeat(self, name: str, step: Callable[[], float]) -> None:
        wait = 0.0
        while not self.stopping.wait(wait):
            try:
                wait = step()
            except DeviceError as error:
                self.failure = error
                self.stopping.set()
            except BaseException as error:
                if self.stopping.is_set():
                    return
                if f"thread {name}" not in self.problems():
                    log.error("The thread for %s died, and is restarted: %r", name, error)
                self._deaths[name] = time.monotonic(), type(error).__name__
                self.restarts[name] += 1
                wait = _PAUSE_SECONDS
