"""A pool of worker processes that all run one function, so that small jobs can use many cores.

Unlike a `multiprocessing` pool, a worker does not import the user's main script, and sends
large arrays without copying them into a message first.
"""

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import IO, Any, Generic, TypeVar, cast

import psutil

from torchmsvar.core.errors import SamplingError, StoppedError

_GRACE_SECONDS = 60.0  # Far longer than a sweep and a checkpoint.

Job = TypeVar("Job")
Result = TypeVar("Result")


class Workers(Generic[Job, Result]):
    """A pool of processes, which start on first use and end when closed, or with this process however it ends."""

    def __init__(self, function: Callable[[Job], Result]) -> None:
        self._function, self._processes = pickle.dumps(function), list[subprocess.Popen[bytes]]()
        weakref.finalize(self, _end, self._processes)

    def as_completed(self, jobs: Sequence[Job], count: int) -> Iterator[Result]:
        """Give the jobs, in order, to whichever of `count` workers is free, and yield the results as they come."""
        self._processes += [_start() for _ in range(count - len(self._processes))]
        free: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        for process in self._processes[:count]:
            free.put(process)

        def run_job(job: Job) -> Any:
            process = free.get()
            try:
                return self._run_on(process, job)
            finally:
                free.put(process)

        threads = ThreadPoolExecutor(count)
        try:
            for future in as_completed([threads.submit(run_job, job) for job in jobs]):
                if isinstance(result := future.result(), Exception):
                    raise result
                yield result
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def close(self) -> None:
        """End the workers. The next job starts new ones."""
        _end(self._processes)

    def _run_on(self, process: "subprocess.Popen[bytes]", job: Job) -> Any:
        try:
            _send((self._function, job), cast("IO[bytes]", process.stdin))
            return pickle.load(cast("IO[bytes]", process.stdout))
        except (EOFError, OSError, ValueError, pickle.UnpicklingError) as error:
            raise SamplingError(
                "A worker was killed, perhaps for want of memory. Try again with fewer, by setting OMP_NUM_THREADS."
            ) from error


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
    )


def _end(processes: "list[subprocess.Popen[bytes]]") -> None:
    for process in processes:
        process.terminate()  # A worker that is sampling writes its checkpoint first.
    while processes:
        with suppress(OSError), processes.pop() as process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_SECONDS)
            process.kill()


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, protocol=5)
    pipe.flush()


def _exit_with(parent: int) -> None:
    """Exit once the parent process is gone. A job may take minutes, and must not outlive a killed parent."""
    with suppress(psutil.Error):
        while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _serve(parent: int) -> None:
    """Run each job from standard input, and send back its result, until the parent is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    gc.set_threshold(50_000)  # Loaded models are many objects, and none is garbage.
    results, function = os.fdopen(os.dup(1), "wb"), None
    os.dup2(2, 1)  # Whatever is printed must not land among the results.
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickled, job = pickle.load(sys.stdin.buffer)
            function = function or pickle.loads(pickled)
            try:
                result = function(job)
            except Exception as error:
                result = error
            _send(result, results)
            if isinstance(result, StoppedError):
                return


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
