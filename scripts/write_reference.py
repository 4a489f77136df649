"""Write docs/reference.md from the docstrings of the public interface. A test fails if the page is out of date.

python scripts/write_reference.py
"""

import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import torchmsvar
from torchmsvar.sampler.posterior.diagnostics import Diagnostics

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
HEAD = "# Reference\n\nThe public interface, from its docstrings. `python scripts/write_reference.py` writes this page."
MODULES = (torchmsvar, torchmsvar.distributions, torchmsvar.report)
# Users never build these, so their constructors are left out.
MADE_FOR_USERS = {"Diagnostics", "Forecast", "LiveForecaster", "LiveNetwork", "Posterior", "RouteModel"}
_WIDTH = 100


def prose(docstring: str | None, name: str) -> str:
    """A docstring in Markdown: each of its sections of named entries becomes a list."""
    if not docstring:
        raise SystemExit(f"{name} is public, and has no docstring.")
    docstring = re.sub(r"\n {8}", " ", docstring)
    docstring = re.sub(r"^(Args|Attributes):\n", "", docstring, flags=re.MULTILINE)
    docstring = re.sub(r"^(Returns):\n {4}", r"\1: ", docstring, flags=re.MULTILINE)
    return re.sub(r"^ {4}(\w+):", r"- `\1`:", docstring, flags=re.MULTILINE).replace("\n    ", " ")


def signature(name: str, function: ast.FunctionDef, constants: dict[str, Any]) -> str:
    """A call with its defaults, then the axes of the tensors that it takes and gives."""
    arguments = function.args
    typed = [(each.arg, each.annotation) for each in (*arguments.args, *arguments.kwonlyargs)]
    shapes = [f"# {each}: {axes(kind)}" for each, kind in [*typed, ("returns", function.returns)] if axes(kind)]
    for each in ast.walk(arguments):
        if isinstance(each, ast.arg):
            each.annotation = None
    call = re.sub(r"^(self|cls)(, )?", "", ast.unparse(arguments))
    call = re.sub(r"(?<==)[A-Z_]+\b(?![a-z])", lambda constant: repr(constants[constant[0]]), call)
    return "\n".join(["```text", textwrap.fill(f"{name}({call})", _WIDTH, subsequent_indent="    "), *shapes, "```"])


def axes(annotation: ast.expr | None) -> str:
    """Those that an annotation names, or nothing."""
    found = re.findall(r"\[Tensor, '([^']*)'\]", ast.unparse(annotation)) if annotation else []
    return ", ".join(f"[{', '.join(each.replace('#', '').split())}]" for each in found)


def members(owner: ast.ClassDef, constants: dict[str, Any]) -> Iterator[str]:
    """A class's documented fields, its properties and its methods, in the order of its source."""
    for node, following in pairwise([*owner.body, ast.Pass()]):
        if isinstance(node, ast.AnnAssign) and not (name := ast.unparse(node.target)).startswith("_"):
            text = ast.literal_eval(following.value) if isinstance(following, ast.Expr) else ""
            yield attribute(name, node.annotation, inspect.cleandoc(text))
        elif isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            text = prose(ast.get_docstring(node), f"{owner.name}.{node.name}")
            if any("property" in ast.unparse(each) for each in node.decorator_list):
                yield attribute(node.name, node.returns, text)
            else:
                yield f"\n#### {owner.name}.{node.name}\n\n{signature(node.name, node, constants)}\n\n{text}\n"


def attribute(name: str, annotation: ast.expr | None, text: str) -> str:
    """One line of a list."""
    shape = axes(annotation) and f" `{axes(annotation)}`"
    return f"- `{name}`{shape}{': ' * bool(text)}{' '.join(text.split())}"


def entry(thing: Any) -> str:
    """The section of a function or a class."""
    node = ast.parse(inspect.getsource(thing)).body[0]
    assert isinstance(node, ast.FunctionDef | ast.ClassDef)
    constants = vars(sys.modules[thing.__module__])
    calls = (
        [node] if isinstance(node, ast.FunctionDef) else [n for n in node.body if getattr(n, "name", "") == "__init__"]
    )
    parts = [
        f"### {node.name}",
        *(signature(node.name, each, constants) for each in calls if node.name not in MADE_FOR_USERS),
    ]
    parts.append(prose(ast.get_docstring(node), node.name))
    if isinstance(node, ast.ClassDef):
        parts.append("\n".join(sorted(members(node, constants), key=lambda text: text.startswith("\n"))))
    return "\n\n".join(parts)


def reference() -> str:
    """The whole page."""
    sections = []
    for module in MODULES:
        things = [thing for name in module.__all__ if not inspect.ismodule(thing := getattr(module, name))]
        things += [Diagnostics] * (module is torchmsvar)
        things.sort(key=lambda thing: (inspect.isclass(thing), thing.__name__))
        index = ", ".join(f"[{thing.__name__}](#{thing.__name__.lower()})" for thing in things)
        sections += [f"## {module.__name__}", index, *map(entry, things)]
    return re.sub(r"\n{3,}", "\n\n", "\n\n".join([HEAD, *sections])).strip() + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference())
