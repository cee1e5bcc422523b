"""Finite differences of all the functions that give only values.

They are all called at the same points, one point after another. So where f and the constraints read one
simulation, which keeps its last run, the constraints cost nothing more.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from trustopt._constraints.problem.gradient_differences import steps_within
from trustopt._constraints.problem.sources import Evaluation, Source
from trustopt._constraints.program import Offsets
from trustopt._core import EPS, DenseMatrix, Indices, Matrix, Vector, is_finite
from trustopt._core.box import Box, Mask
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.differences.stencils import Neighbourhood, Stencil

NEAR_ZERO = 0.1
"""Steps are in proportion to |x|, but to no less than this share of the variable's typical size."""
FOR_CURVATURE = 4.0
"""Central steps are this many times the best for a slope, so that they serve second derivatives too."""
FEWEST_ROUNDINGS = 2.0
"""A step spans at least so many roundings of its variable's offset."""
TEST_POINTS, TEST_SPACINGS, ROUGH = 8, 4, 0.05
"""Functions round an offset if, at points so many floats apart, they are rough by this share of one float."""
FAINT = 100.0
"""A rise of less than this many rounding errors says nothing of a slope."""
NARROWING, MOST_NARROWINGS, CLEAR_MISMATCH = 0.1, 4, 10.0
LENGTHENING, MOST_LENGTHENINGS, MOST_SHORTENINGS = 1e3, 2, 8
SHARP = 100.0
"""A curvature that changes the slopes by this many times themselves, over x's size, may be that of a kink."""
KINK_TEST = 30.0
"""Over steps this many times as long, the curvature of a kink is less by the same factor or more."""
ROOM_IN_STEPS = 3.0
"""Second differences move two variables at once, and need a margin beside that."""


