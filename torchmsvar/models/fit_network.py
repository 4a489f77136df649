"""Fitting every route of a network, in worker processes, into a folder of model files."""

import hashlib
import logging
import re
import signal
import time
from collections.abc import Container, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from torchmsvar.core.errors import InputError, StoppedError, TooFewRecordsError, TorchmsvarError
from torchmsvar.core.faults import Faults
from torchmsvar.core.files import check_writable, make_folder
from torchmsvar.devices import own_defaults, wait_for
from torchmsvar.forecast.config import Config
from torchmsvar.gtfs.patterns import RouteKey, route_in_words
from torchmsvar.io import columns as col
from torchmsvar.io.cells import id_key
from torchmsvar.models.fit import resumed_config
from torchmsvar.models.live import PublicKey, public_key
from torchmsvar.models.model import RouteModel, prepared, save_with_source
from torchmsvar.models.paces import fit_paces, pace_model, timetable_routes, timetabled_trips
from torchmsvar.models.training import CHECKPOINT_PREFIX, Training
from torchmsvar.models.workers import Workers
from torchmsvar.pace.fit import FittedPace
from torchmsvar.sampler.jobs.checkpoint import remove_checkpoints
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.storage.container import digest, read_archive
from torchmsvar.storage.migrations import FORMAT
from torchmsvar.trips.history import TripHistory
from torchmsvar.trips.trips import Trips

log = logging.getLogger("torchmsvar")

_MANY_MISSING = 0.3


def model_path(folder: Path, route: str | None, direction: str | None) -> Path:
    """Return the path of a route's model. The hash keeps apart ids that differ only in case or punctuation."""
    keys = [id_key(name or "") for name in (route, direction)]
    readable = "-".join(re.sub(r"[^A-Za-z0-9]", "_", key)[:40] for key in keys)
    return folder / f"route-{readable}-{hashlib.sha256(repr(keys).encode()).hexdigest()[:8]}.safetensors"


def fit_network(
    history: TripHistory, config: Config, folder: Path, how: Execution, only: Container[str] | None = None
) -> pd.DataFrame:
    """Fit each route, or `only` some of the timetable's. Skip any already fitted to these records and settings.

    All the records count, since routes share their pace. The ranks share out the routes, not the chains.
    """
    check_writable(make_folder(folder) / "model")
    on_one_rank = how._replace(world=World())
    source = digest({}, [FORMAT, history.digest(), config.model_dump(mode="json"), how.seed])
    recorded = {key: records for key, records in history.by_route().items() if only is None or key[0] in only}
    trips: dict[RouteKey, Trips] = {}
    if history.timetable:
        keys = timetable_routes(history.timetable, config.data.route, config.data.direction)
        trips = timetabled_trips(history, [key for key in keys if only is None or key[0] in only], config.data)
    # The largest go first. A task has the names that its records give it, which may not be the timetable's.
    keys = sorted(recorded, key=lambda key: -len(recorded[key].visits)) + sorted(trips.keys() - recorded.keys())

    results = []
    ready = []
    for key in keys[how.world.rank :: how.world.size]:
        names = public_key(history.names.get(key, key))
        task = _Task(names, key, model_path(folder, *names), on_one_rank, source)
        outcome = _prepare(task, recorded.get(key), key in trips, config)
        if isinstance(outcome, _Task):
            ready.append(outcome)
        else:
            results.append(outcome)

    tasks = []
    for task in _with_paces(ready, trips, config, on_one_rank):
        if task.training:
            tasks.append(task)
        elif task.fitted:
            model = pace_model(trips[task.key], history, task.fitted, config, on_one_rank, Faults())
            save_with_source(model, task.path, task.source)
            results.append(task.outcome("fitted", task.note, model=model))

    # Many small fits use a CPU far better one to a core than each on all cores.
    workers = min(len(tasks), torch.get_num_threads()) if how.device.type == "cpu" else 1
    for done, result in enumerate(_in_processes(tasks, workers) if workers > 1 else map(_fit_one, tasks), 1):
        results.append(result)
        name = route_in_words(result[col.ROUTE], result[col.DIRECTION])
        log.info("[%d/%d] Route %s: %s in %.0f s.", done, len(tasks), name, result["status"], result["seconds"])
    table = pd.DataFrame([result for rank in how.world.gather(results) for result in rank])
    return table.sort_values([col.ROUTE, col.DIRECTION], ignore_index=True)


