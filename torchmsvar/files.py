"""Writing files so that a crash or a full disk leaves the old one whole."""

import glob
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from torchmsvar.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise now if `write_atomically` could not create `path` later."""
    target = Path(path)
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
    if target.is_char_device() or target.is_fifo():
        with target.open("wb") as device:  # Renaming over /dev/null or a pipe would destroy it.
            device.writelines(parts)
        return
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        for left_by_a_crash in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
            left_by_a_crash.unlink(missing_ok=True)
        with partial.open("wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        if os.path.exists(partial):
            partial.unlink()


def _cannot_write(target: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {target}: {error.strerror}. Choose a folder that exists, is writable and has room."
    )
