"""Writing files so that a crash or a full disk leaves the old one whole."""

import glob
import os
import re
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil

from torchmsvar.core.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise now if `write_atomically` could not create `path` later."""
    target = Path(path)
    if _is_stream(target):
        return
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file to write.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise _cannot_write(target, error) from error


def make_folder(path: PathLike) -> Path:
    """Create a folder, with its parents, unless it exists."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _cannot_write(Path(path), error) from error
    return Path(path)


def write_atomically(path: PathLike, content: bytes | Iterable[bytes]) -> None:
    """Replace `path` by `content`, which may come in parts, in one step."""
    target = Path(path)
    parts = [content] if isinstance(content, bytes) else content
    if _is_stream(target):
        with target.open("wb") as device:  # Renaming over /dev/null or a pipe would destroy it.
            device.writelines(parts)
        return
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        _remove_left_by_crashes(target)
        with partial.open("wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        if os.path.exists(partial):
            partial.unlink()


def _is_stream(target: Path) -> bool:
    return target.is_char_device() or target.is_fifo() or target.as_posix().startswith(("/dev/std", "/dev/fd/"))


def _remove_left_by_crashes(target: Path) -> None:
    """Delete the partial files that `write_atomically` left for `target`, unless their process is still alive."""
    for path in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        writer = path.name.removeprefix(f".{target.name}.").removesuffix(".partial")
        if re.fullmatch(r"[1-9][0-9]{0,6}", writer) and not psutil.pid_exists(int(writer)):
            path.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Flush a folder, so that a power cut cannot undo a renaming. Windows and some network disks do not allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _cannot_write(target: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {target}: {error.strerror}. Choose a folder that exists, is writable and has room."
    )
