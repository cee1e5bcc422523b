"""The look that all pictures share. It is set on each Axes, and never in matplotlib's global settings."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trustopt._core.names import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette for colour-blind readers, less the yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)), (0, (2.5, 1.5)), (0, (8, 1.5)))
MARKERS = "os^DvP<X>"
GREY = "#BBBBBB"
SIZE = (7.6, 4.2)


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


def line(index: int) -> dict[str, Any]:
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


def finish(ax: Axes, xlabel: str, ylabel: str, title: str, legend: str = "", grid: bool = True) -> Axes:
    """Labels, and the legend beside the data, where it covers nothing."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(literal(title), loc="left", fontsize="medium")
    if grid:
        ax.grid(color="#E6E6E6", linewidth=0.8)
        ax.set_axisbelow(True)
    look = {"frameon": False, "handlelength": 3, "alignment": "left", "fontsize": 9, "title_fontsize": 9}
    ax.legend(title=legend or None, loc="upper left", bbox_to_anchor=(1.01, 1), **look)
    return ax
