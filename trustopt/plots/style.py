"""The look that all pictures share. It is set on each Axes, and never in matplotlib's global settings."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from trustopt._core.names import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Look: TypeAlias = dict[str, Any]
"""Keywords for one of matplotlib's drawing functions."""

# Okabe and Ito's palette for colour-blind readers, less the yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 1.5)), (0, (8, 1.5)))
MARKERS = "os^DvP<X>"
GREY = "#BBBBBB"
SIZE = (7.6, 4.2)
LETTERS_PER_INCH = 13
"""About how many letters of a title or a label fit in an inch."""


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The Axes that was given, or a new one."""
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def save(draw: Callable[[Axes], object], path: str | os.PathLike[str]) -> None:
    """Draw into a file, with no window."""
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=SIZE, layout="constrained")
    draw(figure.add_subplot())
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def line(index: int) -> Look:
    """Lines differ in their dashes too, so colour is never the only clue. The first lies on top."""
    colour, dashes = COLOURS[index % len(COLOURS)], DASHES[index % len(DASHES)]
    return {
        "color": colour,
        "linestyle": dashes,
        "linewidth": 1.8 if index else 2.4,
        "zorder": 3 - index / 100,
    }


def literal(label: str) -> str:
    """A user's label, which matplotlib must neither typeset as a formula nor hide for its underscore."""
    return ("\u200b" if label.startswith("_") else "") + label.replace("$", r"\$")


def makes_room(ax: Axes) -> bool:
    """Whether the figure has a layout engine, which makes room for whatever lies beside the Axes."""
    return ax.figure.figure.get_layout_engine() is not None


def finish(ax: Axes, xlabel: str, ylabel: str, title: str, legend: str = "", grid: bool = True) -> Axes:
    """Add the labels, and the legend: beside the data if the figure makes room for it, and else inside."""
    look: Look = {"handlelength": 3, "alignment": "left", "fontsize": 9, "title_fontsize": 9}
    if makes_room(ax):
        look |= {"frameon": False, "loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    else:
        look |= {"loc": "best", "fontsize": 8, "title_fontsize": 8, "framealpha": 0.85, "edgecolor": "none"}
        width = int(LETTERS_PER_INCH * ax.get_window_extent().width / ax.figure.dpi)
        title, xlabel = (textwrap.fill(text, max(width, 10)) for text in (title, xlabel))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(literal(title), loc="left", fontsize="medium")
    if grid:
        ax.grid(color="#E6E6E6", linewidth=0.8)
        ax.set_axisbelow(True)
    ax.legend(title=legend or None, **look)
    return ax
