"""What the Hessian says of a point: how far the minimizer is, and which directions it cannot vouch for."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dsyevd

from trustopt._core import (
    EPS,
    SMALL,
    Exit,
    Hessian,
    Metric,
    Quadratic,
    Scaled,
    Step,
    Vector,
    altered,
    is_finite,
    largest,
    length_in,
    to_dense,
)
from trustopt._core.state import Point
from trustopt._linalg.factorization import Factor
from trustopt._linalg.fixed_random import fixed_normal_vector, fixed_random_vector
from trustopt._linalg.metrics import InverseMetric
from trustopt._linalg.pricing import factoring, has_cheap_entries, krylov_work, pattern_work
from trustopt._linalg.reusable import Jacobi, jacobi
from trustopt._linalg.space import Breakdown
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR
from trustopt.models.response import Response
from trustopt.steps.method import Subproblem
from trustopt.steps.registry import Steihaug
from trustopt.steps.steihaug import cg_path
from trustopt.stopping.progress import Progress

TINY = float(np.finfo(float).tiny)
LARGEST_DENSE = 400
"""Up to this n, an eigendecomposition takes some tens of milliseconds at most."""
FAR_OUT = 5.0
"""A variable that has grown to this many times its first size may be running off."""
ALONE = 0.999
"""A unit vector with such an entry is that variable's own direction, and the rest is H's error."""
FAINT = 1e-8
"""A curvature below this share of the largest has only half its digits."""
FLAT_DENSE, FLAT_KRYLOV = 30.0, 1e3
"""An eigenvalue within this many times H's error may be 0, by an eigendecomposition and by CG."""
LEAST_PRODUCTS, PRODUCTS_AT_THE_START, SHARE_OF_PRODUCTS = 100, 500, 1 / 15
"""CG's budget. A run that began here has shown nothing of H yet, and is likely to have begun on a saddle."""
FRESH_ITERATIONS = 25
"""A reused preconditioner that needs more is stale, as one from another face of the box is."""
NEWTON_RTOL, PRECONDITIONED_NEWTON_RTOL = 1e-4, 3e-3
"""The residual of the step that measures the distance left. A good preconditioner makes it near the error."""


class NewtonStep(NamedTuple):
    """The step to the model's stationary point, and the decrease that it would bring."""

    s: Vector
    decrease: float
    exact: bool = True
    """False if the solve was cut short, so that the true step may be longer."""


class CurvatureCheck:
    """The curvature of f at a point. `sizes` are the variables' typical sizes."""

    stiffness: float
    """About the largest entry of H, with the variables measured in their sizes."""
    caveat = ""
    """What the check could not afford, for the message."""
    is_strict = False
    """Whether every eigenvalue is shown to be positive."""
    resolves_all = False
    """Whether even the least curvature stands above H's error, if only just."""
    _rows: Vector
    """The `stiffness` of each row."""

    def __init__(self, point: Point, sizes: Vector) -> None:
        self.point, self.sizes = point, sizes

    def newton(self) -> NewtonStep:
        """Leaves out an idle variable whose slope is only rounding: probes speak for those."""
        g, idle = self.point.g, self.idle_variables()
        if idle.size:
            idle = idle[np.abs(g * self.sizes)[idle] <= CLEAR * self.point.noise]
            g = g.copy()
            g[idle] = 0
        newton = self._newton(g)
        newton.s[idle] = 0
        return newton

    def _newton(self, g: Vector) -> NewtonStep:
        raise NotImplementedError

    def doubtful_directions(self) -> list[Vector]:
        """Directions along which f is flat or curves downward; none at a strict minimizer."""
        raise NotImplementedError

    def heading(self) -> Vector | None:
        """The Newton step, if it comes for free."""
        return None

    def most_sensitive_direction(self) -> Vector:
        """A random direction, weighted towards those in which an error in g would move the minimizer most."""
        return self.sizes * fixed_random_vector(self.sizes.size)

    def softest_direction(self) -> Vector:
        """That of least curvature, with the variables measured in their sizes, as far as it is known."""
        return self.most_sensitive_direction()

    def uncoupled_curvatures(self) -> Vector:
        """About |Hᵢᵢ|."""
        return self._rows / self.sizes**2

    def sensitivities(self) -> Vector | None:
        """How far an error of 1 in each entry of g could move the minimizer, in sizes; if that is known."""
        return None

    def within_travel(self, travelled: Vector, sizes0: Vector) -> tuple[Self, NDArray[np.intp]]:
        """A copy for probing, and the variables that have gone far out, to where f feels them only faintly.

        In the copy their sizes are cut back to their travel: a size from a dying curvature has no bound.
        """
        if not np.count_nonzero(far := travelled > FAR_OUT * sizes0):
            return self, far.nonzero()[0]
        share = np.where(far, np.minimum(travelled / self.sizes, 1.0), 1.0)
        cut = altered(self, sizes=self.sizes * share, _rows=self._rows * share**2)
        faint = far & (cut._rows <= FAINT * largest(cut._rows))
        faint[cut.idle_variables()] = False
        return cut, np.flatnonzero(faint)

    def idle_variables(self) -> NDArray[np.intp]:
        """The variables on which f hardly depends here."""
        least = max(CLEAR * self.point.noise, max(100 * EPS, self.point.H.error / 10) * self.stiffness)
        return (self._rows <= least).nonzero()[0]


