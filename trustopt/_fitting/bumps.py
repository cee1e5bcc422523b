"""Finds the largest bump or dip in data or residuals, which shows where a narrow peak belongs."""

import math
from typing import NamedTuple

import numpy as np

from trustopt._core import Vector

SIGNIFICANT = 4.0
"""A bump counts if its sum is this many times what noise would give."""
MEDIAN_STEP = 0.95
"""The median of |a − b|, for two independent normal variables with a deviation of 1."""


class Bump(NamedTuple):
    place: float
    width: float
    """Half of its extent along x."""
    height: float
    """Its mean, which is negative for a dip."""
    significance: float
    """Its sum, over what the scatter of its own points would give. That of a lone outlier is small."""


def largest_bump(x: Vector, r: Vector) -> Bump | None:
    """The stretch of 1, 2, 4 or more neighbouring points whose mean stands out most. None if none does."""
    order = np.argsort(x)
    x, r = x[order], r[order] - np.median(r)
    if not (x.size > 2 and x[-1] > x[0] and np.isfinite(r).all()):
        return None
    sums, best = np.concatenate(([0.0], np.cumsum(r))), (0.0, 0, 1)
    for count in (2**k for k in range(int(math.log2(x.size)) - 1)):
        strengths = np.abs(sums[count:] - sums[:-count]) / math.sqrt(count)
        best = max(best, (strengths.max(), int(strengths.argmax()), count))
    strength, first, count = best
    steps = np.abs(np.diff(r))
    noise = np.median(steps) / MEDIAN_STEP
    if not strength > SIGNIFICANT * noise:
        return None
    left, right = x[first], x[first + count - 1]
    spacing = (x[-1] - x[0]) / (x.size - 1)
    noise_here = math.sqrt(np.mean(steps[max(first - 1, 0) : first + count] ** 2) / 2)
    significance = strength / (max(noise, noise_here) or math.inf)
    return Bump(
        (left + right) / 2, (right - left + spacing) / 2, r[first : first + count].mean(), significance
    )
