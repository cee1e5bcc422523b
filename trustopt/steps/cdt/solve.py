"""`solve_cdt`: check the input, take out its units, and run a method."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from trustopt._core import DENSE_LIMIT, Hessian, Vector, to_dense
from trustopt._core.names import unknown_name
from trustopt._linalg.space import iteration_limit
from trustopt.steps.cdt.dense import CDTStep, DenseMethod, solve_dense
from trustopt.steps.cdt.dual_newton import dual_newton
from trustopt.steps.cdt.duality_gap import eliminate_then_search
from trustopt.steps.cdt.elimination import elimination
from trustopt.steps.cdt.ellipsoid import Ellipsoid, ellipsoid_of
from trustopt.steps.cdt.large import solve_large
from trustopt.steps.cdt.truncated_cg import interior_point, truncated_cg
from trustopt.steps.constraint_inputs import as_constraints, read_options
from trustopt.steps.inputs import HessianLike, MatrixLike, as_hessian, as_positive, as_vector

DENSE_METHODS: dict[str, DenseMethod] = {
    "auto": eliminate_then_search,
    "dual-newton": dual_newton,
    "elimination": elimination,
}
LARGEST_DENSE = 400
"""Above this n, a problem whose A has a rank below n/4 is solved from products with H."""


def solve_cdt(
    H: HessianLike,
    g: ArrayLike,
    radius: float,
    A: MatrixLike | None,
    c: ArrayLike | None,
    xi: float,
    method: str | None = "auto",
    **options: Any,
) -> CDTStep:
    """Minimize m(s) = gᵀs + ½sᵀHs subject to ‖s‖ ≤ radius and ‖As + c‖ ≤ xi: the CDT subproblem.

    Parameters
    ----------
    H
        Symmetric: an array, a sparse array, a `LinearOperator` or a function v → Hv.
    A, c, xi
        A is dense or sparse, with one row for each entry of c. xi may be 0.
    method
        "auto" takes any H, and searches locally where there is a duality gap. "dual-newton" and
        "elimination" are sure to succeed only for a positive definite H. "truncated-cg" is approximate.
    **options
        `tol`, the relative error allowed in the decrease (1e-8), and `maxiter`.

    Returns
    -------
    CDTStep
        A feasible `Step`, with λ as `multiplier`, μ as `residual_multiplier`, and an `error_bound`. Its
        `exit` is "hard-case" for a duality gap, and "limit" or "breakdown" if it is only the best so far.

    Raises
    ------
    ValueError
        If no step meets both constraints.
    """
    name = "auto" if method is None else str(method).lower()
    if name not in (methods := [*DENSE_METHODS, "truncated-cg"]):
        raise unknown_name("method", method, methods)
    g, radius = as_vector(g), as_positive(radius)
    n = len(g)
    tol, maxiter = read_options(options, 200 if name in DENSE_METHODS else iteration_limit(None, n))
    given, (A, c) = as_hessian(H, n), as_constraints(A, c, n, "c")
    if not (isinstance(xi, Real) and 0 <= float(xi) < np.inf):
        raise ValueError(f"xi must be a finite number, at least 0, but is {xi!r}.")

    # In x = s/radius the model is radius²·(x·g/radius + ½xᵀHx), and A's largest entry becomes 1.
    largest = float(np.abs(A.data if sparse.issparse(A) else A).max(initial=0)) or 1.0
    unit, before = largest * radius, given.products
    g, A, c, xi = g / radius, A / largest, c / unit, float(xi) / unit
    if name == "truncated-cg":
        step = truncated_cg(given, g, A, c, xi, interior_point(A, c, xi, unit), tol, maxiter)
    else:
        if len(c) * n > DENSE_LIMIT**2:
            raise MemoryError(f'A is too large for "{name}", which takes its SVD. Use method="truncated-cg".')
        step = _by_duality(
            given, g, ellipsoid_of(to_dense(A), c, xi, unit), DENSE_METHODS[name], tol, maxiter
        )
    mu = step.residual_multiplier
    return replace(
        step,
        s=radius * step.s,
        decrease=step.decrease * radius * radius,
        norm=radius * step.norm,
        products=given.products - before,
        residual_multiplier=mu and mu / largest / largest,
        error_bound=step.error_bound * radius * radius,
    )


def _by_duality(
    H: Hessian, g: Vector, e: Ellipsoid, method: DenseMethod, tol: float, maxiter: int
) -> CDTStep:
    if H.n > max(LARGEST_DENSE, 4 * len(e.sigma)):
        return solve_large(H, g, e, method, tol, maxiter)
    if not H.explicit:  # assembly would hide an asymmetry, which the check on H's first products can see
        for probe in np.random.default_rng(0).normal(size=(2, H.n)):
            H @ probe
    V = np.vstack([e.axes, linalg.qr(e.axes.T)[0].T[len(e.sigma) :]])
    step = solve_dense(V @ (H.matrix() @ V.T), V @ g, e, method, tol, maxiter)
    return replace(step, s=step.s @ V)
