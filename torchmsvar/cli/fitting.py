"""The `fit` command."""

import textwrap
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchmsvar
from torchmsvar.cli import outputs
from torchmsvar.cli.messages import progress, say, show, show_json
from torchmsvar.cli.options import READING, DataPath, Device, Gtfs, Json, Reading, Seed, check_moments, given
from torchmsvar.core.errors import InputError

if TYPE_CHECKING:
    from torchmsvar.forecast.config import Config
    from torchmsvar.sampler.jobs.fit import Execution


def fit(
    *data: DataPath,
    out: Path,
    until: str | None = None,
    gtfs: Gtfs = None,
    reading: Reading = READING,
    states: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: Seed = 0,
    device: Device = "auto",
    resume: bool = False,
    start: Path | None = None,
    all_routes: bool = False,
    keep_checkpoint: bool = False,
    json: Json = False,
) -> None:
    """Fit a route and write its model.

    With --gtfs and no DATA, the model is from the timetable alone.

    Example: torchmsvar fit stop_visits.csv --until 2025-03-14 --out route.safetensors

    Args:
        out: The model file to write, or with --all-routes a folder. Checkpoints go to OUT.checkpoint.
        until: The last service date to use.
        states: The number of regimes. The default preset chooses it.
        chains: The number of chains.
        warmup: Sweeps before the first draw. Without this or --draws, the default stops once it has converged.
        draws: Sweeps after the warm-up.
        resume: Go on from a checkpoint that has fewer --draws, or is an earlier release's. The same fit always does.
        start: An earlier model of the route to start from, for a shorter warm-up.
        all_routes: Fit every route and direction, but those in OUT from these records and settings. auto is the CPU.
        keep_checkpoint: Keep it once the fit ends, so that --resume with more --draws can go on from there.
    """
    began, paths = time.monotonic(), given(data, gtfs, needed=gtfs is None)
    config = reading.settings(states=states, chains=chains, warmup=warmup, draws=draws)
    check_moments(until=until)
    # --start is not protected as an input: it is meant for bringing a model up to date in its own file.
    outputs.check_output(None if all_routes else out, outputs.MODEL, *data, gtfs, reading.config)
    if all_routes and (start or keep_checkpoint):
        flag = "--start" if start else "--keep-checkpoint"
        raise InputError(f"{flag} is for one route. Drop it, or drop --all-routes.")
    from torchmsvar.devices import for_many_fits
    from torchmsvar.models.training import CHECKPOINT_PREFIX
    from torchmsvar.sampler.jobs.checkpoint import remove_checkpoints
    from torchmsvar.sampler.jobs.fit import Execution
    from torchmsvar.sampler.jobs.ranks import launched_world

    with launched_world(for_many_fits(device) if all_routes else device) as (world, chosen):
        if all_routes:
            _fit_all(paths, gtfs, config, until, out, Execution(seed, chosen, resume=resume, world=world), json)
            return
        checkpoint = out.with_name(f"{out.name}.checkpoint")
        with progress() as callback:
            model = torchmsvar.fit(
                paths,
                config,
                until=until,
                warmup=warmup,
                seed=seed,
                device=chosen,
                start=torchmsvar.load(start) if start else None,
                callback=callback,
                checkpoint=checkpoint,
                resume=resume,
                distributed=world.size > 1,
                gtfs=gtfs,
            )
        world.share(lambda: model.save(out))
        if world.rank:
            return
    if model.posteriors and not keep_checkpoint:  # A fit with no VAR has not checked whose checkpoint it is.
        remove_checkpoints(checkpoint, CHECKPOINT_PREFIX)
    say(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB) after {time.monotonic() - began:.0f} s.")
    if json:
        diagnostics = [asdict(posterior.diagnostics) for posterior in model.posteriors]
        faults = [asdict(fault) for fault in model.faults]
        show_json(
            {"model": str(out), "stops": model.stops, "days": model.days, "diagnostics": diagnostics, "faults": faults}
        )
    else:
        show(model.summary())


def _fit_all(
    paths: Any, gtfs: Path | None, config: "Config", until: str | None, folder: Path, how: "Execution", json: bool
) -> None:
    from torchmsvar.core.faults import Faults
    from torchmsvar.gtfs.patterns import route_in_words
    from torchmsvar.io.writing import as_text, records
    from torchmsvar.models.fit_network import fit_network
    from torchmsvar.models.reading import read_history, with_zone

    began, faults = time.monotonic(), Faults()
    timetable = None if gtfs is None else torchmsvar.read_gtfs(gtfs)
    history = read_history(paths, config, timetable, faults, until)
    faults.warn()
    if paths and not history:
        raise InputError("The records have no stop visits to use. Check the files, and --until if you gave it.")
    results = fit_network(history, with_zone(config, timetable), folder, how)
    if how.world.rank:
        return
    if json:
        show_json(records(results))
    else:
        counts = ", ".join(f"{count} {status}" for status, count in results["status"].value_counts().items())
        if len(doubtful := results[results["problem"] != ""]):
            show(f"Routes that need a look\n{as_text(doubtful[['route_id', 'direction_id', 'status', 'problem']])}\n")
        if len(fitted := results[results["status"] == "fitted"]):
            names = fitted[["route_id", "direction_id"]].fillna("").apply(lambda key: route_in_words(*key), axis=1)
            for method, routes in names.groupby(fitted["times_by"]):
                text = f"Times are by {method} on {len(routes)}: {'; '.join(routes)}."
                show(textwrap.fill(text, 120, subsequent_indent="  "))
        show(f"{len(results)} routes in {time.monotonic() - began:.0f} s: {counts}.")
    if (results["status"] == "failed").all():
        raise InputError("No route could be fitted. The reason for each is above.")
