"""`solve_inequality_subproblem`: check the input, take out its units, find a start and follow the path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from trustopt._core import DENSE_LIMIT, EPS, Exit, Hessian, Step, Vector, to_dense
from trustopt.steps.constraint_inputs import as_constraints, read_options
from trustopt.steps.inputs import HessianLike, MatrixLike, as_hessian, as_positive, as_vector
from trustopt.steps.linear_inequalities.barrier import follow_path
from trustopt.steps.linear_inequalities.problem import InequalityProblem, row_lengths, scaled
from trustopt.steps.linear_inequalities.region import Region, as_region
from trustopt.steps.linear_inequalities.start import THINNEST_INTERIOR, Start, find_start

LOWER_BARRIERS = (1e-4, 1e-8)
"""The heights of the first barrier, relative to the usual one, in the second and third attempt."""

NO_WORSE = 1e-10
"""A step that raises the model by less than this fraction of its terms is as good as s = 0."""

SMALLEST_GAP = 1e-13
"""Rounding hides a duality gap below this fraction of the model's terms."""

DEPENDENT_ROWS = 1e-10
"""Equations are linearly dependent if a singular value is below this fraction of the largest."""

LEAST_ROOM = 1e-9
"""If the plane cuts the unit ball in a disc with a smaller squared radius, the set is one point."""


@dataclass(frozen=True, repr=False)
class InequalityStep(Step):
    """A `Step` with Hs + g + Aᵀy + λDᵀDs = 0, where λ is `multiplier` and y is `row_multipliers`."""

    row_multipliers: Vector | None = None
    """None if the feasible set has no interior: they are then not unique, or do not exist."""
    error_bound: float = np.inf
    """For a convex model, the best decrease is at most `decrease + error_bound`. Else it is inf."""
    barrier_cuts: int = 0
    """How often τ was cut: Kearsley's major iterations. `iterations` counts all Newton steps."""


def solve_inequality_subproblem(
    H: HessianLike,
    g: ArrayLike,
    radius: float,
    A: MatrixLike | None,
    b: ArrayLike | None,
    D: MatrixLike | None = None,
    **options: Any,
) -> InequalityStep:
    """Minimize m(s) = gᵀs + ½sᵀHs subject to As ≤ b and ‖Ds‖ ≤ radius, by Kearsley's log barrier.

    Parameters
    ----------
    H
        Symmetric: an array, a sparse array, a `LinearOperator` or a function v → Hv. If it is indefinite,
        the step is a KKT point, and no worse than a feasible s = 0.
    A, b
        A is dense or sparse, with one row for each entry of b, or none. s = 0 need not be feasible.
    D
        Square and invertible, dense or sparse. None is the identity.
    **options
        `tol`, the relative error allowed in the decrease (1e-8), and `maxiter`, the Newton steps allowed
        once a feasible point is found (500).

    Returns
    -------
    InequalityStep
        A feasible `Step`, with `row_multipliers` and an `error_bound`. If its `exit` is "limit", it is only
        the best so far.

    Raises
    ------
    ValueError
        If no step meets all the constraints.
    """
    g, radius = as_vector(g), as_positive(radius)
    n, (tol, maxiter) = len(g), read_options(options, 500)
    given, (A, b) = as_hessian(H, n), as_constraints(A, b, n, "b")
    region, widths = as_region(D, n)
    before, units = given.products, radius * widths

    # In x = s/units the radius is 1. Dividing m by radius² leaves H, and so λ, free of it.
    if given.explicit:
        hessian = Hessian.of(scaled(given.matrix(), widths, widths))
    else:
        hessian = Hessian(n, lambda v: widths * (given @ (widths * v)))
    step = _solve(
        InequalityProblem(hessian, widths * g / radius, scaled(A, None, widths), b / radius, region),
        tol,
        maxiter,
    )
    return replace(
        step,
        s=units * step.s,
        decrease=step.decrease * radius * radius,
        norm=step.norm * radius,
        products=hessian.products if given.explicit else given.products - before,
        row_multipliers=None if step.row_multipliers is None else step.row_multipliers * radius,
        error_bound=step.error_bound * radius * radius,
    )


def _solve(whole: InequalityProblem, tol: float, maxiter: int) -> InequalityStep:
    """Scale the rows to unit length, find a start, and solve from there."""
    lengths = row_lengths(whole.A)
    if (whole.b[lengths == 0] < 0).any():
        raise ValueError("The feasible set is empty: a row of A is zero, and its entry of b is negative.")
    kept = lengths > 0
    if whole.region.D is None:
        kept &= whole.b < lengths  # the others are beyond the ball's reach
    p = replace(whole, A=scaled(whole.A[kept], 1 / lengths[kept]), b=whole.b[kept] / lengths[kept])
    start = find_start(p)
    if start is None:
        raise ValueError(
            "The feasible set is empty: no s with ‖Ds‖ ≤ radius has As ≤ b. Raise b or the radius."
        )
    step = (
        _from_inside(p, start.x, tol, maxiter)
        if start.equations is None
        else _on_plane(p, start, tol, maxiter)
    )
    if step.row_multipliers is not None:
        y = np.zeros(len(kept))
        y[kept] = step.row_multipliers / lengths[kept]
        step = replace(step, row_multipliers=y)
    if step.decrease < 0 and (whole.b >= 0).all():
        step = replace(step, s=np.zeros_like(step.s), decrease=0.0, norm=0.0)
    iterations = step.iterations + start.iterations
    factorizations = step.factorizations + start.factorizations
    return replace(step, iterations=iterations, factorizations=factorizations)


