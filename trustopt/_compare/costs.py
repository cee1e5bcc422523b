"""The costs by which runs are compared: a field of a row, or any function of one."""

import math
from collections.abc import Callable
from dataclasses import fields
from numbers import Real
from typing import TypeAlias

from trustopt._compare.rows import Row
from trustopt._core.names import unknown_name

Cost: TypeAlias = str | Callable[[Row], float | None]

COSTS = {
    "seconds": "time",
    "cpu_seconds": "CPU time",
    "nfev": "evaluations",
    "njev": "gradients",
    "nhev": "Hessian products",
    "nit": "iterations",
}
"""The fields that can be a cost, and their names in a table or a picture."""
LEAST_SECONDS = 1e-6
"""A shorter time counts as this long, so that a ratio of times exists."""


def cost_name(cost: Cost) -> str:
    """The words for a cost. A function is called by its own name, and a lambda is just "cost"."""
    if callable(cost):
        name = getattr(cost, "__name__", "<lambda>")
        return "cost" if name == "<lambda>" else name.replace("_", " ").strip()
    if not isinstance(cost, str) or cost not in COSTS:
        raise ValueError(f"{unknown_name('cost', cost, COSTS)} From Python, a function of a row serves too.")
    return COSTS[cost]


def is_time(cost: Cost) -> bool:
    return cost in ("seconds", "cpu_seconds")


def measure(row: Row | None, cost: Cost) -> float | None:
    """What a solved run cost. None for any other run, and for one that did not report that figure."""
    name = cost_name(cost)
    if row is None or not row.solved:
        return None
    try:
        value = cost(row) if callable(cost) else getattr(row, cost)
    except TypeError as error:
        if missing := [f.name for f in fields(row) if f.name in COSTS and getattr(row, f.name) is None]:
            error.add_note(
                f"{row.method!r} did not report its {' or '.join(missing)} on {row.problem!r}. "
                "Let the cost function return None for such a row."
            )
        raise
    if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise ValueError(
            f"A cost must be a finite number, 0 or more, but the {name} of {row.method!r} on "
            f"{row.problem!r} is {value!r}."
        )
    return None if value is None else float(value)


def cost_of(row: Row | None, cost: Cost) -> float | None:
    """As `measure`, but never 0, so that ratios exist: a cost of 0 counts as 1, or as a microsecond."""
    value = measure(row, cost)
    if value is None:
        return None
    return max(value, LEAST_SECONDS) if is_time(cost) else value or 1.0
