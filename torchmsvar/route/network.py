"""A folder of models, one for each route and direction."""

import hashlib
import logging
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from torchmsvar.archive import read_archive
from torchmsvar.devices import own_defaults
from torchmsvar.errors import InputError, StoppedError, TorchmsvarError
from torchmsvar.files import check_writable, make_folder
from torchmsvar.route.config import Config
from torchmsvar.route.fit import Training
from torchmsvar.route.reading import zone_at
from torchmsvar.sampler.jobs.checkpoint import remove_checkpoints
from torchmsvar.sampler.jobs.fit import Execution
from torchmsvar.sampler.jobs.ranks import World
from torchmsvar.transit.faults import Faults
from torchmsvar.transit.records.lines import line_name, split_lines
from torchmsvar.transit.tables import clock
from torchmsvar.transit.tables import columns as col
from torchmsvar.transit.tables.cells import id_key
from torchmsvar.transit.tables.dates import to_seconds

log = logging.getLogger("torchmsvar")


def model_path(folder: Path, route: str | None, direction: str | None) -> Path:
    """Where a route's model goes. The hash keeps apart ids that differ only in case or punctuation."""
    keys = [id_key(name or "") for name in (route, direction)]
    readable = "-".join(re.sub(r"[^A-Za-z0-9]", "_", key)[:40] for key in keys)
    return folder / f"route-{readable}-{hashlib.sha256(repr(keys).encode()).hexdigest()[:8]}.safetensors"


@own_defaults()
def fit_network(visits: pd.DataFrame, config: Config, folder: Path, how: Execution) -> pd.DataFrame:
    """Fit each route that has no model in `folder` yet. The ranks share out the routes, not the chains."""
    check_writable(make_folder(folder) / "model")
    lines = sorted(split_lines(visits).items(), key=lambda item: -len(item[1]))
    mine, results = lines[how.world.rank :: how.world.size], []
    for number, ((route, direction), rows) in enumerate(mine, 1):
        name, path, start = (
            f"Route {line_name(route, direction)}",
            model_path(folder, route, direction),
            time.monotonic(),
        )
        outcome = _fit_one(visits.iloc[rows], config, path, how._replace(world=World()), name)
        log.info("[%d/%d] %s: %s. %s", number, len(mine), name, outcome["status"], outcome["note"])
        keys = {col.ROUTE: route, col.DIRECTION: direction}
        results.append(keys | outcome | {"seconds": round(time.monotonic() - start, 1)})
    return pd.DataFrame([result for rank in how.world.gather(results) for result in rank])


def routes_in_service(visits: pd.DataFrame, at: pd.Timestamp, minutes: float) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Each route and direction that has a visit in the minutes up to `at`, with its rows."""
    age = clock.moment_seconds(clock.in_zone(at, zone_at(visits, at))) - to_seconds(visits[col.TIME])
    for line, rows in split_lines(visits).items():
        if ((age[rows] >= 0) & (age[rows] <= 60 * minutes)).any():
            yield line, visits.iloc[rows]


def _fit_one(visits: pd.DataFrame, config: Config, path: Path, how: Execution, name: str) -> dict[str, str]:
    if _is_done(path):
        return {"status": "skipped", "file": path.name, "note": "Its model is already there."}
    checkpoint, faults = path.with_suffix(".checkpoint"), Faults()
    try:
        training = Training(visits, config, faults, name)
        model = training.fit(how._replace(checkpoint=checkpoint, resume=how.resume and checkpoint.exists()))
        model.save(path)
    except StoppedError:
        raise
    except Exception as error:  # One route must not end a job of hundreds.
        reason = str(error) if isinstance(error, TorchmsvarError) else f"{type(error).__name__}: {error}"
        return {"status": "failed", "file": "", "note": reason}
    remove_checkpoints(checkpoint)
    notes = [f"{fault.kind}: {fault.count}." for fault in faults]
    notes += [problem.split(":")[0] + "." for each in model.posteriors for problem in each.diagnostics.problems()]
    return {"status": "fitted", "file": path.name, "note": " ".join(notes)}


def _is_done(path: Path) -> bool:
    try:
        return bool(read_archive(path, "model"))
    except InputError:
        return False
