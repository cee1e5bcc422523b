"""Measures how strongly f responds to each variable. Every result scales with the variables' units."""

import numpy as np

from trustopt._core import Hessian, Vector
from trustopt._linalg.pricing import has_cheap_entries

PROBES = 3
"""The random vectors for one estimate of the lengths of H's rows."""
MOST_SWEEPS, BALANCED = 8, 1e3
"""Rescaling ends once the longest row is within this factor of the shortest."""
MEDIAN_SAMPLE = 2000
"""The median of this many values is within a few hundredths, in rank, of the median of all."""
SHRUNK = 1e3
"""A variable's size is reconsidered once its value is this many times smaller."""

NEGLIGIBLE_DECREASE = 1e-24
"""Below this fraction of the run's decrease in f, x has about 12 digits, and its sizes shrink no further."""

_POSITIVE_AND_FINITE = np.array([np.finfo(float).smallest_subnormal, np.inf])


def sorted_sample(values: Vector) -> Vector:
    """At most `MEDIAN_SAMPLE` of the values, evenly spaced among them, and then sorted."""
    stride = (1 + values.size // MEDIAN_SAMPLE) | 1  # An odd stride sees both entries of pairs.
    sample = values[::stride].copy()
    sample.sort()  # `partition` is twenty times slower where most values are equal, as at most starts.
    return sample


def over_median(values: Vector) -> Vector:
    """Each value over the median; 1 for those that are 0 or not finite, which say nothing."""
    return np.where((values > 0) & (values < np.inf), values / (positive_median(values) or 1.0), 1.0)


def positive_median(values: Vector) -> float:
    """The median of the positive, finite values, or 0 if there are none. Of many values, a sample serves."""
    if values.size >= MEDIAN_SAMPLE:
        values = values[values > 0]
    ordered = sorted_sample(values)
    first, end = ordered.searchsorted(_POSITIVE_AND_FINITE).tolist()
    return ordered.item((first + end - 1) // 2) if end > first else 0.0


def curvatures(H: Hessian, size: Vector, probes: int = PROBES) -> Vector:
    """|Hᵢᵢ| where that is cheap. Otherwise an estimate, from a few products with random vectors.

    The estimate rescales the variables until H's rows have like lengths, as in Ruiz's equilibration.
    """
    if has_cheap_entries(H):
        H.assemble()
    if (diagonal := H.diagonal()) is not None:
        return np.abs(diagonal)
    rng = np.random.default_rng(0)
    for _ in range(MOST_SWEEPS):
        rows = np.zeros(H.n)
        for _ in range(probes):
            z = rng.uniform(-0.5, 0.5, H.n)
            rows += (size * (H @ (size * (z + np.copysign(0.75, z))))) ** 2
        rows = np.sqrt(rows / probes)
        estimate = rows / size**2
        excess = over_median(rows)
        if excess.max() <= BALANCED * excess.min():
            break
        size = size / np.sqrt(excess)
    return estimate


class Response:
    """How f responds to each variable alone: a move of t changes it by about slope·t + curvature·t²."""

    def __init__(self, g: Vector, curvature: Vector) -> None:
        self.slope, self.curvature = np.abs(g), curvature

    def changes(self, moves: Vector) -> Vector:
        """The change in f that each of these moves makes by itself."""
        return (self.slope + self.curvature * moves) * moves

    def reach(self, change: float) -> Vector:
        """The moves that change f by this much; 0 for a variable to which f does not respond."""
        half = self.slope / (2 * change or np.inf)
        moves = 1 / (half + np.sqrt(half * half + self.curvature / (change or np.inf)))
        moves[~(moves < np.inf)] = 0.0
        return moves

    def reduced_sizes(self, size: Vector, x: Vector, total_decrease: float) -> Vector:
        """The sizes, cut back for a variable that has shrunk by many orders of magnitude and still matters.

        A variable that tends to 0 ceases to matter in the end, beside the run's total decrease in f.
        """
        x = np.abs(x)
        if not np.count_nonzero(x < 1 / SHRUNK * size):
            return size
        typical_change = max(float(self.changes(x).max()), positive_median(self.changes(size)))
        reach = self.reach(max(typical_change, NEGLIGIBLE_DECREASE * total_decrease))
        return np.where(reach > 0, np.minimum(size, np.maximum(x, SHRUNK * reach)), size)
