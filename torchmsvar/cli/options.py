"""The options that several commands share."""

import sys
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import torchmsvar
from torchmsvar.cli.messages import say
from torchmsvar.cli.outputs import FileKind, check_output
from torchmsvar.core.errors import InputError
from torchmsvar.core.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from torchmsvar.io.writing import AnyTable

DataPath = Annotated[Path, Parameter(help="Files or folders of records.")]
ModelPath = Annotated[Path, Parameter(help="A model file that `fit` wrote.")]
ModelsPath = Annotated[Path, Parameter(help="A model file, or the folder that `fit --all-routes` wrote.")]
Predictions = Annotated[
    tuple[Path, ...],
    Parameter(help="The agency's archived TripUpdates, as messages or a table, to score beside ours. May be repeated."),
]
Gtfs = Annotated[
    Path | None, Parameter(help="A GTFS zip or folder, for routes, names and times. DATA may then be positions.")
]
Json = Annotated[bool, Parameter(help="Print the result as JSON.")]
Seed = Annotated[int, Parameter(help="The same seed gives the same result.")]
Device = Annotated[str, Parameter(help="cpu, cuda, cuda:N, mps, or auto for CUDA where there is one.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read records."""

    config: str | None = None
    """A preset's name (default, paper, sunt, msar-s, bgmm-j, bgmm-s) or a TOML file."""
    route: str | None = None
    """The route to use, where the records hold several."""
    direction: str | None = None
    """The direction to use, likewise."""
    timezone: str | None = None
    """The agency's time zone, such as America/Bahia."""
    date_order: Literal["day-first", "month-first"] | None = None
    """How to read a date such as 03/04/2025."""
    set: tuple[str, ...] = ()
    """Any other setting, as in --set data.max_load=120. May be repeated."""

    def settings(self, **sampler: int | None) -> "torchmsvar.Config":
        """Return the settings of the preset or file, with the other options laid over them."""
        config = torchmsvar.Config.load(self.config or "default", sampler=sampler)
        return torchmsvar.Config.load(config, **self._changes())

    def with_capacity(self, capacity: float | None) -> "Reading":
        """Return these options with --capacity, which is short for --set data.capacity."""
        return self if capacity is None else replace(self, set=(*self.set, f"data.capacity={capacity}"))

    def model(self, path: Path, device: str) -> "torchmsvar.RouteModel":
        """Load a model, which will read records by its own settings unless these options say otherwise."""
        if not path.is_file():
            raise InputError(f"There is no model file {path}. Check the path.")
        changes = self.model_changes()

        return torchmsvar.load(path, device=device, **changes)

    def models(self, path: Path, device: str) -> "torchmsvar.RouteModel | torchmsvar.Network":
        """Load a model file as `model` does, or a folder of them as a network."""
        if not path.is_dir():
            return self.model(path, device)
        changes = self.model_changes()

        return torchmsvar.Network(path, device=device, **changes)

    def model_changes(self) -> dict[str, dict[str, Any]]:
        """Return what these options change in a stored model's settings, by table."""
        settings, changes = self.settings(), self._changes()
        return changes | ({"data": settings.data.model_dump(exclude_defaults=True)} if self.config else {})

    def _changes(self) -> dict[str, dict[str, Any]]:
        names = ("route", "direction", "timezone", "date_order")
        changes: dict[str, Any] = {"data": {name: getattr(self, name) for name in names}}
        for assignment in self.set:
            name, equals, text = assignment.partition("=")
            if not equals or "." not in name:
                raise InputError(f"--set {assignment}: write it as TABLE.SETTING=VALUE, such as data.max_load=120.")
            *tables, setting = name.strip().split(".", 2)
            target = changes
            for table in tables:
                target[table] = target[table] if isinstance(target.get(table), dict) else {}
                target = target[table]
            try:
                target[setting] = tomllib.loads(f"value = {text}")["value"]
            except tomllib.TOMLDecodeError:
                target[setting] = text
        return changes


READING = Reading()


def given(data: tuple[Path, ...], gtfs: Path | None = None, needed: bool = True) -> Any:
    """Check that the files named on the command line exist, and return the records, which may be `needed`."""
    if needed and not data:
        raise InputError("No records were given. Name one or more files or folders, as in the example in --help.")
    if absent := [path for path in (*data, gtfs) if path and not path.exists()]:
        raise InputError(f"Cannot read {absent[0]}: No such file or directory. Check the path.")
    return list(data) or None


def check_moments(**moments: str | None) -> None:
    """Refuse, before any work, a time or date that cannot be read."""
    from torchmsvar.io.clock import read_moment

    for name, moment in moments.items():
        if moment is not None:
            read_moment(moment, name)


def check_table_output(out: Path | None, kind: FileKind, *inputs: Path | str | None) -> None:
    """Check a table's output as `check_output` does, and that the file's name tells its format."""
    if out:
        from torchmsvar.io.writing import format_of

        check_output(out, kind, *inputs)
        format_of(out)


def write_table(table: "AnyTable", out: Path) -> None:
    """Write a table in the format that the file's name asks for."""
    from torchmsvar.io.writing import encode_parts, format_of, parts_of

    rows = 0

    def counted_parts() -> Iterator["pd.DataFrame"]:
        nonlocal rows
        for part in parts_of(table):
            rows += len(part)
            yield part

    write_atomically(out, encode_parts(counted_parts(), format_of(out)))
    say(f"Wrote {rows:,} rows to {out}.")


def deliver_table(table: "AnyTable", out: Path | None, json: bool) -> None:
    """Write a table of records to a file, or else print it as CSV or JSON."""
    from torchmsvar.io.writing import encode_parts, parts_of

    if out:
        write_table(table, out)
    if json or not out:
        sys.stdout.buffer.writelines(encode_parts(parts_of(table), "json" if json else "csv"))
