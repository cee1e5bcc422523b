"""The Hessian of the Lagrangian, as a sum over the program's functions.

Exact second derivatives are used wherever a function has them. The other functions share one BFGS matrix
while x is far from a solution. No verdict can rest on that, so near the end they are measured.
"""

from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._constraints.problem.differences import SharedDifferences
from trustopt._constraints.problem.gradient_differences import GradientDifferences, steps_within
from trustopt._constraints.problem.secants import DampedBFGS
from trustopt._constraints.problem.sources import Evaluation, Known, Source
from trustopt._core import SMALL, Matrix, Vector, is_finite, to_dense
from trustopt._core.box import Mask

SAME_PLACE = 1e-3
"""A measured matrix serves while neither a variable nor a multiplier has changed by more than this share."""
VANISHED = 1e-3
"""As a share of the steepest slope that the run has seen."""
SPOILT = 0.01
"""A curvature with this relative error is measured again, once the errors have fallen by this factor."""
TRUNCATION = 1e-6
"""The least relative error of second derivatives from differences."""


class Term(NamedTuple):
    """One function at one point, with the weight of each of its values in the Lagrangian."""

    source: Source
    at: Evaluation
    weights: Vector

    @property
    def jacobian(self) -> Matrix:
        assert self.at.jacobian is not None
        return self.at.jacobian

    @property
    def gradient_error(self) -> Vector | float:
        """What differences leave in the weighted gradient."""
        return 0.0 if self.at.jacobian_error is None else np.abs(self.weights) @ self.at.jacobian_error


class _Measured(NamedTuple):
    x: Vector
    weights: list[Vector]
    matrix: Matrix
    spoiling_errors: Vector
    """The error of the differences there, for each variable whose curvature it has spoilt, and else 0."""


