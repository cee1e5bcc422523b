"""Minimizes a convex gᵀs + ½sᵀHs in a finite box, by Mehrotra's predictor–corrector interior-point method.

The number of factorizations hardly depends on H's condition number, or on how many bounds are met.

Source: Nocedal and Wright, "Numerical Optimization" (2006), Algorithm 16.4.
"""

import numpy as np

from trustopt._core import EPS, Hessian, Matrix, Vector
from trustopt._core.box import Box
from trustopt._linalg.cholesky import Solve
from trustopt._linalg.factorization import Pencil

TYPICAL_ITERATIONS, MOST_ITERATIONS = 15, 40
RELATIVE_GAP = 1e-9
"""At a duality gap of this fraction of the decrease, the bounds that are met are plain to see."""
FRACTION_TO_BOUNDARY = 0.995
"""A step goes at most this part of the way to a bound, so that the iterates stay inside."""
LARGEST_SHIFT = 20 * EPS
"""As the barrier fades, rounding may cost H its factors. Up to this fraction of its diagonal is added."""
SIGNS = np.array([[1.0], [-1.0]])
"""How the slacks of the lower and of the upper bounds change with s."""


def minimize_in_box(
    matrix: Matrix | Hessian, pencil: Pencil, g: Vector, box: Box, margins: Vector | float = np.inf
) -> tuple[Vector | None, int]:
    """The minimizer, or None if H is found to be indefinite; and the number of factorizations.

    `pencil` holds the matrix. The box must have room for every variable. The method starts as near to 0
    as it can while keeping the `margins` from the bounds.
    """
    margin = np.minimum(margins, (box.upper - box.lower) / 2)
    s = np.clip(0.0, box.lower + margin, box.upper - margin)
    slacks = np.array([s - box.lower, box.upper - s])
    gradient, count = g + matrix @ s, 0
    duals = np.maximum(SIGNS * gradient, 0) + np.mean(np.abs(gradient) * margin) / slacks
    met, diagonal, shift = np.zeros(slacks.shape, bool), np.abs(pencil.diagonals()[0]), 0.0
    for _ in range(MOST_ITERATIONS):
        gap = float(np.vdot(slacks, duals))
        if not gap > RELATIVE_GAP * -(s @ (g + gradient)) / 2:
            break
        count += 1
        barrier = (duals / slacks).sum(axis=0)
        while not (factor := pencil.with_diagonal(barrier + shift * diagonal).factor(1.0)):
            shift = 4 * shift or EPS
            if shift > LARGEST_SHIFT or count < TYPICAL_ITERATIONS / 2:  # That is more than rounding.
                return None, count
            count += 1
        ds, change, length = _newton(factor.solve, gradient, slacks, duals, 0.0)
        predicted = np.vdot(slacks + length * SIGNS * ds, duals + length * change)
        target = (predicted / gap) ** 3 * gap / slacks.size - SIGNS * ds * change
        ds, change, length = _newton(factor.solve, gradient, slacks, duals, target)
        # Tapia's indicator: at a bound that is met the slack vanishes, and at any other the dual does.
        met = SIGNS * ds * duals < change * slacks
        s, slacks, duals = s + length * ds, slacks + length * SIGNS * ds, duals + length * change
        gradient = g + matrix @ s
    s = np.where(met[0] & (slacks[0] < slacks[1]), box.lower, s)
    s = np.where(met[1] & (slacks[1] < slacks[0]), box.upper, s)
    return s if np.isfinite(s).all() else None, count


def _newton(
    solve: Solve, gradient: Vector, slacks: Vector, duals: Vector, target: Vector | float
) -> tuple[Vector, Vector, float]:
    """The changes in s and in the duals towards slacks·duals = target, and how much of them may be taken."""
    pull = target / slacks
    ds = solve(pull[0] - pull[1] - gradient)
    change = pull - duals - duals / slacks * SIGNS * ds
    steepest = max(float((-SIGNS * ds / slacks).max()), float((-change / duals).max()))
    return ds, change, FRACTION_TO_BOUNDARY / max(steepest, FRACTION_TO_BOUNDARY)