class DenseCheck(CurvatureCheck):
    """From the eigendecomposition of H, scaled to a unit diagonal so that small eigenvalues are accurate."""

    def __init__(self, point: Point, sizes: Vector, fall: float) -> None:
        matrix = point.H.assemble()
        sizes = Response(point.g, np.abs(matrix.diagonal())).outgrown(sizes, point.x, fall)
        super().__init__(point, sizes)
        scaled = to_dense(matrix) * sizes * sizes[:, None]
        finite = is_finite(scaled)
        if not finite:
            scaled = np.zeros_like(scaled)
        magnitudes = np.abs(scaled)
        self._rows = magnitudes.max(axis=1)
        self.stiffness = largest(self._rows)
        # The diagonal of a definite matrix is at least this. At a saddle it may be 0, and is no scale then.
        coupling = (magnitudes * (magnitudes / np.maximum(self._rows, TINY))).max(axis=1)
        root = np.sqrt(np.maximum(np.maximum(magnitudes.diagonal(), coupling), EPS * self.stiffness or 1.0))
        self._values, vectors = dsyevd(scaled / root / root[:, None])[:2]
        self._directions = vectors * (sizes / root)[:, None]
        self._top = max(abs(self._values[0]), self._values[-1], 1.0)
        self.stiffness = self.stiffness if finite else math.nan
        self._flat = FLAT_DENSE * point.H.error * self._top
        self.is_strict = self._values[0] > self._flat
        self.resolves_all = self._values[0] > self._flat / FLAT_DENSE
        if not self.is_strict:
            self._slope_noise = FLAT_DENSE * EPS * (magnitudes.sum(axis=1) / root) @ np.abs(vectors)

    def _newton(self, g: Vector) -> NewtonStep:
        slopes = g.dot(self._directions)
        if self.is_strict:
            lengths = slopes / self._values
            return NewtonStep(self._directions.dot(-lengths), float(slopes.dot(lengths)) / 2)
        values = np.abs(self._values)
        flat = values <= self._flat
        if not Objective.of(
            self.point
        ).by_differences:  # Those measure the slope along a flat direction itself.
            slopes[flat & (np.abs(slopes) <= self._slope_noise)] = 0
        lengths = slopes / np.maximum(values, EPS * self._top)
        # An inexact H cannot say what its flat directions would gain. They are probed instead.
        counted = ~flat if self.point.H.error > FAINT else slice(None)
        return NewtonStep(-self._directions @ lengths, float(slopes[counted] @ lengths[counted]) / 2)

    def uncoupled_curvatures(self) -> Vector:
        return np.abs(self.point.H.matrix().diagonal())

    def softest_direction(self) -> Vector:
        scaled = to_dense(self.point.H.matrix()) * self.sizes * self.sizes[:, None]
        v = dsyevd(scaled)[1][:, 0]
        return (np.round(v) if largest(v) > ALONE else v) * self.sizes

    def sensitivities(self) -> Vector | None:
        if not self.is_strict:
            return None
        deviations = np.sqrt(self._directions**2 @ (1 / self._values))
        return deviations * largest(deviations / self.sizes)

    def heading(self) -> Vector:
        return self._newton(self.point.g).s

    def most_sensitive_direction(self) -> Vector:
        if not self.stiffness > 0:
            return super().most_sensitive_direction()
        weights = (fixed_random_vector(self.sizes.size) / self.sizes) @ self._directions
        v = self._directions @ (
            weights / np.maximum(np.abs(self._values), max(FAINT, self._flat) * self._top)
        )
        return v / largest(v / self.sizes)

    def doubtful_directions(self) -> list[Vector]:
        if self.is_strict:
            return []
        doubtful = self._directions[:, self._values <= self._flat]
        relative = np.abs(doubtful / self.sizes[:, None])
        doubtful, longest = doubtful / relative.max(axis=0), relative.max(axis=0)
        directions = [doubtful[:, 0]] if self._values[0] < -self._flat else []
        # One mixture stands for the flat ones, less those that only idle variables take part in.
        relative[self.idle_variables()] = 0
        flat = (relative.max(axis=0) > 1e-3 * longest) & (np.abs(self._values[: longest.size]) <= self._flat)
        return (
            [*directions, doubtful[:, flat] @ fixed_random_vector(int(flat.sum()))]
            if flat.any()
            else directions
        )


