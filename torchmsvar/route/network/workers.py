"""Copies of one function, each in a Python of its own, so that small jobs can use many cores.

Unlike a `multiprocessing` pool, a worker does not import the user's main script, is always given the
same share of the work, and sends large arrays without copying them into a message first.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any, Generic, TypeVar, cast

from torchmsvar.errors import SamplingError

Job = TypeVar("Job")
Result = TypeVar("Result")


class Workers(Generic[Job, Result]):
    """They start when first used, and end when closed, or with this process however that ends."""

    def __init__(self, function: Callable[[Job], Result]) -> None:
        self._function, self._processes = pickle.dumps(function), list[subprocess.Popen[bytes]]()
        weakref.finalize(self, _end, self._processes)

    def __reduce__(self) -> tuple[type, tuple[Callable[[Job], Result]]]:
        """A copy has workers of its own."""
        return Workers, (pickle.loads(self._function),)

    def map(self, jobs: Sequence[Job]) -> list[Result]:
        """Give each worker one job. An exception that is raised there is raised here."""
        self._processes += [_start() for _ in jobs[len(self._processes) :]]
        with ThreadPoolExecutor(len(jobs)) as threads:
            try:
                results = list(threads.map(self._ask, self._processes, jobs))
            except BaseException:
                self.close()  # Some answers may be half read.
                raise
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results

    def close(self) -> None:
        """End them. The next job starts new ones."""
        _end(self._processes)

    def _ask(self, process: "subprocess.Popen[bytes]", job: Job) -> Any:
        try:
            _send((self._function, job), cast("IO[bytes]", process.stdin))
            return pickle.load(cast("IO[bytes]", process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            raise SamplingError("A worker was killed, perhaps for want of memory. Try again with fewer.") from error


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
    )


def _end(processes: "list[subprocess.Popen[bytes]]") -> None:
    while processes:
        with suppress(OSError), processes.pop() as process:
            process.kill()


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, protocol=5)
    pipe.flush()


def _serve() -> None:
    """Answer each job until the other end is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(50_000)  # Loaded models are many objects, and none is garbage.
    answers, function = os.fdopen(os.dup(1), "wb"), None
    os.dup2(2, 1)  # Whatever is printed must not land among the answers.
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickled, job = pickle.load(sys.stdin.buffer)
            function = function or pickle.loads(pickled)
            try:
                result = function(job)
            except Exception as error:
                result = error
            _send(result, answers)


if __name__ == "__main__":
    _serve()
