"""Fitting every route, on every core."""

import hashlib
import logging
import re
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from torchmsvar.archive import read_archive
from torchmsvar.devices import own_defaults
from torchmsvar.errors import InputError, StoppedError, TorchmsvarError
from torchmsvar.files import check_writable, make_folder
from torchmsvar.network.workers import Workers
from torchmsvar.route.config import Config
from torchmsvar.route.fit import Training, resumed_config
from torchmsvar.sampler.jobs.checkpoint import remove_checkpoints
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.lines import line_name, split_lines
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key

log = logging.getLogger("torchmsvar")

_MANY_MISSING = 0.3


def model_path(folder: Path, route: str | None, direction: str | None) -> Path:
    """Where a route's model goes. The hash keeps apart ids that differ only in case or punctuation."""
    keys = [id_key(name or "") for name in (route, direction)]
    readable = "-".join(re.sub(r"[^A-Za-z0-9]", "_", key)[:40] for key in keys)
    return folder / f"route-{readable}-{hashlib.sha256(repr(keys).encode()).hexdigest()[:8]}.safetensors"


def fit_network(visits: pd.DataFrame, config: Config, folder: Path, how: Execution) -> pd.DataFrame:
    """Fit each route that has no model in `folder` yet. The ranks share out the routes, not the chains."""
    check_writable(make_folder(folder) / "model")
    lines = sorted(split_lines(visits).items(), key=lambda item: -len(item[1]))[how.world.rank :: how.world.size]
    alone, results = how._replace(world=World()), []
    tasks = [_Task(visits.iloc[rows], config, model_path(folder, *line), alone, line) for line, rows in lines]
    # Many small fits use a CPU far better one to a core than each on all cores.
    workers = min(len(tasks), torch.get_num_threads()) if how.device.type == "cpu" else 1
    for result in _in_processes(tasks, workers) if workers > 1 else map(_fit_one, tasks):
        results.append(result)
        name = line_name(result[col.ROUTE], result[col.DIRECTION])
        log.info("[%d/%d] Route %s: %s in %.0f s.", len(results), len(tasks), name, result["status"], result["seconds"])
    table = pd.DataFrame([result for rank in how.world.gather(results) for result in rank])
    return table.sort_values([col.ROUTE, col.DIRECTION], ignore_index=True)


class _Task(NamedTuple):
    visits: pd.DataFrame
    config: Config
    path: Path
    how: Execution
    line: tuple[str | None, str | None]


def _in_processes(tasks: list[_Task], count: int) -> Iterator[dict[str, Any]]:
    workers = Workers(_fit_one)
    try:
        yield from workers.as_completed(tasks, count)
    except KeyboardInterrupt:
        raise StoppedError("Stopped. The finished models are kept; add --resume to go on.", signal.SIGINT) from None
    finally:
        workers.close()


@own_defaults()
def _fit_one(task: _Task) -> dict[str, Any]:
    visits, config, path, how, line = task
    began, checkpoint, faults = time.monotonic(), path.with_suffix(".checkpoint"), Faults()

    def outcome(status: str, note: str, problem: str = "") -> dict[str, Any]:
        keys, seconds = {col.ROUTE: line[0], col.DIRECTION: line[1]}, round(time.monotonic() - began, 1)
        return keys | {
            "status": status,
            "file": path.name * (status != "failed"),
            "note": note,
            "problem": problem,
            "seconds": seconds,
        }

    if _is_done(path):
        return outcome("skipped", "Its model is already there.")
    try:
        how = how._replace(checkpoint=checkpoint, resume=how.resume and checkpoint.exists())
        training = Training(
            visits, resumed_config(config, checkpoint if how.resume else None), faults, f"Route {line_name(*line)}"
        )
        model = training.fit(how)
        model.save(path)
    except StoppedError:
        raise
    except Exception as error:  # One route must not end a job of hundreds.
        reason = str(error) if isinstance(error, TorchmsvarError) else f"{type(error).__name__}: {error}"
        return outcome("failed", reason, reason.removeprefix(f"Route {line_name(*line)} ").split(". ")[0])
    remove_checkpoints(checkpoint)
    doubts = [problem.split(":")[0] + "." for each in model.posteriors for problem in each.diagnostics.problems()]
    missing = float(
        training.batch.values[..., 1:]
        .isnan()
        .float()
        .mean(-1)[torch.arange(training.batch.values.shape[1]) < training.batch.lengths[:, None]]
        .mean()
    )
    problems = doubts + [f"{missing:.0%} of its values are missing."] * (missing > _MANY_MISSING)
    return outcome(
        "fitted", " ".join([*(f"{fault.kind}: {fault.count}." for fault in faults), *doubts]), " ".join(problems)
    )


def _is_done(path: Path) -> bool:
    try:
        return bool(read_archive(path, "model"))
    except InputError:
        return False
