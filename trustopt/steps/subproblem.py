"""`solve_subproblem`: any step solver on one trust-region subproblem."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from trustopt._core import SMALL, Exit, Quadratic, Step, StepSolver
from trustopt._core.names import unknown_name
from trustopt._linalg.eigen import bounded_below
from trustopt._linalg.factorization import Factorizer, gershgorin_shift
from trustopt._linalg.lanczos import Lanczos
from trustopt._linalg.metrics import InverseMetric
from trustopt._linalg.pricing import factoring, krylov_work
from trustopt._linalg.space import Space
from trustopt.steps.certified import CertifiedGLTR
from trustopt.steps.exact import Exact
from trustopt.steps.gltr import GLTR
from trustopt.steps.inputs import (
    HessianLike,
    as_hessian,
    as_positive,
    as_preconditioner,
    as_tolerance,
    as_vector,
)
from trustopt.steps.registry import ALIASES, STEPS

TYPICAL_FACTORIZATIONS = 2
"""The factorizations that an exact solve is expected to take."""
FEWEST_GLTR_ITERATIONS = 40
"""GLTR seldom converges in fewer, so it is tried only if this many cost less than an exact solve."""


def solve_subproblem(
    H: HessianLike,
    g: ArrayLike,
    radius: float,
    method: str | StepSolver | None = "auto",
    metric: object = None,
    **options: Any,
) -> Step:
    """Minimize m(s) = gᵀs + ½sᵀHs subject to √(sᵀMs) ≤ radius.

    Parameters
    ----------
    H
        Symmetric, and perhaps indefinite: an array, a sparse array, a `LinearOperator` or a function v → Hv.
    method
        "auto", "exact" and "bordered" find the global solution. "cauchy", "dogleg", "double-dogleg",
        "subspace-2d", "steihaug", "modified-cg", "gltr", "cg-pc", "fixed-mu-pc" and "projection" gain at
        least as much as the Cauchy point. A step solver object is used as it is.
    metric
        M: None for the identity, a positive definite array or sparse array, a function or `LinearOperator`
        r → M⁻¹r, or one of "diagonal", "band", "incomplete-cholesky" and "modified-cholesky".
    **options
        `tol`, the relative error allowed in the decrease (1e-8); `maxiter`; `policy` for "gltr"; `mu` for
        "fixed-mu-pc"; `alpha` for "projection".

    Returns
    -------
    Step
        `s`, its `decrease` −m(s), `norm`, `multiplier` and `exit`, and the counts of `iterations`,
        `products` and `factorizations`.
    """
    g, radius = as_vector(g), as_positive(radius)
    tol = as_tolerance(options.pop("tol", None))
    solver = _solver(method, tol, options)
    hessian = as_hessian(H, len(g))
    before = hessian.products
    model = Quadratic(
        g, hessian, as_preconditioner(metric, len(g), "metric")(hessian), tol, factorizer=Factorizer()
    )
    step = _automatic(model, radius, options.get("maxiter")) if solver is None else solver(model)(radius)
    products = hessian.products - before  # a named metric may have spent some
    return step if step.products == products else replace(step, products=products)


def _solver(method: str | StepSolver | None, tol: float, options: dict[str, Any]) -> StepSolver | None:
    """The solver with its options; None for "auto"."""
    if callable(method) and not isinstance(method, type):
        if options:
            raise ValueError(
                f"A step solver object holds its own settings, so it cannot take {sorted(options)}."
            )
        return method
    name = "auto" if method is None else str(method).lower()
    name = ALIASES.get(name, name)
    if name != "auto" and name not in STEPS:
        raise unknown_name("method", method, ["auto", *STEPS])
    settings = [field.name for field in fields(STEPS.get(name, CertifiedGLTR))]
    for option in options:
        if option not in ("maxiter", *settings):
            raise unknown_name(f"option for {name!r}:", option, sorted({"tol", "maxiter", *settings}))
    CertifiedGLTR(options.get("maxiter"))  # checks it, also for the methods that end in one iteration
    given = {"tol": tol, **options}
    return STEPS[name](**{key: given[key] for key in settings if key in given}) if name in STEPS else None


def _automatic(model: Quadratic, radius: float, maxiter: int | None) -> Step:
    """Products first, for as long as they cost less than factorizations would; then factorizations."""
    H, exact = model.H, Exact(model.rtol, maxiter)
    if H.n <= SMALL:
        return exact(model)(radius)
    if not H.explicit or isinstance(model.metric, InverseMetric):
        return CertifiedGLTR(maxiter)(model)(radius)
    affordable = _affordable_iterations(model)
    if affordable >= FEWEST_GLTR_ITERATIONS and maxiter is None:
        step = GLTR(maxiter=affordable)(model)(radius)
        solved = step.exit is not Exit.LIMIT
        if (
            solved
            and step.multiplier is not None
            and _is_semidefinite(model, step.multiplier, 2 * affordable)
        ):
            return step
        model = replace(model, last=step)
    return exact(model)(radius)


def _is_semidefinite(model: Quadratic, shift: float, maxiter: int) -> bool:
    """Whether H + shift·M can be shown semidefinite with no factorization: then a stationary s is global."""
    space = Space(model.H, model.metric)
    if not space.offset and shift >= gershgorin_shift(model.H.matrix(), model.metric.apply(np.ones(space.n))):
        return True
    return bounded_below(Lanczos(space, space.random_dual()), -shift, maxiter)


def _affordable_iterations(model: Quadratic) -> int:
    """GLTR's iterations that, with as many again for their certificate, cost as much as an exact solve."""
    H, prices = model.H, factoring(model.H, Factorizer.of(model))
    exact = TYPICAL_FACTORIZATIONS * (prices.factor + 2 * prices.solve)
    return min(10 * H.n, int(exact / (2 * krylov_work(H))))
