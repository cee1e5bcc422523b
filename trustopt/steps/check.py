"""`check_step_solver`: the promises that the outer loop relies on, tried on models that break solvers."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from trustopt._core import (
    EPS,
    EUCLIDEAN,
    Hessian,
    Matrix,
    Metric,
    Quadratic,
    Scaled,
    Step,
    StepSolver,
    Vector,
)
from trustopt._linalg.metrics import MatrixMetric

VARIABLES = 8
"""The size of each model."""
RADII = (1e3, 3.0, 1.0, 0.25, 1e-2, 1e-6)
"""They shrink, as after rejected steps."""
UNITS = ((1.0, 1.0), (1e-8, 1e3), (1e8, 1e-3))
"""The units of f and of x."""
TOLERANCE = 1e-6
"""The relative error allowed in a norm or a decrease."""


def check_step_solver(solver: StepSolver, metrics: bool = False) -> None:
    """Raise `AssertionError`, naming the model and the fault, unless `solver` is fit for the outer loop.

    `solver(model)(radius)` is tried on definite, indefinite, singular, hard-case, g = 0 and badly scaled
    models, in several units and at shrinking radii. Each `Step` must be finite and inside the region, report
    its true `decrease` and `norm`, gain half the Cauchy decrease, and leave the model and earlier steps as
    they were. With `metrics=True` the solver must also honour `model.metric`, as it must to be used with
    `x_scale` or a preconditioner.
    """
    if isinstance(solver, type) or not callable(solver):
        raise TypeError(f"Give a step solver, so that solver(model)(radius) is a Step, and not {solver!r}.")
    rng = np.random.default_rng(0)
    norms = list(_norms(rng))[: None if metrics else 1]
    for (kind, H, g), (norm, metric, M), (f_unit, x_unit) in product(_models(rng), norms, UNITS):
        H, g = H * (f_unit / x_unit**2), g * (f_unit / x_unit)
        model = Quadratic(g.copy(), Hessian.of(H.copy()), metric)
        where = f"the {kind} model, with {norm} norm, f in units of {f_unit:g} and x in units of {x_unit:g}"
        within = None
        earlier: list[tuple[Vector, Vector]] = []
        for radius in (x_unit * radius for radius in RADII):
            try:
                within = within or solver(model)
                step = within(radius)
            except Exception as error:
                raise AssertionError(f"On {where}, at radius {radius:g}: it raised {error!r}.") from error
            fault = _fault(step, H, g, M, radius)
            if not (np.array_equal(model.g, g) and np.array_equal(model.H.matrix(), H)):
                fault = "it changed the model's g or H"
            elif not all(np.array_equal(*pair) for pair in earlier):
                fault = "it overwrote the s of an earlier step"
            if fault:
                raise AssertionError(f"On {where}, at radius {radius:g}: {fault}.")
            earlier.append((step.s, step.s.copy()))


def _fault(step: Step, H: Matrix, g: Vector, M: Matrix, radius: float) -> str | None:
    """What is wrong with the step, in words, or None."""
    if not isinstance(step, Step):
        return f"it returned a {type(step).__name__}, not a Step"
    s = step.s
    if not isinstance(s, np.ndarray) or s.shape != g.shape or not np.isfinite(s).all():
        return f"s is not a finite array of shape {g.shape}"
    norm, decrease = np.sqrt(s @ M @ s), -(g @ s + s @ H @ s / 2)
    rounding = 1e3 * EPS * (np.linalg.norm(g) * np.linalg.norm(s) + np.linalg.norm(H) * (s @ s))
    if norm > radius * (1 + TOLERANCE):
        return f"the step is outside the region, with norm {norm:.8g}"
    if not abs(step.norm - norm) <= TOLERANCE * norm:
        return f"norm is reported as {step.norm:.8g}, but is {norm:.8g}"
    if not abs(step.decrease - decrease) <= TOLERANCE * abs(decrease) + rounding:
        return f"decrease is reported as {step.decrease:.8g}, but −m(s) is {decrease:.8g}"
    if decrease < (cauchy := _cauchy_decrease(H, g, M, radius)) / 2 * (1 - TOLERANCE) - rounding:
        return f"the decrease {decrease:.8g} is less than half of the Cauchy point's, {cauchy:.8g}"
    return None


def _cauchy_decrease(H: Matrix, g: Vector, M: Matrix, radius: float) -> float:
    if not g.any():
        return 0.0
    uphill = np.linalg.solve(M, g)
    slope = np.sqrt(g @ uphill)
    curvature = uphill @ H @ uphill / slope**2
    length = min(radius, slope / curvature) if curvature > 0 else radius
    return slope * length - curvature * length**2 / 2


def _models(rng: np.random.Generator) -> Iterator[tuple[str, Matrix, Vector]]:
    rotation = np.linalg.qr(rng.normal(size=(VARIABLES, VARIABLES)))[0]

    def with_eigenvalues(w: Vector) -> Matrix:
        H = rotation * w @ rotation.T
        return (H + H.T) / 2

    definite = with_eigenvalues(np.geomspace(0.02, 2, VARIABLES))
    indefinite = with_eigenvalues(np.linspace(-1, 2, VARIABLES))
    g, grading = rng.normal(size=VARIABLES), np.geomspace(1e-3, 1e3, VARIABLES)
    without_lowest = rotation[:, 1:] @ g[1:] / 10
    yield "positive definite", definite, g
    yield "indefinite", indefinite, g
    yield "negative definite", -definite, g
    yield "singular", with_eigenvalues(np.linspace(0, 2, VARIABLES)), without_lowest
    yield "linear (H = 0)", np.zeros((VARIABLES, VARIABLES)), g
    yield "hard-case", indefinite, without_lowest
    yield "minimum (g = 0)", definite, np.zeros(VARIABLES)
    yield "saddle (g = 0)", indefinite, np.zeros(VARIABLES)
    yield "badly scaled", definite * np.outer(grading, grading), g * grading


def _norms(rng: np.random.Generator) -> Iterator[tuple[str, Metric, Matrix]]:
    scale, root = rng.uniform(0.1, 10, VARIABLES), rng.normal(size=(VARIABLES, VARIABLES))
    M = root @ root.T + np.eye(VARIABLES)
    yield "the Euclidean", EUCLIDEAN, np.eye(VARIABLES)
    yield "a diagonal", Scaled(scale), np.diag(scale**-2)
    yield "a matrix's", MatrixMetric(M, np.linalg.inv(M).dot), M