class SharedDifferences:
    """Forward differences until `is_central` is set. `is_allowed` says where f may be called."""

    def __init__(
        self, box: Box, is_allowed: Callable[[Vector], bool], steps: Callable[[Vector], Vector] | None
    ) -> None:
        self.box, self.is_allowed, self._given_steps = box, is_allowed, steps
        self.is_central, self._is_first = False, True
        self.precision = 0.0
        """The relative error in the values, where it was measured to be more than rounding."""
        self.sizes, self.offsets = np.ones(box.lower.size), Offsets.none(box.lower.size)
        self._rounds_offsets, self._tested_offsets = False, self.offsets
        self._stencil: tuple[Vector, Stencil] | None = None
        self._last_forward: tuple[Vector, Vector, DenseMatrix] | None = None
        """A point, with the moves and the slopes of its forward differences."""
        self._narrowing = np.ones(box.lower.size)
        self.has_kink = False
        """Whether the curvature that was last measured is that of a kink."""
        self._beside: tuple[Vector, list[Evaluation]] | None = None
        """A point that left no room for differences, and the functions where they were taken instead."""

    def sizes_at(self, x: Vector) -> Vector:
        return self._narrowing * np.maximum(self.offsets.magnitudes(x), NEAR_ZERO * self.sizes)

    def lengths(self, x: Vector, factor: float, precision: float, power: float) -> Vector:
        """Steps of factor·precisionᵖᵒʷᵉʳ in the variables' sizes, but clear of the rounding of any offset."""
        sizes, relative = self.sizes_at(x), factor * precision**power
        rounding = EPS * np.abs(self.offsets.origin)
        if self._rounds_offsets:  # That also blurs the differences in variables that are added to one.
            relative = max(relative, np.max(rounding / sizes) ** power)
        return np.maximum(relative * sizes, FEWEST_ROUNDINGS * rounding)

    def test_rounding(self, sources: Sequence[Source], x: Vector) -> None:
        """Find whether the functions subtract the offsets exactly, as t − t0 does, or round, as t/24 − d0."""
        if self._tested_offsets is self.offsets or not (has_offset := self.offsets.lengths > 0).any():
            return
        sizes, spacings = self.sizes_at(x), np.spacing(np.abs(x))
        unit = np.where(
            has_offset, spacings, sizes * np.max(spacings / sizes) * np.abs(fixed_random_vector(x.size))
        )
        # Odd beside even, since a sum of two variables may be rounded to twice their spacing.
        move = (
            (TEST_SPACINGS + np.arange(x.size) % 2)
            * unit
            * np.where(self.box.upper - x >= x - self.box.lower, 1, -1)
        )
        values = self.values(sources, [self.box.project(x + k * move) for k in range(TEST_POINTS)])
        roughness, rise = (np.abs(np.diff(values, order, axis=0)).max(axis=0) for order in (4, 1))
        rounding = FAINT * self._precision(sources) * np.abs(values[0])
        self._rounds_offsets = not (roughness <= ROUGH * rise / TEST_SPACINGS + rounding).all()
        self._tested_offsets = self.offsets

    def values(self, sources: Sequence[Source], points: Sequence[Vector]) -> DenseMatrix:
        """A row for each point, with the values of one source after another. NaN where it is not allowed."""
        rows = np.full((len(points), sum(source.count for source in sources)), np.nan)
        is_guarded = any(source.needs_feasibility for source in sources)
        allowed = (k for k, x in enumerate(points) if not is_guarded or self.is_allowed(x))
        is_parallel = any(source.is_parallel for source in sources)
        for batch in filter(None, [list(allowed)]) if is_parallel else ([k] for k in allowed):
            chosen = [points[k] for k in batch]
            rows[batch] = np.concatenate([source.values_near(chosen) for source in sources], axis=1)
        return rows

    def jacobian_near(self, source: Source, x: Vector) -> Matrix | None:
        """None outside the box, where the source may not be called, or where its Jacobian is not finite."""
        if not self.box.contains(x) or (source.needs_feasibility and not self.is_allowed(x)):
            return None
        try:
            J = source.jacobian_near(x)
        except (ArithmeticError, ValueError):
            return None
        return J if J is not None and is_finite(J) else None

    def differentiate(self, sources: Sequence[Source], evaluations: Sequence[Evaluation]) -> None:
        """Give each evaluation its Jacobian, and the error that rounding or noise leaves in it."""
        around, precision = self._around(sources, evaluations, self.box), self._precision(sources)
        if self.is_central:
            stencil = self._central(around, precision)
            if self._last_forward and self._last_forward[0] is around.x:
                self._narrow(around, stencil, self._noise(around, stencil.slopes, sources))
            moves, slopes = stencil.first, stencil.slopes
        else:
            moves, rises = self._forward(around, precision)
            slopes = rises / moves[:, None]
            self._last_forward = around.x, moves, slopes
        noise = self._noise(around, slopes, sources)
        cuts = list(accumulate(source.count for source in sources))
        for at, block, its_noise in zip(evaluations, np.split(slopes.T, cuts), np.split(noise, cuts)):
            at.jacobian, at.jacobian_error = block, np.outer(its_noise, 1 / np.abs(moves))

    def differentiate_beside(
        self, sources: Sequence[Source], evaluations: Sequence[Evaluation], inward: Vector
    ) -> None:
        """The same at a corner of f's domain, where some variable can move in neither direction.

        The differences are taken at two points further in, and are extrapolated back. `inward` makes room
        for each variable to move by its size.
        """
        x, power = evaluations[0].x, 1 / 3 if self.is_central else 1 / 2
        steps = self._steps(x, FOR_CURVATURE, self._precision(sources), power)
        move = ROOM_IN_STEPS * np.max(steps / self.sizes_at(x)) * inward
        far, near = (self._differentiated_at(sources, self.box.project(x + k * move)) for k in (2, 1))
        for at, first, second in zip(evaluations, near, far):
            assert first.jacobian is not None and second.jacobian is not None
            assert first.jacobian_error is not None
            at.jacobian, at.jacobian_error = 2 * first.jacobian - second.jacobian, 3 * first.jacobian_error
        self._beside = x, near

    def _differentiated_at(self, sources: Sequence[Source], x: Vector) -> list[Evaluation]:
        parts = np.split(self.values(sources, [x])[0], list(accumulate(one.count for one in sources))[:-1])
        evaluations = [Evaluation(x, values) for values in parts]
        self.differentiate(sources, evaluations)
        return evaluations

    def curvature(
        self, sources: Sequence[Source], evaluations: Sequence[Evaluation], weights: Vector, held: Mask
    ) -> tuple[DenseMatrix, Vector]:
        """The Hessian of weightsᵀvalues, and the error that noise leaves in each entry of its diagonal.

        It takes one more point for each pair of variables that are not held.
        """
        if self._beside and self._beside[0] is evaluations[0].x and len(self._beside[1]) == len(sources):
            evaluations = self._beside[1]
        x, box = evaluations[0].x, self.box
        if (
            self._stencil is None
            or self._stencil[0] is not x
            or self._stencil[1].first_rise.shape[1] != weights.size
        ):
            self._central(self._around(sources, evaluations, box), self._precision(sources))
        assert self._stencil is not None
        stencil, face = self._stencil[1], Box(np.where(held, x, box.lower), np.where(held, x, box.upper))
        mixed = self._around(sources, evaluations, face).mixed(stencil.first, stencil.first_rise, weights)
        noise = np.abs(weights) @ self._noise(
            self._around(sources, evaluations, box), stencil.slopes, sources
        )
        H, self.has_kink = mixed + np.diag(stencil.curvatures @ weights), False
        sizes, around = self.sizes_at(x), self._around(sources, evaluations, face)
        is_sharp = np.abs(H.diagonal()) * sizes**2 > SHARP * sizes @ np.abs(stencil.slopes) @ np.abs(weights)
        if (is_sharp & ~held).any() and self._is_from_a_kink(H, around, stencil.first, weights, float(noise)):
            self.has_kink = True
        return H, 2 * noise / stencil.first**2

    def _is_from_a_kink(
        self, H: DenseMatrix, around: Neighbourhood, steps: Vector, weights: Vector, noise: float
    ) -> bool:
        """Whether longer steps show far less curvature than H has."""
        x, box = around.x, around.domain
        whole = steps_within(box, x, 2 * KINK_TEST * np.abs(steps * fixed_random_vector(x.size)))
        near, far = around.evaluate([box.project(x + whole / 2), box.project(x + whole)])
        seen, claimed = abs((far - 2 * near + around.value) @ weights), abs(whole @ H @ whole) / 4
        of_noise = 4 * noise * np.sum(np.abs(whole / steps)) ** 2
        return bool(claimed > CLEAR_MISMATCH * seen + of_noise)

    def _noise(self, around: Neighbourhood, slopes: DenseMatrix, sources: Sequence[Source]) -> Vector:
        rounded = (
            self.offsets.rounded(around.x) if self._rounds_offsets else self.offsets.magnitudes(around.x)
        )
        return self._precision(sources) * (np.abs(around.value) + rounded @ np.abs(slopes))

    def _around(
        self, sources: Sequence[Source], evaluations: Sequence[Evaluation], box: Box
    ) -> Neighbourhood:
        values = np.concatenate([at.values for at in evaluations])
        return Neighbourhood(lambda points: self.values(sources, points), box, evaluations[0].x, values)

    def _precision(self, sources: Sequence[Source]) -> float:
        return max(self.precision, *(source.precision for source in sources))

    def _steps(self, x: Vector, factor: float, precision: float, power: float) -> Vector:
        own = self.lengths(x, factor, precision, power)
        if self._given_steps is None:
            return own
        # The user's steps were chosen for forward differences, and may be too short for second ones.
        return np.maximum(own, self._given_steps(x)) if self.is_central else self._given_steps(x)

    def _central(self, around: Neighbourhood, precision: float) -> Stencil:
        steps = self._steps(around.x, FOR_CURVATURE, precision, 1 / 3)
        self._stencil = around.x, around.central(np.arange(steps.size), steps)
        return self._stencil[1]

    def _narrow(self, around: Neighbourhood, stencil: Stencil, noise: Vector) -> None:
        """Shorten the steps of variables that act on a finer scale than their size, as a date does.

        The forward differences at the same point show that, since their steps are far shorter.
        """
        assert self._last_forward is not None
        (_, moves, forward), self._last_forward = self._last_forward, None
        if forward.shape != stencil.first_rise.shape:
            return

        def mismatch(central: Stencil, variables: Indices) -> Vector:
            """In rounding errors of the forward difference."""
            move = moves[variables, None]
            rise = (central.slopes + central.curvatures * move / 2 - forward[variables]) * move
            return np.max(np.abs(rise) / np.maximum(noise, np.finfo(float).tiny), axis=1, initial=0.0)

        variables = np.arange(moves.size)
        for _ in range(MOST_NARROWINGS):
            before = mismatch(stencil[variables], variables)
            variables, before = variables[before > CLEAR_MISMATCH], before[before > CLEAR_MISMATCH]
            if not variables.size:
                return
            shorter = around.central(variables, NARROWING * np.abs(stencil.first[variables]))
            helps = mismatch(shorter, variables) < before * NARROWING
            variables = variables[helps]
            stencil[variables] = shorter[helps]
            self._narrowing[variables] *= NARROWING

    def _forward(self, around: Neighbourhood, precision: float) -> tuple[Vector, DenseMatrix]:
        steps = self._steps(around.x, 1.0, precision, 1 / 2)
        moves, rises = around.forward(np.arange(steps.size), steps)
        for _ in range(MOST_LENGTHENINGS if self._is_first else 0):  # A start may be far below the true size.
            unfelt = np.flatnonzero((np.abs(rises) <= FAINT * precision * np.abs(around.value)).all(axis=1))
            steps[unfelt] *= LENGTHENING
            moves[unfelt], rises[unfelt] = around.forward(unfelt, steps[unfelt])
        if (outside := np.flatnonzero(~np.isfinite(rises).all(axis=1))).size:
            moves[outside], rises[outside] = around.along(outside, -moves[outside])
        if self._is_first:
            self._shorten_at_zero(around, moves, rises)
        self._is_first = False
        return moves, rises

    def _shorten_at_zero(self, around: Neighbourhood, moves: Vector, rises: DenseMatrix) -> None:
        """A start of 0 says nothing of a size, so a first step may span the whole problem, or overflow."""
        variables, values = np.flatnonzero(around.x == 0), np.abs(around.value)
        for _ in range(MOST_SHORTENINGS):
            long = np.abs(rises[variables])
            is_wild = ~np.isfinite(long) | ((long > values) & (values > 0))
            is_open = np.count_nonzero(is_wild, axis=1) > 0
            # Where f may not be called, a NaN is no overflow.
            for k, j in zip(np.flatnonzero(is_open), variables[is_open]):
                is_open[k] = self.is_allowed(around.x + moves * (np.arange(moves.size) == j))
            if not is_open.any():
                return
            variables, long, is_wild = variables[is_open], long[is_open], is_wild[is_open]
            shorter, short = around.along(variables, moves[variables] / LENGTHENING)
            is_steeper = ~np.isfinite(long) | (long > 2 * LENGTHENING * np.abs(short))
            helps = (is_wild & is_steeper & (short != 0)).any(axis=1)
            variables = variables[helps]
            moves[variables], rises[variables] = shorter[helps], short[helps]