class LagrangianHessian:
    def __init__(self, differences: SharedDifferences) -> None:
        self._differences, self._n = differences, differences.sizes.size
        self._of_gradients: dict[Source, GradientDifferences] = {}
        self._steepest: dict[Source, Vector] = {}
        self._has_rough_terms = self.has_estimates = False
        """Whether the last matrix had a part from BFGS."""
        self.error = 0.0
        """The relative error of what was measured of it."""
        self.restart()

    def restart(self) -> None:
        """Forget what was learned, which was for other weights."""
        self._secants = DampedBFGS()
        self._last: dict[Source, tuple[Vector, Matrix]] = {}
        self._held: Mask | None = None
        self._measured: _Measured | None = None

    def remeasure(self) -> None:
        """The steps of the differences have changed."""
        self._measured = None

    def measure_from_now_on(self, held: Mask) -> bool:
        """Replace the estimates, except along the `held` variables. False if that changes nothing."""
        is_covered = self._held is not None and not (self._held & ~held).any()
        if is_covered or held.all() or not self._has_rough_terms:
            return False
        self._held, self._measured = held, None
        return True

    def __call__(self, terms: Sequence[Term]) -> Matrix:
        parts: list[Matrix | None] = []
        rough: list[Term] = []
        for term in terms:
            if term.source.known is Known.CURVATURE and term.weights.any():
                parts.append(term.source.curvature(term.at, term.weights))
            if term.source.known is Known.JACOBIAN and (measured := self._if_cheap(term)) is not None:
                parts.append(measured)
            elif term.source.known < Known.CURVATURE:
                rough.append(term)
        if rough:
            parts.append(self._of_rough(rough))
        self._has_rough_terms = bool(rough)
        self.has_estimates = bool(rough) and self._held is None
        matrices = [_finite(part) for part in parts if part is not None]
        if self._n <= SMALL:
            return reduce(add, map(to_dense, matrices)) if matrices else np.zeros((self._n, self._n))
        return reduce(add, matrices) if matrices else sparse.csr_array((self._n, self._n))

    def _of_rough(self, terms: Sequence[Term]) -> Matrix | None:
        x = terms[0].at.x
        sizes, measured = self._differences.sizes_at(x), self._measured
        self._update_secants(terms, sizes)
        reaches = [self._reach(term, sizes) for term in terms]
        if measured and not _still_holds(measured, terms, reaches, sizes):
            self._measured = None
            if self._n > SMALL:  # The end was not near after all, and each measurement takes many calls.
                self._held = None
        if self._held is None:
            return self._secants.matrix
        self._measured = self._measured or self._measure(terms, self._held)
        return self._measured.matrix

    def _reach(self, term: Term, sizes: Vector) -> Vector:
        """How much each value changes when x moves by its sizes.

        A value whose slope has all but vanished, as that of a square does at its root, still curves. Its
        earlier slope stands for that.
        """
        slopes = abs(term.jacobian) @ sizes
        steepest = self._steepest[term.source] = np.fmax(self._steepest.get(term.source, 0.0), slopes)
        return np.where(slopes < VANISHED * steepest, steepest, slopes)

    def _update_secants(self, terms: Sequence[Term], sizes: Vector) -> None:
        last, self._last = self._last, {term.source: (term.at.x, term.jacobian) for term in terms}
        if last.keys() == self._last.keys():
            change = sum(term.weights @ (term.jacobian - last[term.source][1]) for term in terms)
            # The noise of differences would give a linear function a curvature.
            is_real = np.abs(change) > 4 * sum(term.gradient_error for term in terms)
            self._secants.update(
                terms[0].at.x - last[terms[0].source][0], np.where(is_real, change, 0.0), sizes
            )

    def _measure(self, terms: Sequence[Term], held: Mask) -> _Measured:
        matrix, noise = np.zeros((self._n, self._n)), np.zeros(self._n)
        for term in terms:
            if term.source.known is Known.JACOBIAN and term.weights.any():
                steps = np.where(held, 0.0, self._steps(term))
                matrix += self._gradients_of(term).dense(partial(self._change, term), steps)
        if boxes := [term for term in terms if term.source.known is Known.VALUES]:
            sources, evaluations, weights = zip(*boxes)
            of_boxes, noise = self._differences.curvature(sources, evaluations, np.concatenate(weights), held)
            matrix += of_boxes
        sizes, free = self._differences.sizes_at(terms[0].at.x), ~held
        scaled = np.abs(matrix.diagonal() * sizes**2)[free]
        relative = np.max((noise * sizes**2)[free] / np.maximum(scaled, scaled.mean() / 100 or 1.0))
        self.error = max(TRUNCATION, float(relative)) if is_finite(matrix[np.ix_(free, free)]) else 1.0
        is_spoilt = free & (noise > SPOILT * np.abs(matrix.diagonal()))
        errors = np.where(is_spoilt, sum(term.gradient_error for term in terms), 0.0)
        return _Measured(terms[0].at.x, [term.weights for term in terms], matrix, errors)

    def _if_cheap(self, term: Term) -> Matrix | None:
        if not (differences := self._gradients_of(term)).is_cheap:
            return None
        self.error = max(self.error, TRUNCATION)
        return differences.if_cheap(partial(self._change, term), self._steps(term))

    def _gradients_of(self, term: Term) -> GradientDifferences:
        if term.source not in self._of_gradients:
            self._of_gradients[term.source] = GradientDifferences(self._n)
        return self._of_gradients[term.source]

    def _steps(self, term: Term) -> Vector:
        x, differences = term.at.x, self._differences
        precision = max(term.source.precision, differences.precision)
        return steps_within(differences.box, x, differences.lengths(x, 10.0, precision, 1 / 2))

    def _change(self, term: Term, move: Vector) -> Vector:
        """Of the weighted gradient. NaN if both the move and its opposite leave the function's domain."""
        differences, x = self._differences, term.at.x
        for sign, there in (1, differences.box.project(x + move)), (-1, x - move):
            if (J := differences.jacobian_near(term.source, there)) is not None:
                return sign * (term.weights @ (J - term.jacobian))
        return np.full(x.size, np.nan)


def _still_holds(
    measured: _Measured, terms: Sequence[Term], reaches: Sequence[Vector], sizes: Vector
) -> bool:
    """Whether x and the multipliers are about what they were when the matrix was measured."""
    if len(terms) != len(measured.weights) or (np.abs(terms[0].at.x - measured.x) > SAME_PLACE * sizes).any():
        return False
    if (sum(term.gradient_error for term in terms) < SPOILT * measured.spoiling_errors).any():
        return False
    change, total = 0.0, float(np.abs(measured.matrix.diagonal()) @ sizes**2)
    for term, before, reach in zip(terms, measured.weights, reaches):
        if before.size != term.weights.size:
            return False
        change += float(np.abs(term.weights - before) @ reach)
        total += float(np.abs(before) @ reach)
    return not change > SAME_PLACE * total


def _finite(matrix: Matrix) -> Matrix:
    """The infinite curvature of a point like 0 in |x|^1.5 says nothing of a step, so it is left out."""
    if is_finite(matrix):
        return matrix
    matrix = matrix.copy()
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    entries[~np.isfinite(entries)] = 0.0
    return matrix
