"""The problem of least violation, which the method solves when its steps no longer lead to the constraints.

    minimize ½‖e‖²   subject to   cᵢ(x) + sizeᵢ·eᵢ = 0 or ≥ 0,   x in the box.

Its constraints can always be met, and their gradients are independent. If its minimum is above 0, no point
near its minimizer is feasible. Source: Wächter and Biegler (2006), section 3.3, who take the 1-norm.
"""

import numpy as np
from scipy import sparse

from trustopt._constraints.program import Program, Sample
from trustopt._core import EPS, SMALL, Matrix, Vector, to_dense
from trustopt._core.box import Box, Mask

DRIFT = 10.0
"""e is set to the true violation when that has become this many times as large."""


class Relaxed(Sample):
    """A sample of that problem, whose variables are x and then e."""

    original: Sample

    @property
    def of_user(self) -> Sample:
        return self.original.of_user


class LeastViolation:
    """A `Program` over another one."""

    def __init__(self, original: Program, row_sizes: Vector) -> None:
        self._original, self.row_sizes, box = original, row_sizes, original.box
        self._n, unbounded = box.lower.size, np.full(row_sizes.size, np.inf)
        self.box = Box(np.concatenate((box.lower, -unbounded)), np.concatenate((box.upper, unbounded)))
        self.equalities, self.always_feasible = original.equalities, np.zeros(row_sizes.size, bool)
        self.precision = np.concatenate(([EPS], original.precision[1:]))
        self.offsets = original.offsets.extended(self.box.lower.size)

    def start(self, sample: Sample, sizes: Vector) -> tuple[Vector, Vector]:
        """A feasible point with this x, and sizes for all its variables."""
        e = -np.sign(sample.c) * sample.violations / self.row_sizes
        return np.concatenate((sample.x, e)), np.concatenate((sizes, np.full(e.size, np.abs(e).max() or 1.0)))

    def violation(self, sample: Sample) -> float:
        """The least ‖e‖ that goes with a sample of the original problem."""
        return float(np.linalg.norm(sample.violations / self.row_sizes))

    @property
    def noise(self) -> Vector:
        return np.concatenate(([0.0], self._original.noise[1:]))

    def at(self, x: Vector) -> Relaxed:
        original, e = self._original.at(x[: self._n].copy()), x[self._n :]
        # Where the rows are far from linear, e would drift away from the violation that it stands for.
        exact = -original.c / self.row_sizes
        exact[self.equalities :] = np.maximum(exact, e)[self.equalities :]
        if np.linalg.norm(exact) > DRIFT * np.linalg.norm(e):
            e = exact
        sample = Relaxed(
            self, np.concatenate((original.x, e)), float(e @ e) / 2, original.c + self.row_sizes * e
        )
        sample.original = original
        return sample

    def derivatives(self, sample: Sample) -> tuple[Vector, Matrix]:
        blocks = sparse.csr_array(_original(sample).A), sparse.diags_array(self.row_sizes, format="csr")
        g = np.concatenate((np.zeros(self._n), sample.x[self._n :]))
        return g, self._in_best_form(sparse.hstack(blocks, format="csr"))

    def hessian(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Matrix:
        W = sparse.csr_array(self._original.hessian(_original(sample), y, 0.0))
        return self._in_best_form(sparse.block_diag((W, f_weight * sparse.eye_array(y.size)), format="csr"))

    def set_sizes(self, sizes: Vector) -> None:
        self._original.set_sizes(sizes[: self._n])

    def gradient_error(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Vector:
        errors = np.zeros(sample.x.size)
        errors[: self._n] = self._original.gradient_error(_original(sample), y, 0.0)
        return errors

    @property
    def has_estimates(self) -> bool:
        return self._original.has_estimates

    @property
    def has_kink(self) -> bool:
        return self._original.has_kink

    def improve(self, sample: Sample, y: Vector, held: Mask, has_trouble: bool) -> bool:
        if has_changed := self._original.improve(_original(sample), y, held[: self._n], has_trouble):
            sample.forget_derivatives()
        return has_changed

    def _in_best_form(self, matrix: sparse.csr_array) -> Matrix:
        return to_dense(matrix) if matrix.shape[1] <= SMALL else matrix


def _original(sample: Sample) -> Sample:
    assert isinstance(sample, Relaxed)
    return sample.original
