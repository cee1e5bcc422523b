"""The problem on the surface of the active constraints, which has no constraints of its own.

Each independent active row is solved for one variable, called basic, so that f becomes a function of the
other variables alone (Nocedal and Wright, section 15.3). Where an inactive row fails, that function is NaN.
"""

import math

import numpy as np
from scipy import linalg, sparse

from trustopt._constraints.problem.user_program import UserProgram
from trustopt._constraints.program import FEASIBILITY, ROUNDING, Sample
from trustopt._core import DenseMatrix, Indices, Matrix, Vector, identical, is_finite, to_dense
from trustopt._core.box import Box, Mask

REDUNDANT = 1e-7
"""A row whose gradient is within this angle of the others' adds nothing. Differences give no better."""
MOST_ENTRIES = 250_000
"""The active rows are factored as a dense matrix. If it would be larger, their variables stay as they are."""
MOST_CORRECTIONS = 20
OVER_ROUNDING = 10.0
"""A row holds if it is missed by no more than this many times its error."""


class ReducedProblem:
    """f as a function of z, the variables that are neither basic nor `held`, near a solution.

    `y` has the solution's multipliers. `sample` has its derivatives, and is within the tolerance of it.
    """

    def __init__(
        self,
        program: UserProgram,
        x: Vector,
        sample: Sample,
        y: Vector,
        active: Mask,
        held: Mask,
        sizes: Vector,
    ) -> None:
        self._program, self._x, self._centre, box = program, x, sample, program.box
        rows = np.flatnonzero(active)
        is_tied = ~held & (np.ones(rows.size) @ sample.abs_A[rows] > 0)
        if rows.size * np.count_nonzero(is_tied) > MOST_ENTRIES:
            held, is_tied = held | is_tied, np.zeros(x.size, bool)
        # A basic variable cannot stop at its bound, so those with the most room are preferred.
        room = np.minimum(sizes, np.minimum(x - box.lower, box.upper - x))
        tied = np.flatnonzero(is_tied)
        independent, basic = _choose_basis(to_dense(sample.A[rows][:, tied]), sizes[tied], room[tied])
        self._rows, self._basic, self._sizes = rows[independent], tied[basic], sizes
        self.variables = np.setdiff1d(np.flatnonzero(~held), self._basic)
        """The place in x of each entry of z."""
        self.box = Box(box.lower[self.variables], box.upper[self.variables])
        self._y, self.has_inactive_rows = y[self._rows], not active.all()
        # The rows that depend on the others hold only as well as those did at the solution.
        self._allowed = sample.violations + active * FEASIBILITY * (sample.abs_A @ sample.magnitudes)
        self._inverse, self._slopes = self._linearized(sample)
        self._level = float(np.delete(np.abs(sample.g) * sample.magnitudes, self.variables).sum())
        """Is added to f, so that its value shows the rounding of the terms that z has no part in."""
        self._last: tuple[Vector, Sample | None] | None = None

    def value(self, z: Vector) -> float:
        sample = self.feasible_sample(z)
        return math.nan if sample is None else self.value_at(sample)

    def value_at(self, sample: Sample) -> float:
        """The multipliers take out what the last rounding errors in the basic variables add to f."""
        return float(sample.f - self._y @ sample.c[self._rows]) + math.copysign(self._level, self._centre.f)

    def gradient(self, z: Vector) -> Vector:
        if (sample := self.feasible_sample(z)) is None:
            return np.full(z.size, np.nan)
        y = self.multipliers(sample, sample.g)
        g, terms = sample.g - y @ sample.A, np.abs(sample.g) + np.abs(y) @ sample.abs_A
        return np.where(np.abs(g) <= ROUNDING * terms, 0.0, g)[self.variables]

    def hessian(self, z: Vector) -> tuple[Matrix, sparse.csr_array]:
        """W and Z, of which the Hessian is ZᵀWZ. Each column of Z is a direction along the surface."""
        sample, n = self.feasible_sample(z), self._sizes.size
        assert sample is not None
        identity = sparse.eye_array(n, format="csc")
        slopes = sparse.csc_array(self._linearized(sample)[1])
        Z = identity[:, self.variables] + identity[:, self._basic] @ slopes
        return self._program.hessian(sample, self.multipliers(sample, sample.g)), sparse.csr_array(Z)

    def feasible_sample(self, z: Vector) -> Sample | None:
        """The point of the surface with this z. None if there is none, or if it violates another row."""
        if self._last is None or not identical(z, self._last[0]):
            sample = self.sample(z)
            self._last = z.copy(), sample if sample and self.is_feasible(sample) else None
        return self._last[1]

    def sample(self, z: Vector) -> Sample | None:
        """The same, whatever the other rows are. f is always called, since probes watch it for underflow."""
        try:
            x = self._on_the_surface(z)
            return None if x is None else self._program.called_at(x)
        except (ArithmeticError, ValueError):  # z is outside the domain of a function.
            return None

    def is_feasible(self, sample: Sample) -> bool:
        """Whether it meets the rows as well as the solution does."""
        return bool((sample.violations <= self._allowed + self._errors(sample.x)).all())

    def _on_the_surface(self, z: Vector) -> Vector | None:
        """Solve for the basic variables by Broyden's method, which needs only values of the constraints."""
        program, basic, x = self._program, self._basic, self._x.copy()
        x[basic] += self._slopes @ (z - x[self.variables])
        x[self.variables] = z
        if not basic.size:
            return x
        inverse, weights, last = self._inverse, self._sizes[basic] ** -2.0, None
        x[basic] = program.box.project(x)[basic]
        for _ in range(MOST_CORRECTIONS):
            if not (is_finite(x) and program.box.contains(x)):
                return None
            errors = self._errors(x)[self._rows]
            # A row that must never be violated is aimed at just inside its rounding.
            missed = program.rows_at(x)[self._rows] - errors * program.always_feasible[self._rows]
            if (np.abs(missed) <= errors).all():
                return x
            if last is not None:
                step, change = last[0], inverse @ (missed - last[1])
                inverse = inverse + np.outer(step - change, (weights * step) @ inverse) / (
                    (weights * step) @ change
                )
            before, x = x, x.copy()
            x[basic] -= inverse @ missed
            x = program.box.project(x)  # On a curved surface, a step may overshoot a bound.
            if identical(x, before):
                return None
            last = (x - before)[basic], missed
        return None

    def _errors(self, x: Vector) -> Vector:
        """Of the rows at x, as far as the slopes at the solution tell."""
        centre = self._centre
        return OVER_ROUNDING * (centre.c_noise + ROUNDING * centre.abs_A @ np.abs(x - centre.x))

    def _linearized(self, sample: Sample) -> tuple[DenseMatrix, DenseMatrix]:
        """The inverse of the rows' slopes in the basic variables, and the slopes of those variables in z."""
        A = sample.A[self._rows]
        inverse: DenseMatrix = np.linalg.inv(to_dense(A[:, self._basic])).astype(float)
        return inverse, -inverse @ to_dense(A[:, self.variables])

    def multipliers(self, sample: Sample, g: Vector) -> Vector:
        """Those that balance g, the slopes of f, in the basic variables."""
        y, basic = np.zeros(sample.c.size), self._basic
        try:
            y[self._rows] = np.linalg.solve(to_dense(sample.A[self._rows][:, basic]).T, g[basic])
        except np.linalg.LinAlgError:  # The surface turns back here, so z is at the edge of its domain.
            y[self._rows] = np.nan
        return y


def _choose_basis(A: DenseMatrix, sizes: Vector, room: Vector) -> tuple[Indices, Indices]:
    """Independent rows of A, and as many columns in which they are well conditioned, by QR with pivoting."""
    lengths = np.linalg.norm(A * sizes, axis=1)
    if not lengths.any():
        return np.empty(0, int), np.empty(0, int)
    A = A / np.where(lengths > 0, lengths, 1.0)[:, None]
    R, rows = linalg.qr((A * sizes).T, mode="r", pivoting=True)
    rows = rows[: np.count_nonzero(np.abs(R.diagonal()) > REDUNDANT)]
    return rows, linalg.qr(A[rows] * room, mode="r", pivoting=True)[1][: rows.size]
