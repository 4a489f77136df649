"""Fitting every route, on every core."""

import hashlib
import logging
import re
import signal
import time
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchmsvar.archive import digest, read_archive
from torchmsvar.devices import own_defaults, wait_for
from torchmsvar.errors import InputError, StoppedError, TooFewRecordsError, TorchmsvarError
from torchmsvar.files import check_writable, make_folder
from torchmsvar.network.workers import Workers
from torchmsvar.route.config import Config
from torchmsvar.route.fit import pace_model, resumed_config
from torchmsvar.route.history import PacedRoute, Records, fit_paces
from torchmsvar.route.model import Route, RouteModel, save_with_source
from torchmsvar.route.training import CHECKPOINT_PREFIX, Training
from torchmsvar.sampler.jobs.checkpoint import remove_checkpoints
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.state.lines import Key
from torchmsvar.state.past import Past
from torchmsvar.storage.migrations import FORMAT
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.lines import line_name, split_lines
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.timetable.patterns import LineKey

log = logging.getLogger("torchmsvar")

_MANY_MISSING = 0.3


def model_path(folder: Path, route: str | None, direction: str | None) -> Path:
    """Where a route's model goes. The hash keeps apart ids that differ only in case or punctuation."""
    keys = [id_key(name or "") for name in (route, direction)]
    readable = "-".join(re.sub(r"[^A-Za-z0-9]", "_", key)[:40] for key in keys)
    return folder / f"route-{readable}-{hashlib.sha256(repr(keys).encode()).hexdigest()[:8]}.safetensors"


def fit_network(
    records: Records, config: Config, folder: Path, how: Execution, only: Container[str] | None = None
) -> pd.DataFrame:
    """Fit each route, or `only` some of the timetable's, unless `folder` has its model from these records and settings.

    All the records count, since routes share their pace. The ranks share out the routes, not the chains.
    """
    check_writable(make_folder(folder) / "model")
    alone = how._replace(world=World())
    source = digest({}, [FORMAT, records.digest(), config.model_dump(mode="json"), how.seed])
    groups = {} if records.visits is None else split_lines(records.visits)
    routes: dict[LineKey, Past] = {}
    if records.schedule:
        lines = records.timetable_lines(config.data.route, config.data.direction)
        routes = records.pasts([line for line in lines if only is None or line[0] in only], config)
    # A task has the names that its records give it, which may not be the timetable's.
    timetable_line = {
        line: records.line_of(groups[line]) for line in sorted(groups, key=lambda line: -len(groups[line]))
    }
    timetable_line = {line: own for line, own in timetable_line.items() if only is None or own in routes}
    timetable_line |= {_key(line): line for line in sorted(routes.keys() - timetable_line.values())}

    results = []
    surveyed = []
    for line, own in list(timetable_line.items())[how.world.rank :: how.world.size]:
        task = _Task(line, own, model_path(folder, *line), alone, source)
        outcome = _survey(task, records, groups.get(line), routes.get(own) if own else None, config)
        if isinstance(outcome, _Task):
            surveyed.append(outcome)
        else:
            results.append(outcome)
    tasks = []
    for task, paced in _with_paces(surveyed, routes, config, alone):
        if task.training:
            tasks.append(task._replace(training=task.training.with_pace(paced)) if paced else task)
        elif paced:
            model = pace_model(paced, config, Faults())
            save_with_source(model, task.path, task.source)
            results.append(task.outcome("fitted", task.note, model=model))

    # Many small fits use a CPU far better one to a core than each on all cores.
    workers = min(len(tasks), torch.get_num_threads()) if how.device.type == "cpu" else 1
    for done, result in enumerate(_in_processes(tasks, workers) if workers > 1 else map(_fit_one, tasks), 1):
        results.append(result)
        name = line_name(result[col.ROUTE], result[col.DIRECTION])
        log.info("[%d/%d] Route %s: %s in %.0f s.", done, len(tasks), name, result["status"], result["seconds"])
    table = pd.DataFrame([result for rank in how.world.gather(results) for result in rank])
    return table.sort_values([col.ROUTE, col.DIRECTION], ignore_index=True)


