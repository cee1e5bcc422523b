"""Derivatives by finite differences: cheap ones for most of the way, and better ones as a run needs them."""

from functools import partial

import numpy as np

from trustopt._core import Matrix, Vector
from trustopt._objectives.differences.axes import Axes
from trustopt._objectives.differences.central import CentralDifferences
from trustopt._objectives.differences.intervals import LEAST_BEND, NEAR_ZERO, Intervals, Site
from trustopt._objectives.differences.noise import SPACINGS
from trustopt._objectives.differences.stencils import Indices, Neighbourhood, Stencil, norms
from trustopt._objectives.jacobians import conditioning
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.source import Accuracy

ERROR = 1e-5
"""Of second differences of a function with no noise, as a share of the largest. Along
eigenvectors that are as inexact as this, it is the square."""
ILL_CONDITIONED = 1e-3
"""Below this ratio of its eigenvalues, a Hessian from differences along the variables has few digits."""
NEARLY_SINGULAR = 3e-8
"""Below this ratio of its singular values, a Jacobian from such differences has under three digits."""
SAME_PLACE, SAME_POINT = 0.3, 0.01
"""Shares of the sizes. Within the first, a chosen order and its steps still suit. Within the second, choosing
them again would bring nothing."""
SHORT_STEP = 1e-7
"""A step below this fraction of a variable's size may be lost in the rounding of terms of that size."""