def _from_inside(p: InequalityProblem, start: Vector, tol: float, maxiter: int) -> InequalityStep:
    """Follow the path from a strictly feasible start.

    A high barrier can push x over a ridge of an indefinite model. So if the end is worse than 0, try again
    with a lower barrier.
    """
    step = _descend(p, start, 1.0, tol, maxiter)
    for barrier_scale in LOWER_BARRIERS:
        if step.decrease >= -NO_WORSE * p.size(step.s) or step.exit is Exit.LIMIT or (p.b < 0).any():
            break
        again = _descend(p, barrier_scale * start, barrier_scale, tol, maxiter - step.iterations)
        step = replace(
            again,
            iterations=step.iterations + again.iterations,
            factorizations=step.factorizations + again.factorizations,
            barrier_cuts=step.barrier_cuts + again.barrier_cuts,
        )
    return step


def _descend(
    p: InequalityProblem, start: Vector, barrier_scale: float, tol: float, maxiter: int
) -> InequalityStep:
    """Follow the path until the gap is within the tolerance, and make the step."""

    def accuracy(x: Vector, value: float) -> float:
        return max(tol * abs(value), SMALLEST_GAP * p.size(x))

    best, lower_bound = None, -np.inf
    for count, point in enumerate(follow_path(p, start, accuracy, barrier_scale)):
        lower_bound = max(lower_bound, point.value - point.gap)
        finished = point.settled or point.gap <= accuracy(point.x, point.value)
        if best is None or finished or point.value < best.value:
            best = point
        if finished or count == maxiter:
            break
    assert best is not None
    length, y = p.region.norm(best.x), best.row_multipliers
    on_a_face = (y * p.length(best.x) ** 2 > (p.b - p.A @ best.x) * p.size(best.x)).any()
    exit = Exit.BOUNDARY if best.multiplier or on_a_face else Exit.INTERIOR
    bound = np.inf if p.nonconvex else max(0.0, best.value - lower_bound)
    return InequalityStep(
        best.x,
        -best.value,
        length,
        exit if finished else Exit.LIMIT,
        best.multiplier,
        count,
        0,
        point.factorizations,
        y,
        bound,
        point.barrier_cuts,
    )


def _on_plane(p: InequalityProblem, start: Start, tol: float, maxiter: int) -> InequalityStep:
    """The feasible set lies in a plane, x = base + room·Zz. Solve for z, whose region is the unit ball."""
    n, equations = len(p.g), np.asarray(start.equations)
    if n > DENSE_LIMIT:
        raise ValueError(
            f"The feasible set has no interior, since {equations.sum()} rows of As ≤ b act as equations. "
            f"Above {DENSE_LIMIT} variables that is not supported: eliminate them, or loosen b."
        )
    inverse = p.region.inverse(n)
    normals = to_dense(p.A[equations]) @ inverse
    base = inverse @ linalg.lstsq(normals, p.b[equations], cond=DEPENDENT_ROWS)[0]
    Z, room = inverse @ linalg.null_space(normals, rcond=DEPENDENT_ROWS), 1 - p.region.norm(base) ** 2
    if room < LEAST_ROOM or not Z.size:
        x = base / max(1.0, p.region.norm(base))
        bound = 2 * p.size(x) * np.sqrt(max(room, 0.0)) if Z.size else 0.0
        return InequalityStep(x, -p.value(x), p.region.norm(x), Exit.BOUNDARY, error_bound=bound)
    Z *= np.sqrt(room)
    A, b = p.A[~equations] @ Z, p.b[~equations] - p.A[~equations] @ base
    across = linalg.norm(A, axis=1) > 1e3 * EPS * linalg.norm(Z, axis=0).max()
    H = Hessian(Z.shape[1], lambda z: Z.T @ (p.H @ (Z @ z)))
    step = _solve(
        InequalityProblem(H, Z.T @ (p.g + p.H @ base), A[across], b[across], Region()), tol, maxiter
    )
    x, exit = base + Z @ step.s, Exit.LIMIT if step.exit is Exit.LIMIT else Exit.BOUNDARY
    multiplier = step.multiplier and step.multiplier / room
    return replace(
        step,
        s=x,
        decrease=-p.value(x),
        norm=p.region.norm(x),
        exit=exit,
        multiplier=multiplier,
        row_multipliers=None,
        error_bound=step.error_bound + 10 * THINNEST_INTERIOR * p.region.dual_norm(p.g + p.H @ x),
    )