class _Task(NamedTuple):
    line: Key
    timetable_line: LineKey | None
    path: Path
    how: Execution
    source: str
    training: Training | None = None
    note: str = ""

    @property
    def checkpoint(self) -> Path:
        return self.path.with_suffix(".checkpoint")

    def outcome(self, status: str, note: str, problem: str = "", model: RouteModel | None = None) -> dict[str, Any]:
        return {
            col.ROUTE: self.line[0],
            col.DIRECTION: self.line[1],
            "status": status,
            "times_by": Route.of(model).method if model else "",
            "file": self.path.name * (status != "failed"),
            "note": note,
            "problem": problem,
            "seconds": 0.0,
        }

    def failure(self, error: Exception) -> dict[str, Any]:
        reason = str(error) if isinstance(error, TorchmsvarError) else f"{type(error).__name__}: {error}"
        return self.outcome("failed", reason, reason.removeprefix(f"Route {line_name(*self.line)} ").split(". ")[0])


def _key(line: LineKey) -> Key:
    return line[0] or None, line[1] or None


def _survey(
    task: _Task, records: Records, rows: np.ndarray | None, past: Past | None, config: Config
) -> _Task | dict[str, Any]:
    """The task, with its training runs if it has enough, or else its outcome. `past` is that of a timetable's line."""
    there = _header_at(task.path)
    if there.get("source") == task.source:
        return task.outcome("skipped", "Its model is from these records and settings.")
    if there.get("days") and rows is None and not (past and past.days):
        problem = "These records have no run of it, so its model from earlier ones stays."
        return task.outcome("kept", problem, problem)
    if records.visits is None or rows is None:
        return task
    how = task.how._replace(checkpoint=task.checkpoint, resume=task.how.resume and task.checkpoint.exists())
    try:
        settings = resumed_config(config, task.checkpoint if how.resume else None)
        name = f"Route {line_name(*task.line)}"
        return task._replace(
            how=how, training=Training(records.visits.iloc[rows], settings, Faults(), name, records.schedule)
        )
    except Exception as error:  # One route must not end a job of hundreds.
        return task._replace(note=str(error)) if past and isinstance(error, TooFewRecordsError) else task.failure(error)


def _with_paces(
    tasks: list[_Task], timetabled: dict[LineKey, Past], config: Config, how: Execution
) -> Iterator[tuple[_Task, PacedRoute | None]]:
    """Each task's, from one fit to the timetable's routes and to those of the tasks that it lacks."""
    routes: dict[object, Past] = dict(timetabled.items())
    names: list[object] = []
    for task in tasks:
        line = task.training.stops.timetable_line if task.training else None
        names.append((line or task.path) if task.training else task.timetable_line)
        if task.training and line is None and task.training.needs_pace:
            routes[task.path] = task.training.past()
    if tasks and routes:
        log.info("Learning the pace of %d routes.", len(routes))
    paces = fit_paces(routes, config, how) if tasks else {}
    return ((task, paces.get(name)) for task, name in zip(tasks, names, strict=True))


def _in_processes(tasks: list[_Task], count: int) -> Iterator[dict[str, Any]]:
    workers = Workers(_fit_one)
    try:
        yield from workers.as_completed(tasks, count)
    except KeyboardInterrupt:
        raise StoppedError(
            "Stopped. The finished models are kept; repeat the command to go on.", signal.SIGINT
        ) from None
    finally:
        workers.close()


@own_defaults()
def _fit_one(task: _Task) -> dict[str, Any]:
    began = time.monotonic()
    return _sample(task) | {"seconds": round(time.monotonic() - began, 1)}


def _sample(task: _Task) -> dict[str, Any]:
    training = task.training
    assert training is not None
    try:
        model = training.fit(task.how)
        save_with_source(model, task.path, task.source)
    except StoppedError:
        raise
    except Exception as error:
        wait_for(task.how.device)  # If that has failed, so would every other route.
        return task.failure(error)
    remove_checkpoints(task.checkpoint, CHECKPOINT_PREFIX)
    doubts = [problem.split(":")[0] + "." for each in model.posteriors for problem in each.diagnostics.problems()]
    batch = training.batch
    is_run = torch.arange(batch.values.shape[1]) < batch.lengths[:, None]
    missing = float(batch.values[is_run][:, 1:].isnan().float().mean())
    problems = doubts + [f"{missing:.0%} of its values are missing."] * (missing > _MANY_MISSING)
    notes = [*(f"{fault.kind}: {fault.count}." for fault in training.faults), *doubts]
    return task.outcome("fitted", " ".join(notes), " ".join(problems), model)


def _header_at(path: Path) -> dict[str, Any]:
    """The header of the model that is there, or nothing if there is no sound one."""
    try:
        return read_archive(path, "model")[0]
    except InputError:
        return {}
