"""Finding, reading and checking settings files."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pydantic

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import PathLike

_HERE = Path(__file__).parents[1]
# A wheel carries the presets inside the package; a checkout has them beside it.
_FOLDER = _HERE / "configs" if (_HERE / "configs").is_dir() else _HERE.parent / "configs"


class Settings(pydantic.BaseModel):
    """An immutable group of settings that refuses unknown names."""

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        protected_namespaces=(),  # Older pydantic warns of any field that starts with "model_".
    )

    @classmethod
    def checked(cls, values: Mapping[str, Any], source: str) -> Self:
        """Build the settings, or raise an `InputError` that says which one in `source` is wrong."""
        try:
            return cls.model_validate(cls.implied(values))
        except pydantic.ValidationError as error:
            raise InputError(f"{source}: {cls._explain(error.errors()[0])}") from None

    @classmethod
    def implied(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The given settings, and any others that they imply. A subclass adds its own rules."""
        values = dict(given)
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Settings) and isinstance(given.get(name), Mapping):
                values[name] = field.default.implied(given[name])
        return values

    def replace(self, **changes: Any) -> Self:
        """A copy with the given settings changed. None leaves a setting as it is."""
        given = {name: value for name, value in changes.items() if value is not None}
        return self.checked(_merge(self.model_dump(), self.implied(given)), "Settings")

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        group: Any = cls
        path = [str(part) for part in problem["loc"]]
        depth = 1
        for part in path[:-1]:
            inner = group.model_fields[part].annotation
            if not (isinstance(inner, type) and issubclass(inner, Settings)):
                break
            group, depth = inner, depth + 1
        name = ".".join(path[:depth])
        if problem["type"] != "extra_forbidden":
            reason = problem["msg"].removeprefix("Value error, ")
            if isinstance(problem["input"], Mapping) and problem["type"] == "value_error":
                return f"{reason}."
            return f"the setting '{name}' cannot be {problem['input']!r}. {reason}."
        names = [name for name, field in group.model_fields.items() if not field.exclude]
        near = difflib.get_close_matches(path[-1], names, n=1)
        hint = f"Did you mean '{near[0]}'?" if near else f"Use one of: {', '.join(names)}."
        return f"unknown setting '{name}'. {hint}"


def read_preset(config: PathLike, _ancestors: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The tables of a preset or a TOML file, merged over those of the file that it `extends`."""
    if not isinstance(config, str | os.PathLike):
        raise InputError(f"config must be a preset's name, a TOML file or a Config, not a {type(config).__name__}.")
    names = sorted(path.stem for path in _FOLDER.glob("*.toml"))
    beside = _ancestors[-1].parent if _ancestors else Path()
    path = _FOLDER / f"{config}.toml" if config in names else beside / config
    if not path.is_file():
        raise InputError(f"'{config}' is neither a settings file nor a preset. The presets are {', '.join(names)}.")
    if path.resolve() in _ancestors:
        raise InputError(f"{path} extends itself. Remove its `extends` line.")
    try:
        raw = path.read_bytes()
        tables = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as TOML: {error}. Mend it, and save it as UTF-8.") from error
    parent = tables.pop("extends", None)
    return tables if parent is None else _merge(read_preset(str(parent), (*_ancestors, path.resolve())), tables)


def _merge(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(base.get(name), dict)
        merged[name] = _merge(base[name], value) if both_tables else value
    return merged
