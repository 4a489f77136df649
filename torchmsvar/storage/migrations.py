"""Every change since each released file format, so that old models, posteriors and checkpoints keep their meaning.

The service's SQLite store has its own versions, in `service/store/database.py`.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmsvar.core.presets import Settings

log = logging.getLogger("torchmsvar")

FORMAT = 4
AnySettings = TypeVar("AnySettings", bound=Settings)

_ADDED_IN_FORMAT: dict[int, dict[str, bool]] = {
    2: {"data.mend": False, "model.operations": False, "sampler.early_stop": False, "sampler.collapsed": False},
    3: {"model.fine_calendar": False, "model.scheduled_links": False},
}
"""For each setting that a format added: the value that gives the behaviour of the formats before."""
_PRIVATE = ("data.mend", "model.fine_calendar", "model.scheduled_links")
"""Former settings that are always on, unless a checkpoint was begun without them."""


def upgraded_settings(stored: Mapping[str, Any], file_format: int) -> dict[str, Any]:
    """Translate stored settings, whose names are such as "sampler.draws", into today's."""
    added = [values for since, values in _ADDED_IN_FORMAT.items() if since > file_format]
    settings = {name: value for values in added for name, value in values.items()} | dict(stored)
    settings.pop("sampler.ffbs", None)
    if settings.pop("sampler.lag", True) is False:
        settings["sampler.lags"] = 0
    return settings


def upgraded_model_header(header: Mapping[str, Any]) -> dict[str, Any]:
    """Translate a model's header into today's. Its input gets today's repairs, which are no part of what it learnt."""
    flat = {f"{table}.{name}": value for table, values in header["config"].items() for name, value in values.items()}
    config: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in upgraded_settings(flat, header["format"]).items():
        if key not in _PRIVATE:
            table, _, name = key.partition(".")
            config[table][name] = value
    line = {name: value for name, value in header["line"].items() if name != "mend"}
    return {**header, "config": dict(config), "line": line}


def resumed_settings(given: AnySettings, table: str, checkpoint: Mapping[str, Any]) -> AnySettings:
    """Adjust one table of settings to match the release that wrote `checkpoint`, which is a checkpoint's header."""
    file_format = checkpoint["format"]
    job = upgraded_settings(checkpoint["job"], file_format)
    stored = {key.removeprefix(f"{table}."): value for key, value in job.items() if key.startswith(f"{table}.")}
    values, defaults = given.model_dump(), type(given)().model_dump()
    # The checkpoint decides the settings that its release lacked, or that users can no longer give.
    names = {name for name in stored if f"{table}.{name}" in (*_PRIVATE, *upgraded_settings({}, file_format))}
    if file_format == 1:  # Format 1 had other defaults.
        names |= {name for name in stored if name in values and values[name] == defaults[name] is not None}
    if file_format < 4 and "concentration" in stored and values["concentration"] is None:  # It could not be unset.
        names.add("concentration")
    public = given.replace(**{name: stored[name] for name in names if name in values})
    return public.model_copy(update={name: stored[name] for name in names if name not in values})


def shortens_warmup_from_a_start(checkpoint: Mapping[str, Any]) -> bool:
    """Whether the release that wrote a checkpoint's header shortened the warm-up of a fit begun from another model."""
    return checkpoint["format"] > 1


def upgraded_plan(plan: Mapping[str, Tensor], warmup: int) -> dict[str, Tensor]:
    """Translate a checkpoint's plan. Up to format 3 it had a strength, and in format 1 no warm-up of its own."""
    if plan.get("strength", 0):
        log.warning("This checkpoint has an earlier release's prior, which is too narrow. Fit afresh.")
    return {"warmup": torch.tensor(warmup)} | {name: each for name, each in plan.items() if name != "strength"}


def upgraded_switching(switching: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Translate a chain's transition parameters. Before format 3 they had no coefficients."""
    return {"coef": switching["transition"][..., None][..., :0], **switching}


def upgraded_posterior(tensors: Mapping[str, Tensor], prefix: str = "") -> dict[str, Tensor]:
    """Add the tensors that a posterior of an earlier format lacks, with the values that mean "not used".

    Format 4 added the equationwise closed form, what each regime gains and the training data, and has no `_strength`.
    Format 3 added the conjugate closed form, Student-t errors and transition covariates. Format 2 added two traces.
    """
    newer: dict[str, Tensor] = {}
    if (transition := tensors.get(f"{prefix}transition")) is not None:
        empty = ("_packed", "_error_df", "_transition_loc", "_transition_scale")
        empty_before_4 = ("_mean", "_prior_sd", "_known_rows", "_regime_gains", "_training")
        newer |= {name: transition.new_empty(0) for name in empty + empty_before_4}
        newer["_training_period"] = transition.new_empty(0, dtype=torch.long)
        newer["_labels"] = transition.new_empty(0, dtype=torch.uint8)
        newer |= {"_df": transition.new_zeros(()), "_transition_coef": transition.new_empty(*transition.shape, 0)}
    if (moved := tensors.get(f"{prefix}moved")) is not None:
        unknown = torch.full_like(moved, torch.nan)
        newer |= {"log_joint": unknown, "_taken": torch.stack([unknown] * 3, -1)}
        newer["_ending"] = moved.new_zeros((), dtype=torch.uint8)  # It ran the sweeps that it was given.
    kept = {name: each for name, each in tensors.items() if name != f"{prefix}_strength"}
    return kept | {prefix + name: each for name, each in newer.items() if prefix + name not in tensors}
