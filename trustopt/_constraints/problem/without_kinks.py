"""The user's problem in a smooth form, in which each value of abs, max and min is a variable of its own.

Its variables are x and then those t. Its rows are the user's, and then the gaps that bound each t from one
side (see `_tracer/lifting.py`). Any feasible x is feasible here with the same f, so a minimizer of this
problem at which the functions keep their values is one of the user's.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from trustopt._constraints.problem.sources import Source
from trustopt._constraints.problem.user_program import UserProgram
from trustopt._constraints.program import Sample, SmoothForm
from trustopt._core import EPS, SMALL, Matrix, Vector, to_dense
from trustopt._core.box import Box, Mask
from trustopt._tracer import Lifted, LiftedPoint, crossed_kinks


class LiftedSample(Sample):
    original: Sample
    point: LiftedPoint | None

    @property
    def of_user(self) -> Sample:
        return self.original


def without_kinks(program: UserProgram, points: Sequence[Vector]) -> SmoothForm | None:
    """None unless a traced function has a kink between some of the points."""
    found = {
        source: (recording, kinks)
        for source in (program.f, *program.constraints)
        if (recording := source.recording) and (kinks := crossed_kinks(recording, points))
    }
    return WithoutKinks(program, list(found), Lifted(list(found.values())), points[-1]) if found else None


class WithoutKinks:
    """A `Program` over the user's. The functions that have no kinks stay as they are."""

    def __init__(self, original: UserProgram, sources: Sequence[Source], lifted: Lifted, x: Vector) -> None:
        self._original, self._lifted, self._n, box = original, lifted, x.size, original.box
        self._added = lifted.variables(x).size - x.size
        unbounded = np.full(self._added, np.inf)
        self.box = Box(np.append(box.lower, -unbounded), np.append(box.upper, unbounded))
        self.equalities, self.offsets = original.equalities, original.offsets.extended(x.size + self._added)
        self.always_feasible = np.append(original.always_feasible, np.zeros(lifted.gaps, bool))
        self.precision = np.append(original.precision, np.full(lifted.gaps, EPS))

        # Below, f and the rows count as one vector. The lifted function's values replace a part of it.
        counts = [source.count for source in original.constraints]
        is_lifted = np.repeat([source in sources for source in original.constraints], counts)
        of_rows = original.rows.of_jacobian(sparse.eye_array(is_lifted.size, format="csr")[:, is_lifted])
        of_f = np.ones((1, int(original.f in sources)))
        self._placement = sparse.block_diag((of_f, of_rows, sparse.eye_array(lifted.gaps)), format="csr")
        self._is_kept = abs(self._placement).sum(axis=1) == 0
        self._offsets = np.concatenate(
            ([0.0], original.rows.of_values(np.zeros(is_lifted.size)), np.zeros(lifted.gaps))
        )

    def start(self, x: Vector, sizes: Vector) -> tuple[Sample, Vector]:
        """The sample that goes with x. A t takes its size from how fast its gaps change with x."""
        sample = self.at(self._lifted.variables(x))
        if not sample.is_regular():
            return sample, np.append(sizes, np.ones(self._added))
        of_gaps = sparse.csr_array(sample.abs_A)[-self._lifted.gaps :]
        of_x, of_t = of_gaps[:, : self._n], of_gaps[:, self._n :]
        means = (of_x @ np.maximum(sizes, sample.magnitudes[: self._n])) @ of_t / of_t.sum(axis=0)
        found = np.maximum(means, np.abs(sample.x[self._n :]))
        return sample, np.append(sizes, np.where(found > 0, found, found.max() or 1.0))

    def is_on_a_kink(self, sample: Sample, active: Mask) -> bool:
        """Whether two active gaps hold the same t."""
        of_t = sparse.csr_array(sample.abs_A)[-self._lifted.gaps :, self._n :]
        return bool((active[-self._lifted.gaps :] @ of_t.sign() > 1).any())

    @property
    def noise(self) -> Vector:
        return self._kept(self._original.noise)

    @property
    def has_estimates(self) -> bool:
        return self._original.has_estimates

    @property
    def has_kink(self) -> bool:
        return self._original.has_kink

    def at(self, x: Vector) -> LiftedSample:
        original, point = self._original.at(x[: self._n].copy()), self._lifted.at(x)
        replaced = math.nan if point is None else self._placement @ point.values + self._offsets
        values = np.where(self._is_kept, self._kept(np.append(original.f, original.c)), replaced)
        sample = LiftedSample(
            self, x, float(values[0]) if math.isfinite(original.f) else math.nan, values[1:]
        )
        sample.original, sample.point = original, point
        return sample

    def derivatives(self, sample: Sample) -> tuple[Vector, Matrix]:
        assert isinstance(sample, LiftedSample) and sample.point is not None
        own = sparse.vstack((sparse.csr_array(sample.original.g[None]), sparse.csr_array(sample.original.A)))
        own = sparse.csr_array(sparse.diags_array(self._is_kept[: own.shape[0]].astype(float)) @ own)
        own.resize((self._is_kept.size, sample.x.size))
        whole = sparse.csr_array(own + self._placement @ sparse.csr_array(sample.point.jacobian()))
        return whole[:1].toarray()[0], self._in_best_form(whole[1:])

    def hessian(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Matrix:
        assert isinstance(sample, LiftedSample) and sample.point is not None
        own = sparse.csr_array(self._original.hessian(sample.original, *self._own(y, f_weight)), copy=True)
        own.resize((sample.x.size, sample.x.size))
        of_lifted = sparse.csr_array(sample.point.curvature(np.append(f_weight, -y) @ self._placement))
        return self._in_best_form(own + of_lifted)

    def set_sizes(self, sizes: Vector) -> None:
        self._original.set_sizes(sizes[: self._n])

    def gradient_error(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Vector:
        errors = np.zeros(sample.x.size)
        errors[: self._n] = self._original.gradient_error(sample.of_user, *self._own(y, f_weight))
        return errors

    def improve(self, sample: Sample, y: Vector, held: Mask, has_trouble: bool) -> bool:
        if has_changed := self._original.improve(
            sample.of_user, self._own(y, 1.0)[0], held[: self._n], has_trouble
        ):
            sample.forget_derivatives()
        return has_changed

    def _kept(self, of_original: Vector) -> Vector:
        """An entry for f and for each row, with 0 for those that the lifted function gives."""
        return np.where(self._is_kept, np.append(of_original, np.zeros(self._lifted.gaps)), 0.0)

    def _own(self, y: Vector, f_weight: float) -> tuple[Vector, float]:
        """The weights of the rows and of f that are left for the original program."""
        return (y * self._is_kept[1:])[: -self._lifted.gaps], float(f_weight * self._is_kept[0])

    def _in_best_form(self, matrix: sparse.csr_array) -> Matrix:
        return to_dense(matrix) if matrix.shape[1] <= SMALL else matrix
