"""What the figures share: colours that colour-blind readers can tell apart, and axes of stops and clock times."""

import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from torchmsvar.core.errors import InputError
from torchmsvar.core.files import write_atomically
from torchmsvar.trips.line import Line

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, YELLOW = "#CC79A7", "#56B4E9", "#F0E442"
GREY, BLACK = "#8c8c8c", "#000000"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, BLACK)
SEQUENTIAL, DIVERGING = "Blues", "RdBu_r"
# Viridis without its palest yellow, which a thin line on white would lose.
LOAD_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.88, 0, 256))).with_extremes(bad="#bbbbbb")
WIDTH = 11.0


def panels(rows: int, columns: int, height: float, width: float = WIDTH, **options: Any) -> tuple[Figure, np.ndarray]:
    """Create a figure and its grid of axes."""
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=9)
    return figure, axes


def literal(text: str, most: int = 22) -> str:
    """Return a user's text, shortened, in a form that matplotlib will not read as mathematics."""
    shown = "".join(character if character.isprintable() else " " for character in text)
    return (shown if len(shown) <= most else f"{shown[: most - 1]}…").replace("$", r"\$")


def load_label(line: Line) -> str:
    """Return an axis label for loads, which vehicle positions may give as a percentage."""
    return f"Load ({literal(line.load_unit)})"


def clock_text(hours: float) -> str:
    """Format hours since midnight as HH:MM."""
    minutes = round(hours * 60)
    return f"{minutes // 60 % 24:02d}:{minutes % 60:02d}"


def clock_axis(axis: Axis, span_hours: float, most: int = 12) -> None:
    """Label hours since midnight as clock times."""
    step = next((minutes for minutes in (5, 10, 15, 30, 60, 120, 180) if span_hours * 60 / minutes <= most), 240)
    axis.set_major_locator(MultipleLocator(step / 60))
    axis.set_major_formatter(FuncFormatter(lambda hours, _: clock_text(hours)))


def stop_axis(axes: Axes, stops: Sequence[str]) -> None:
    """Label the vertical axis with positions and stop ids, leaving some out on a long route."""
    shown = range(0, len(stops), math.ceil(len(stops) / 28))
    axes.set_yticks(np.add(shown, 1), [f"{literal(stops[stop])}  {stop + 1:>2}" for stop in shown], fontsize=8)
    axes.set(ylabel="Stop and position", ylim=(0.5, len(stops) + 0.5))


def whole_numbers(axis: Axis, most: int = 10) -> None:
    """Put ticks at whole numbers only."""
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1))


def bands(axes: Axes, x: np.ndarray, values: Float[np.ndarray, "sample x"], colour: str = BLUE) -> None:
    """Draw the median, and the central 50 and 90 % of some values, at each x."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A column may be empty.
        q05, q25, q50, q75, q95 = np.nanquantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    axes.bar(x, q95 - q05, 0.75, bottom=q05, color=colour, alpha=0.25, label="90 %")
    axes.bar(x, q75 - q25, 0.75, bottom=q25, color=colour, alpha=0.55, label="50 %")
    axes.hlines(q50, x - 0.375, x + 0.375, color=colour, linewidth=1.6, label="median")
    axes.use_sticky_edges = False
    whole_numbers(axes.xaxis)


def value_matrix(
    axes: Axes, matrix: Float[np.ndarray, "dim dim"], line: Line, values: Sequence[int], limit: float
) -> Any:
    """Draw a heat map over pairs of a run's values, with the headway first, then the link times, then the loads."""
    is_load = np.isin(values, range(len(line.value_names))[line.loads])
    order = is_load.argsort(kind="stable")
    blocks = [name for name, is_kind in (("times", ~is_load), ("loads", is_load)) if is_kind.sum() > 1]
    image = axes.imshow(matrix[np.ix_(order, order)], cmap=DIVERGING, vmin=-limit, vmax=limit, interpolation="nearest")
    links = len(line.stops) - 1
    shown = sorted({1, *range(0, links + 1, 5 * math.ceil(links / 15))} - {0})
    count = len(blocks)
    ticks = [block * links + link for block in range(count) for link in shown if link < links - 1 or block == count - 1]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, [str((tick - 1) % links + 1) for tick in ticks], fontsize=8)
        axis.set_label_text(f"Link: {', then '.join(blocks)}", fontsize=9)
    if count > 1:
        axes.axhline(links + 0.5, color=BLACK, linewidth=0.5)
        axes.axvline(links + 0.5, color=BLACK, linewidth=0.5)
    return image


def render(figure: Figure, kind: str = "png") -> bytes:
    """Return the bytes of a figure's image file."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # An id in another script shows as boxes.
        figure.savefig(buffer := io.BytesIO(), format=kind, dpi=110)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the file's name asks for."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"The format of {path} is not clear. End its name with .png, .svg or .pdf.")
    write_atomically(path, render(figure, path.suffix.lower()[1:]))
