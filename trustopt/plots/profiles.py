"""Performance profiles and data profiles."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np

from trustopt._compare.comparison import Comparison
from trustopt._compare.costs import LEAST_SECONDS, Cost, cost_name, cost_of, is_time
from trustopt._compare.rows import Row
from trustopt._core import Matrix
from trustopt.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOLVED = "method (problems solved)"


def performance_profile(
    comparison: Comparison | str | os.PathLike[str], cost: Cost = "seconds", *, ax: Axes | None = None
) -> Axes:
    """Dolan and Moré's profile: the share of problems that each method solves within τ times the least cost.

    `comparison` is a `Comparison` or the path of its CSV file, and `cost` is "seconds", "cpu_seconds",
    "nfev", "njev", "nhev", "nit" or a function of a row. At τ = 1 a curve shows how often the method is the
    cheapest, and at the right how often it succeeds. Returns the Axes.
    """
    methods, problems = _complete(comparison)
    costs = np.array([[_cost(row, cost) for row in runs] for runs in problems])
    least = costs.min(axis=1, keepdims=True)
    ratios = costs / np.where(least < np.inf, least, 1)
    ax = _curves(style.axes(ax), methods, ratios, start=1.0)
    title = f"Performance profile: {cost_name(cost)} on {_count(problems)}"
    return style.finish(
        ax,
        f"τ: {cost_name(cost)}, as a multiple of the best method's",
        "problems solved within τ",
        title,
        _SOLVED,
    )


def data_profile(
    comparison: Comparison | str | os.PathLike[str],
    cost: Cost = "nfev",
    *,
    tolerance: float | None = None,
    per_variable: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Moré and Wild's profile: the share of problems that each method solves within a budget.

    Without a `tolerance`, solved is the comparison's own verdict. With one, a run counts from the moment that
    f − f_L ≤ tolerance·(f₀ − f_L), where f_L is the least f of any run on the problem; `cost` is then
    "nfev" or "seconds". `per_variable` measures the budget in units of n + 1. Returns the Axes.
    """
    methods, problems = _complete(comparison)
    title = f"Data profile on {_count(problems)}"
    if tolerance is None:
        costs = np.array([[_cost(row, cost) for row in runs] for runs in problems])
    else:
        if not 0 < tolerance < 1:
            raise ValueError(
                f"tolerance is a share of the possible decrease, between 0 and 1, not {tolerance!r}."
            )
        costs = np.array([_costs_to_reach(runs, history_cost(cost), tolerance) for runs in problems])
        title += f", to {tolerance:g} of the first gap in f"
    if per_variable:
        costs = costs / np.array([[runs[0].n + 1] for runs in problems])
    ax = _curves(style.axes(ax), methods, costs, start=0.8 * costs.min() if np.isfinite(costs).any() else 1.0)
    unit = " / (n + 1)" * per_variable + " in seconds" * is_time(cost)
    return style.finish(
        ax, f"budget: {cost_name(cost)}{unit}", "problems solved within the budget", title, _SOLVED
    )


def as_comparison(given: object) -> Comparison:
    if isinstance(given, str | os.PathLike):
        return Comparison.read(given)
    if not isinstance(given, Comparison):
        raise TypeError(f"This needs what compare returned, or the path of its CSV file, not {given!r:.60}.")
    return given


def history_cost(cost: Cost) -> str:
    if not isinstance(cost, str) or cost not in ("nfev", "seconds"):
        raise ValueError(f'A run\'s history holds "nfev" and "seconds", so cost cannot be {cost!r}.')
    return cost


def _complete(given: object) -> tuple[list[str], list[list[Row]]]:
    """The problems on which every method has run: a run that is missing is not a failure."""
    comparison = as_comparison(given)
    methods = comparison.methods
    problems = [
        [runs[m] for m in methods] for runs in comparison.by_problem().values() if len(runs) == len(methods)
    ]
    if not problems:
        raise ValueError("There is no problem on which every method has run, so there is no profile to draw.")
    return methods, problems


def _count(problems: list[list[Row]]) -> str:
    return f"{len(problems)} problem{'s' * (len(problems) > 1)}"


def _cost(row: Row, cost: Cost) -> float:
    value = cost_of(row, cost)
    if value is None and row.solved:
        name = cost if isinstance(cost, str) else cost_name(cost)
        raise ValueError(f"{row.method!r} did not report its {name} on {row.problem!r}. Choose another cost.")
    return value or np.inf


def _costs_to_reach(runs: list[Row], cost: str, tolerance: float) -> list[float]:
    values = [milestone.f for row in runs for milestone in row.history]
    target = min(values) + tolerance * (max(values) - min(values)) if values else 0.0
    least = 1 if cost == "nfev" else LEAST_SECONDS
    return [
        next((max(getattr(m, cost), least) for m in row.history if m.f <= target), np.inf) for row in runs
    ]


def _curves(ax: Axes, methods: list[str], costs: Matrix, start: float) -> Axes:
    """For each column, the share of its entries that are at most x."""
    from matplotlib import ticker

    largest = costs[np.isfinite(costs)].max(initial=2 * start)
    end = largest * (largest / start) ** 0.06
    for index, (method, column) in enumerate(zip(methods, costs.T)):
        solved = np.sort(column[np.isfinite(column)])
        x = np.unique([start, *solved, end])
        share = np.searchsorted(solved, x, side="right") / len(column)
        label = style.literal(f"{method} ({len(solved)})")
        ax.step(x, share, where="post", label=label, **style.line(index))
    ax.set(xscale="log", xlim=(start, end), ylim=(-0.01, 1.02))
    decades = np.log10(end / start)
    subs = (1, 1.25, 1.5, 2, 3, 4, 6) if decades < 0.8 else (1, 2, 5) if decades < 3 else (1,)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=subs))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return ax