class KrylovCheck(CurvatureCheck):
    """From conjugate gradients, preconditioned by a factor of H if one is cheap, or else as the steps were.

    CG on Hy = z, for a random z, cannot converge unless H is positive definite or z all but misses the other
    directions. So convergence is the certificate, and failure to converge yields the direction. A sum of
    convex terms, with a ridge on every variable, needs no such search.
    """

    def __init__(self, point: Point, sizes: Vector, metric: Metric, products: int) -> None:
        super().__init__(point, sizes)
        self._H, self._metric, self._factorizer = point.H, metric, Objective.of(point).factorizer
        self._budget = (
            max(LEAST_PRODUCTS, int(SHARE_OF_PRODUCTS * products)) if products else PRODUCTS_AT_THE_START
        )
        if self._factorizer.in_use or (self._factorizer.preconditioner and has_cheap_entries(point.H)):
            point.H.assemble()
        self._rows = np.abs(sizes * (point.H @ (sizes * fixed_random_vector(sizes.size))))
        self.stiffness = largest(self._rows)
        self._is_definite = False
        self._factor = self._least_shifted_factor() if self._factorizer.in_use else None
        self._jacobi = None if self._factor else jacobi(point.H)
        steps_own = self._factorizer.preconditioner if self._jacobi else None
        self._precondition = self._jacobi if isinstance(steps_own, Jacobi | None) else steps_own

    @cached_property
    def _floor(self) -> Vector | None:
        """A positive diagonal that H is known to exceed."""
        floor = self._H.terms.floor() if self._jacobi and self._H.terms else None
        return floor if floor is not None and floor.min() > 0 else None

    def _newton(self, g: Vector) -> NewtonStep:
        if self._factor:
            s = -self._factor.solve(g)
            return NewtonStep(s, -float(g @ s) / 2)
        rtol = NEWTON_RTOL if self._precondition is self._jacobi else PRECONDITIONED_NEWTON_RTOL
        if self._jacobi and self._floor is not None:
            # The error exceeds the residual by at most the root of the condition number.
            rtol = max(rtol, 0.3 * math.sqrt((self._floor / self._jacobi.diagonal).min()))
        is_reused, limit = self._precondition is not self._jacobi, max(2 * g.size, 500)
        try:
            step = self._by_cg(g, rtol, FRESH_ITERATIONS if is_reused else limit)
            if is_reused and step.exit == Exit.LIMIT:
                if self._factor_if_affordable():
                    return self._newton(g)
                step = self._by_cg(g, rtol, limit)
        except Breakdown:
            return NewtonStep(-self.sizes * np.sign(g), math.inf, exact=False)
        if step.exit == Exit.INTERIOR:
            self._factorizer.solved = g, replace(step, s=step.s.copy())
        return NewtonStep(step.s, step.decrease, step.exit == Exit.INTERIOR)

    def _by_cg(self, g: Vector, rtol: float, limit: int) -> Step:
        problem, solve = Subproblem(Quadratic(g, self._H, self._metric, rtol)), self._precondition
        in_space = solve and problem.solver(solve)
        path = cg_path(problem, limit, in_space and (lambda r: problem.vector(in_space(r))))
        return path(1e-3 * length_in(self._metric, self.sizes))

    def _factor_if_affordable(self) -> bool:
        """A factor settles what CG has not, if one is in reach."""
        H, affordable = self._H, 2 * self._budget * krylov_work(self._H)
        if pattern_work(H) <= affordable and sum(factoring(H, self._factorizer)[1:]) <= affordable:
            self._factor = self._least_shifted_factor()
        return self._factor is not None

    def doubtful_directions(self) -> list[Vector]:
        flat = FLAT_KRYLOV * self._H.error
        if self._floor is not None and (self._floor * self.sizes**2).min() > flat * self.stiffness:
            return []
        step = self._solve_random(flat)
        if step.exit == Exit.LIMIT and not self._factor and self._factor_if_affordable():
            step = self._solve_random(flat)
        if step.exit in (Exit.BOUNDARY, Exit.NEGATIVE_CURVATURE):
            return [step.s]
        reach = np.abs(step.s / self.sizes).max()
        return [step.s] if 2 * step.decrease <= flat * self.stiffness * reach**2 else []

    def _solve_random(self, flat: float) -> Step:
        """Within a region so wide that only a flat or negative direction can reach its edge."""
        n, solve = self.sizes.size, self._factor.solve if self._factor else self._precondition
        metric = InverseMetric(solve) if solve else self._metric
        z = fixed_normal_vector(n).copy()
        if self._jacobi and not self._factor:
            z *= np.sqrt(self._jacobi.diagonal)
            metric = Scaled(self._jacobi.diagonal**-0.5) if solve is self._jacobi else metric
        elif isinstance(self._metric, Scaled):
            z /= self._metric.scale
        y = metric.solve(z)
        if self._factor and self._is_definite:  # CG would end with this step.
            return Step(-y, float(y @ (self._H @ y)) / 2, 0.0, Exit.INTERIOR)
        length, change = math.sqrt(abs(z @ y)), self._H @ y
        typical = math.sqrt(abs(change @ metric.solve(change))) / length
        if not 0 < typical < math.inf:
            return Step(y, 0.0, length, Exit.BOUNDARY)
        # A preconditioner magnifies its own flat directions, which leaves any other a smaller share of z.
        whole = max(math.sqrt(n), length if self._jacobi and not self._factor else 0.0)
        model = Quadratic(z, self._H, metric, 0.05 / whole)
        return Steihaug(maxiter=self._budget)(model)(length / (flat * typical * math.sqrt(n)))

    def _least_shifted_factor(self) -> Factor | None:
        """A factor of H, shifted as little as will make it positive definite; or None."""
        if not 0 < self.stiffness < math.inf:
            return None
        matrix = self._H.assemble()
        diagonal = np.maximum(np.abs(matrix.diagonal()), EPS * self.stiffness / self.sizes**2)
        pencil = self._factorizer.pencil(matrix, Scaled(diagonal**-0.5))
        least, *others = (10 * self._H.error * 1e3 ** np.arange(9)).tolist()
        self._is_definite = (factor := pencil.factor(least)) is not None
        return factor or pencil.least_shifted(others)


def _dense_work(H: Hessian) -> float:
    """Assembling H without a search for its pattern, and decomposing it."""
    known = H.structure is not None and not H.structure.discovery_work()
    assembly = (
        0.0 if H.explicit else H.structure.assembly_work() if H.structure and known else H.n * krylov_work(H)
    )
    return assembly + 0.06 * H.n**2 + 1e-4 * H.n**3


def check_curvature(point: Point, sizes: Vector, metric: Metric, progress: Progress) -> CurvatureCheck:
    """The most thorough check that costs little beside the run itself."""
    n, products = point.x.size, progress.products
    if n <= SMALL or (
        n <= LARGEST_DENSE and _dense_work(point.H) <= max(products / 3, 30) * krylov_work(point.H)
    ):
        return DenseCheck(point, sizes, progress.f0 - point.f)
    return KrylovCheck(point, sizes, metric, products)