class _Task(NamedTuple):
    """One route's fit. Its outcome is a row of the table that `fit_network` returns."""

    names: PublicKey
    key: RouteKey
    path: Path
    how: Execution
    source: str
    training: Training | None = None
    fitted: FittedPace | None = None
    note: str = ""

    @property
    def checkpoint(self) -> Path:
        return self.path.with_suffix(".checkpoint")

    def outcome(self, status: str, note: str, problem: str = "", model: RouteModel | None = None) -> dict[str, Any]:
        return {
            col.ROUTE: self.names[0],
            col.DIRECTION: self.names[1],
            "status": status,
            "times_by": prepared(model).method if model else "",
            "file": "" if status == "failed" else self.path.name,
            "note": note,
            "problem": problem,
            "seconds": 0.0,
        }

    def failure(self, error: Exception) -> dict[str, Any]:
        reason = str(error) if isinstance(error, TorchmsvarError) else f"{type(error).__name__}: {error}"
        return self.outcome(
            "failed", reason, reason.removeprefix(f"Route {route_in_words(*self.names)} ").split(". ")[0]
        )


def _prepare(task: _Task, history: TripHistory | None, is_in_timetable: bool, config: Config) -> _Task | dict[str, Any]:
    """Return the task, with its training runs if there are enough, or its outcome if it is not to be fitted."""
    header = _header_at(task.path)
    if header.get("source") == task.source:
        return task.outcome("skipped", "Its model is from these records and settings.")
    if header.get("days") and history is None:
        problem = "These records have no run of it, so its model from earlier ones stays."
        return task.outcome("kept", problem, problem)
    if history is None or not len(history.visits):
        return task
    how = task.how._replace(checkpoint=task.checkpoint, resume=task.how.resume and task.checkpoint.exists())
    try:
        settings = resumed_config(config, task.checkpoint if how.resume else None)
        name = f"Route {route_in_words(*task.names)}"
        return task._replace(how=how, training=Training(history, settings, Faults(), name))
    except Exception as error:  # One route must not end a job of hundreds.
        if is_in_timetable and isinstance(error, TooFewRecordsError):
            return task._replace(note=str(error))
        return task.failure(error)


def _with_paces(tasks: list[_Task], timetabled: dict[RouteKey, Trips], config: Config, how: Execution) -> list[_Task]:
    """Give each task its pace, from one fit to the timetable's routes and to the tasks' routes that are not in it."""
    routes: dict[object, Trips] = dict(timetabled.items())
    names: list[object] = []
    for task in tasks:
        names.append((task.training.timetable_route or task.path) if task.training else task.key)
        if task.training and names[-1] not in routes and task.training.needs_pace:
            routes[names[-1]] = task.training.trips
    if tasks and routes:
        log.info("Learning the pace of %d routes.", len(routes))
    paces = fit_paces(routes, config, how) if tasks else {}
    return [task._replace(fitted=paces.get(name)) for task, name in zip(tasks, names, strict=True)]


def _in_processes(tasks: list[_Task], count: int) -> Iterator[dict[str, Any]]:
    with closing(Workers(_fit_one)) as workers:
        try:
            yield from workers.as_completed(tasks, count)
        except KeyboardInterrupt:
            message = "Stopped. The finished models are kept; repeat the command to go on."
            raise StoppedError(message, signal.SIGINT) from None


@own_defaults()
def _fit_one(task: _Task) -> dict[str, Any]:
    began = time.monotonic()
    return _fit_and_save(task) | {"seconds": round(time.monotonic() - began, 1)}


def _fit_and_save(task: _Task) -> dict[str, Any]:
    training = task.training
    assert training is not None
    try:
        model = training.fit(task.fitted, task.how)
        save_with_source(model, task.path, task.source)
    except StoppedError:
        raise
    except Exception as error:
        wait_for(task.how.device)  # This raises if the device has failed, as every other route would too.
        return task.failure(error)
    remove_checkpoints(task.checkpoint, CHECKPOINT_PREFIX)
    doubts = [problem.split(":")[0] + "." for each in model.posteriors for problem in each.diagnostics.problems()]
    batch = training.batch
    is_run = torch.arange(batch.values.shape[1]) < batch.lengths[:, None]
    missing = float(batch.values[is_run][:, training.line.seconds].isnan().float().mean())
    problems = [*doubts, f"{missing:.0%} of its link times are missing."] if missing > _MANY_MISSING else doubts
    notes = [*(f"{fault.kind}: {fault.count}." for fault in training.faults), *doubts]
    return task.outcome("fitted", " ".join(notes), " ".join(problems), model)


def _header_at(path: Path) -> dict[str, Any]:
    """Read the header of the model at a path. It is empty if there is no readable model."""
    try:
        return read_archive(path, "model")[0]
    except InputError:
        return {}
