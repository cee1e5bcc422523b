"""How runs converge."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import OptimizeResult

from trustopt._compare.comparison import Comparison
from trustopt._compare.costs import COSTS
from trustopt._compare.rows import Row
from trustopt._core import EPS
from trustopt._core.names import unknown_name
from trustopt._result.result import Result
from trustopt.plots import style
from trustopt.plots.profiles import as_comparison, history_cost

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUANTITIES = {"gnorm": "gradient norm", "f": "f", "radius": "radius", "step_norm": "step length"}


def convergence(
    comparison: Comparison | str | os.PathLike[str],
    problem: str | None = None,
    cost: str = "nfev",
    *,
    n: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How far above the least known f each method is, against "nfev" or "seconds", on one problem.

    `comparison` is a `Comparison` or the path of its CSV file. `problem` and `n` may be left out where
    only one fits. Returns the Axes.
    """
    rows = _runs_on(as_comparison(comparison), problem, n)
    cost, ax = history_cost(cost), style.axes(ax)
    values = [milestone.f for row in rows for milestone in row.history]
    if not values:
        raise ValueError(f"No run on {rows[0].problem!r} has a history.")
    least = min(values + [row.f_best for row in rows if row.f_best is not None])
    # A logarithmic axis has no 0, so the runs that reach the least f end on a floor.
    floor = max(EPS * abs(least), min((f - least for f in values if f > least), default=1.0) / 10)
    longest = [getattr(row.history[-1], cost) for row in rows if row.history]
    spread_out = max(longest) > 30 * min(longest)
    for index, row in enumerate(rows):
        history = row.history[1:] if spread_out else row.history
        x, gaps = [getattr(m, cost) for m in history], [max(m.f - least, floor) for m in history]
        label = style.literal(row.method if row.solved else f"{row.method} ({row.status})")
        end: style.Look = {"marker": "o" if row.solved else "X", "markevery": [len(x) - 1]} if x else {}
        ax.step(x, gaps, where="post", label=label, **end, **style.line(index))
    ax.set(yscale="log", xscale="log" if spread_out else "linear")
    xlabel = COSTS[cost] + " in seconds" * (cost == "seconds")
    return style.finish(ax, xlabel, "f so far − least f known", f"{rows[0].problem}, n = {rows[0].n}")


def history(
    results: Result | Mapping[str, Result], quantity: str = "gnorm", *, ax: Axes | None = None
) -> Axes:
    """Draw "gnorm", "f", "radius" or "step_norm" by iteration, with a hollow marker at each rejected step.

    `results` is a result of `minimize` or `least_squares`, or a dict from labels to such. Returns the Axes.
    """
    if quantity not in QUANTITIES:
        raise unknown_name("quantity", quantity, QUANTITIES)
    if isinstance(results, OptimizeResult) or not isinstance(results, Mapping):
        results = {str(getattr(results, "method", "result")).partition(":")[0]: results}
    if not (results and all(hasattr(result, "history") for result in results.values())):
        raise TypeError(
            "This needs a result of one of trustopt's own methods, or a dict from labels to such."
        )
    ax, positive, any_rejected = style.axes(ax), True, False
    hollow: style.Look = {
        "linestyle": "",
        "marker": "o",
        "markersize": 5,
        "markerfacecolor": "white",
        "zorder": 4,
    }
    for index, (label, result) in enumerate(results.items()):
        nit, values = (np.array([row[name] for row in result.history]) for name in ("nit", quantity))
        rejected = np.array([not row["accepted"] for row in result.history], dtype=bool)
        look: style.Look = style.line(index) | ({"marker": "."} if len(nit) == 1 else {})
        ax.plot(nit, values, label=style.literal(str(label)), **look)
        ax.plot(nit[rejected], values[rejected], color=look["color"], **hollow)
        positive &= bool((values >= 0).all() and (values > 0).any())
        any_rejected |= bool(rejected.any())
    if any_rejected:
        ax.plot([], [], color="black", label="step rejected", **hollow)
    ax.set_yscale("log" if positive else "linear")
    ax.locator_params(axis="x", integer=True)
    return style.finish(ax, "iteration", QUANTITIES[quantity], "")


def _runs_on(comparison: Comparison, problem: str | None, n: int | None) -> list[Row]:
    groups = comparison.by_problem()
    names = list(dict.fromkeys(name for name, _ in groups))
    if problem is not None and problem not in names:
        raise unknown_name("problem", problem, names)
    fitting = [key for key in groups if problem in (None, key[0]) and n in (None, key[1])]
    if len(fitting) != 1:
        choices = [f"{name} (n={size})" for name, size in groups if problem in (None, name)]
        raise ValueError(
            f"Choose one problem and n from: {', '.join(choices[:10])}{', ...' * (len(choices) > 10)}."
        )
    runs = groups[fitting[0]]
    return [runs[method] for method in comparison.methods if method in runs]
