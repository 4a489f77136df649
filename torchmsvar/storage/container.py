"""The container behind models, posteriors and checkpoints: safetensors, a JSON header and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import PathLike, write_atomically
from torchmsvar.storage.migrations import FORMAT

_KEY = "torchmsvar"
_OPENERS = {"model": "`torchmsvar.load`", "posterior": "`torchmsvar.Posterior.load`"}


def digest(tensors: Mapping[str, Tensor], header: Any = None) -> str:
    """SHA-256 of a header and of each tensor's name, type, shape and bytes."""
    total = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        total.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        if tensor.numel():
            total.update(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return total.hexdigest()


def write_archive(path: PathLike, kind: str, header: dict[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Write a header and tensors atomically, as a file of some `kind`, such as "model"."""
    stored = {name: t.detach().to("cpu", copy=True).contiguous() for name, t in tensors.items()}
    header = json.loads(json.dumps({**header, "kind": kind, "format": FORMAT}))
    metadata = json.dumps({**header, "checksum": digest(stored, header)}, sort_keys=True)
    write_atomically(path, safetensors.torch.save(stored, {_KEY: metadata}))


def read_archive(path: PathLike, kind: str, *, header_only: bool = False) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Read what `write_archive` stored, refusing a foreign, damaged or newer file. `header_only` skips the checksum."""
    remedy = "Restore it from a copy, or fit again."
    if not Path(path).is_file():
        raise InputError(f"There is no {kind} file {path}. Check the path.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = json.loads((file.metadata() or {}).get(_KEY, "{}"))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys() if not header_only}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, ValueError) as error:
        raise InputError(f"{path} is cut short, damaged or not a torchmsvar {kind}. {remedy}") from error
    found = header.get("kind") if isinstance(header, dict) else None
    if found != kind:
        opener = _OPENERS.get(str(found))
        remedy = f"It is a {found}, which {opener} opens." if opener else f"Give a {kind} that torchmsvar wrote."
        raise InputError(f"{path} is not a torchmsvar {kind}. {remedy}")
    if isinstance(header.get("format"), int) and header["format"] > FORMAT:
        raise InputError(
            f"{path} has format {header['format']}, newer than this release reads ({FORMAT}). Upgrade torchmsvar."
        )
    if not header_only and header.pop("checksum", None) != digest(tensors, header):
        raise InputError(f"{path} was altered or damaged: its checksum does not match. {remedy}")
    return header, tensors


def section(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors named `prefix.*`, without the prefix."""
    return {name.removeprefix(f"{prefix}."): t for name, t in tensors.items() if name.startswith(f"{prefix}.")}
