"""Measures of how large each variable is, and how much f responds to it. All of them follow the units."""

import numpy as np

from trustopt._core import Hessian, Vector
from trustopt._linalg.pricing import has_cheap_entries

PROBES = 3
SAMPLE = 2000
"""The median of this many values is within a few hundredths, in rank, of the median of all."""
_POSITIVE_AND_FINITE = np.array([np.finfo(float).smallest_subnormal, np.inf])


def middle(values: Vector) -> float:
    """The median of the positive, finite values, or 0. Of many, a sample serves.

    NumPy's `partition` is twenty times slower than its `sort` where most values are equal, as at most starts.
    """
    if values.size >= SAMPLE:
        values = values[values > 0]
    ordered = values[:: (1 + values.size // SAMPLE) | 1].copy()  # An odd stride sees both entries of pairs.
    ordered.sort()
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
    for _ in range(8):
        rows = np.zeros(H.n)
        for _ in range(probes):
            z = rng.uniform(-0.5, 0.5, H.n)
            rows += (size * (H @ (size * (z + np.copysign(0.75, z))))) ** 2
        rows = np.sqrt(rows / probes)
        estimate = rows / size**2
        excess = np.where((rows > 0) & (rows < np.inf), rows / (middle(rows) or 1.0), 1.0)
        if excess.max() <= 1e3 * excess.min():
            break
        size = size / np.sqrt(excess)
    return estimate


class Response:
    """How f responds to each variable alone: a move of t changes it by about slope·t + curvature·t²."""

    def __init__(self, g: Vector, curvature: Vector) -> None:
        self.slope, self.curvature = np.abs(g), curvature

    def changes(self, moves: Vector) -> Vector:
        return (self.slope + self.curvature * moves) * moves

    def reach(self, change: float) -> Vector:
        """The moves that change f by this much; 0 for a variable to which f does not respond."""
        half = self.slope / (2 * change or np.inf)
        moves = 1 / (half + np.sqrt(half * half + self.curvature / (change or np.inf)))
        moves[~(moves < np.inf)] = 0.0
        return moves

    def outgrown(self, size: Vector, x: Vector, fall: float) -> Vector:
        """The sizes, cut back for a variable that has shrunk by many orders of magnitude and still matters.

        `fall` is how far f has come down. Beside it, a variable that tends to 0 ceases to matter in the end.
        """
        x = np.abs(x)
        if not np.count_nonzero(x < 1e-3 * size):
            return size
        reach = self.reach(max(float(self.changes(x).max()), middle(self.changes(size)), 1e-24 * fall))
        return np.where(reach > 0, np.minimum(size, np.maximum(x, 1e3 * reach)), size)