class Differences:
    """The derivatives of one objective's values: its f, or its residuals."""

    def __init__(self, objective: Objective, order: Accuracy) -> None:
        self._objective, self._cheapest, self.domain = objective, order, objective.domain
        self._start()

    def _start(self) -> None:
        objective = self._objective
        self.accuracy, self._restarts = self._cheapest, objective.sizes.restarts
        self._refined_at: Vector | None = None
        self._along_variables = self._intervals = Intervals(objective)
        objective.noise.narrowing = self._along_variables.narrowing
        self._axes: Axes | None = None
        self._aligned_at: Vector | None = None
        self._best_steps: tuple[Vector, Vector] | None = None
        """A point, and the steps found there for the extrapolated order."""
        self._floor_was_sought = np.zeros(objective.sizes.typical.size, bool)
        self._largest_size = 0.0
        """Of the values, at the points where differences were central."""

    def derivatives(
        self, x: Vector, value: float | Vector, variables: Indices | None = None
    ) -> tuple[Matrix, CentralDifferences | None]:
        """A row of derivatives for each variable, or for each of `variables`."""
        if self._restarts != self._objective.sizes.restarts:  # All that was learned was for another scale.
            self._objective.noise.forget()
            self._start()
        if self._best_steps is not None and not self._is_near(x, self._best_steps[0], SAME_PLACE):
            self.accuracy, self._best_steps = (
                Accuracy.CENTRAL,
                None,
            )
        if (
            self._refined_at is not None
            and not self._is_near(x, self._refined_at, SAME_PLACE)
            and self._objective.noise.deviations is None
        ):
            # The end was not near after all.
            self.accuracy, self._refined_at = self._cheapest, None
        site, chosen, found = (
            self._site(x, value),
            np.arange(x.size) if variables is None else variables,
            None,
        )
        if self._best_steps is not None:
            near, far = (site.around.central(chosen, k * self._best_steps[1][chosen]).slopes for k in (1, 2))
            rows = np.where(np.isfinite(far), near + (near - far) / 3, near)  # Richardson's extrapolation
        elif self.accuracy is Accuracy.FORWARD and variables is None and self._intervals.extent.all():
            rows = self._intervals.forward(site, chosen)
        else:
            found = self._central(x, site, chosen)
            rows = found.stencil.slopes
            if site.around.value.size == 1 and (floor := self._objective.noise.floor):
                # At the bottom of f, a slope that is mere rounding would lead the run on a random walk.
                rows[np.abs(rows[:, 0] * found.stencil.first) < 3 * floor] = 0.0
        return (
            rows if self._axes is None else self._axes.inverse.T @ rows,
            found if variables is None else None,
        )

    def curvatures(self, x: Vector, value: float | Vector) -> CentralDifferences:
        """For a point whose first derivatives left none."""
        site, everyone = self._site(x, value), np.arange(x.size)
        if self._best_steps is None:
            return self._central(x, site, everyone)
        steps = self._best_steps[1]  # Second differences lose twice the digits, so their steps are longer.
        return self._found(
            x, site, site.around.central(everyone, np.clip(1e-3 * site.sizes, steps, 20 * steps))
        )

    def switch_to_central(self, x: Vector) -> bool:
        """Give up forward differences while the run stays near x. False if they were not in use."""
        if self.accuracy is not Accuracy.FORWARD:
            return False
        self.accuracy, self._refined_at = Accuracy.CENTRAL, x
        return True

    def switch_to_extrapolated(self, x: Vector, value: float | Vector) -> bool:
        """Go over to extrapolated differences. False if that was already done near x."""
        if self._objective.given_steps or (
            self._best_steps and self._is_near(x, self._best_steps[0], SAME_POINT)
        ):
            return False
        self._refined_at = None
        self.accuracy, self._best_steps = (
            Accuracy.EXTRAPOLATED,
            (x, self._intervals.most_consistent(self._site(x, value))),
        )
        return True

    def align_with_hessian(self, x: Vector, H: Matrix) -> bool:
        """Take later differences along the eigenvectors of an ill-conditioned H. True if that is a change."""
        objective, first = self._objective, self._axes is None
        root = np.sqrt(np.abs(H.diagonal()))
        if (
            objective.given_steps
            or self._best_steps
            or np.count_nonzero(root) < 2
            or not np.isfinite(H).all()
        ):
            return False
        if first:
            values = np.abs(
                np.linalg.eigvalsh(H[np.ix_(root > 0, root > 0)] / np.outer(root[root > 0], root[root > 0]))
            )
            if values.min() > ILL_CONDITIONED * values.max():
                return False
        self._turn_to(Axes.of(H, x, self._scales(x), objective.domain))
        return first

    def align_with_jacobian(self, x: Vector, J: Matrix) -> bool:
        """Take later differences along the singular vectors of a J whose least singular value is inexact.

        True if that is a change. They are chosen again once x has moved far.
        """
        objective = self._objective
        is_recent = self._aligned_at is not None and self._is_near(x, self._aligned_at, SAME_PLACE)
        if is_recent or objective.given_steps or len(J) < x.size or conditioning(J) > NEARLY_SINGULAR:
            return False
        self._turn_to(Axes.of_jacobian(J, x, self._scales(x), objective.domain))
        self._aligned_at, self._best_steps, self.accuracy = x, None, Accuracy.CENTRAL
        return True

    def jacobian_error(self, found: CentralDifferences | None, J: Matrix) -> float | None:
        """The error of J's small singular values, with its columns scaled to length 1, if it was aligned."""
        if found is None or found.axes is None:
            return None
        lengths = norms(found.axes.vectors.T * np.linalg.norm(J, axis=0))
        is_soft = norms(found.stencil.slopes) < 10 * NEARLY_SINGULAR * lengths
        errors = found.noise / np.abs(found.stencil.first) / lengths
        return 10 * float(errors[is_soft].max()) if is_soft.any() else None

    def _scales(self, x: Vector) -> Vector:
        """The moves over which the values change much: the sizes at x, or less for a variable like a date."""
        return self._objective.sizes.at(x) * self._along_variables.narrowing

    def _turn_to(self, axes: Axes) -> None:
        curvatures = None if axes.curvatures is None else np.maximum(axes.curvatures, 1e-300)
        self._axes, self._intervals = axes, Intervals(self._objective, curvatures)

    def _site(self, x: Vector, value: float | Vector) -> Site:
        objective, row = self._objective, np.atleast_1d(value)
        around = self._axes and self._axes.around(objective.values, objective.domain, x, row)
        if self._axes and not around:
            self._axes, self._intervals, self._best_steps = None, self._along_variables, None

        def measure_noise() -> bool:
            size = float(np.linalg.norm(row))
            return objective.noise.measure(x, size, objective.sizes.typical, objective.precision)

        if self._axes and around:
            magnitudes = np.maximum(norms(self._axes.inverse * x), 1.0)
            return Site(around, around.x, magnitudes, measure_noise)
        around = Neighbourhood(objective.values, objective.domain, x, row)
        return Site(around, objective.sizes.typical, x, measure_noise)

    def _central(self, x: Vector, site: Site, variables: Indices) -> CentralDifferences:
        objective, intervals = self._objective, self._intervals
        if objective.given_steps:
            return self._found(x, site, intervals.given(site, variables, objective.given_steps(x)[variables]))
        unknown = (x == 0) & (intervals.extent == 0)
        stencil = intervals.central(site, variables)
        if self._axes is None and self._finds_noise_floor(site, variables, stencil):
            stencil = intervals.central(site, variables)
        unknown[variables] &= stencil.first_rise.any(axis=1)
        if (unknown := unknown & (intervals.extent > 0)).any():  # The step says more of its size than 0 does.
            implied = intervals.extent / objective.precision ** (1 / 3)
            objective.sizes.revise(floor=np.where(unknown, implied, objective.sizes.floor))
        return self._found(x, site, stencil)

    def _finds_noise_floor(self, site: Site, variables: Indices, stencil: Stencil) -> bool:
        """Test the assumption behind very short steps, that the noise vanishes along with x and the values.

        It is tested once for each variable that comes near 0 while the values do.
        """
        around, sizes, intervals = site.around, site.sizes[variables], self._intervals
        self._largest_size = max(self._largest_size, around.size)
        if around.size > max(NEAR_ZERO * self._largest_size, norms(stencil.first_rise).max()):
            return False
        doubtful = np.abs(around.x[variables]) < NEAR_ZERO * sizes
        if doubtful.any():
            steps = np.minimum(np.abs(stencil.first), intervals.central_steps(site)[variables])
            doubtful &= steps < SHORT_STEP * sizes
        if around.size == 0 and not stencil.first_rise.any():
            doubtful[:] = True
        if not (doubtful & ~self._floor_was_sought[variables]).any():
            return False
        chosen, moving = variables[doubtful], np.zeros(around.x.size)
        self._floor_was_sought[chosen], moving[chosen] = True, site.sizes[chosen]
        moves = self._objective.noise.measure_floor(around.x, moving, partial(intervals.rounding, site))
        if moves is not None:
            intervals.start_over(site, chosen, 10 * moves[chosen])
            # After a start that was itself next to 0, these moves are the only sign of the true sizes.
            self._objective.sizes.widen(moves / SPACINGS[1])
        return moves is not None

    def _found(self, x: Vector, site: Site, stencil: Stencil) -> CentralDifferences:
        noise = self._intervals.noise(site)
        bends = norms(stencil.curvatures) * stencil.first**2 / noise
        bend = max(float(bends.max(where=bends < np.inf, initial=0)), LEAST_BEND)
        error = ERROR if self._objective.noise.deviations is None else max(ERROR, 0.3 / bend)
        return CentralDifferences(
            x, site.around, stencil, self._axes, noise, error if self._axes is None else error**2
        )

    def _is_near(self, x: Vector, there: Vector, share: float) -> bool:
        return bool((np.abs(x - there) <= share * self._objective.sizes.typical).all())
