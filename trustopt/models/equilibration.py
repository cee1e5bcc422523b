"""Finds scales for variables that come in very different units, from a few more gradients.

Source: Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices" (2001), with the
lengths of the rows estimated from products with random vectors.
"""

import numpy as np

from trustopt._core import Vector
from trustopt._core.state import Point
from trustopt._objectives.objective import Objective
from trustopt.models.response import MOST_SWEEPS, PROBES, over_median, positive_median, sorted_sample

UNEVEN_QUARTILES, OUTLIER = 10.0, 1e3
"""A gradient is uneven if the quartiles of its magnitudes differ by the first factor, or the largest is the
second factor above the median. For normal entries the quartiles differ by 3.6."""
BALANCED_ROWS = 30.0
"""The sweeps end once all but a few of the rows' lengths are within this factor of each other."""
STEEPEST = 5.0
"""No variable is scaled up until its slope is more than this many times the median. A curvature may be tiny
only because f is still straight there."""
PROBE_LENGTH = 1e-4
"""Relative to x. Only magnitudes are wanted, so the step may be long enough for single precision."""


def is_uneven(g: Vector) -> bool:
    """Whether the nonzero entries of a gradient differ by more than they would in one common unit."""
    magnitudes = np.abs(g[g != 0])
    if not magnitudes.size:
        return False
    low, median, high = _quantiles(magnitudes, 0.25, 0.5, 0.75)
    return bool(high > UNEVEN_QUARTILES * low or magnitudes.max() > OUTLIER * median)


def equilibrated(point: Point, scales: Vector) -> Vector:
    """Better scales: those in which the rows of f's Hessian have about the same length."""
    rng = np.random.default_rng(0)
    # The slopes show the units too, but one may be small by chance, so they get half the weight.
    scales = scales / np.sqrt(over_median(np.abs(point.g * scales)))
    for _ in range(MOST_SWEEPS):
        length = PROBE_LENGTH * typical_length(point, scales)
        squares = sum(
            (scales * _change_in_gradient(point, length * scales * _random_signs(rng, scales.size))) ** 2
            for _ in range(PROBES)
        )
        excess = over_median(np.sqrt(squares))
        slopes = np.abs(point.g * scales)
        excess = np.maximum(excess, (slopes / (STEEPEST * positive_median(slopes) or np.inf)) ** 2)
        scales = scales / np.sqrt(excess)
        shortest, longest = _quantiles(excess, 0.05, 0.98)
        if longest < BALANCED_ROWS * shortest:
            break
    return scales


def typical_length(point: Point, scales: Vector) -> float:
    """The typical magnitude of x/scales. At x = 0, the move of each variable that would change f by |f|."""
    total_slope = float(np.abs(point.g) @ scales)
    return positive_median(np.abs(point.x) / scales) or abs(point.f) / (total_slope or np.inf) or 1.0


def _change_in_gradient(point: Point, s: Vector) -> Vector:
    """Over the step s, which is turned round in the variables that it would take out of their bounds."""
    objective = Objective.of(point)
    s = np.where(objective.domain.project(point.x + s) == point.x + s, s, -s)
    return objective.try_at(point.x + s).g - point.g


def _random_signs(rng: np.random.Generator, n: int) -> Vector:
    """Random signs whose magnitudes vary a little, so that equal entries of a row cannot cancel exactly."""
    z = rng.uniform(-0.25, 0.25, n)
    return z + np.sign(z) * 0.875


def _quantiles(values: Vector, *levels: float) -> list[float]:
    sample = sorted_sample(values)
    return [sample.item(round(level * (sample.size - 1))) for level in levels]
