"""First derivatives by finite differences: cheap ones for most of a run, and better ones when it asks."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from trustopt._core import EPS, DenseMatrix, Indices, Vector, is_finite
from trustopt._objectives.differences import search
from trustopt._objectives.differences.axes import Axes
from trustopt._objectives.differences.central import CentralDifferences
from trustopt._objectives.differences.intervals import LARGE_OFFSET, LEAST_BEND, NEAR_ZERO, Intervals, Site
from trustopt._objectives.differences.noise import FLOOR_SPACING
from trustopt._objectives.differences.offsets import SHORTEST_STEP
from trustopt._objectives.differences.pace import Pace
from trustopt._objectives.differences.stencils import Neighbourhood, Stencil, norms
from trustopt._objectives.jacobians import conditioning
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR
from trustopt._objectives.sizes import LEAST_SCALE
from trustopt._objectives.sources.source import Accuracy

SECOND_DIFFERENCE_ERROR = 1e-5
"""For a function with no noise, as a fraction of the largest second derivative.

Along eigenvectors that are as inexact as this, the error is its square."""
ILL_CONDITIONED = 1e-3
"""Below this ratio of its eigenvalues, a Hessian from differences along the variables has few digits."""
NEARLY_SINGULAR = 3e-8
"""Below this ratio of its singular values, a Jacobian from such differences has under three digits."""
SAME_REGION = 0.3
"""Within this fraction of the sizes, an accuracy and the steps that were chosen for one point still suit."""
SAME_POINT = 0.01
"""Within this fraction of the sizes, choosing them again would bring nothing."""
SHORT_STEP = 1e-7
"""A step below this fraction of a variable's size may be lost in the rounding of terms of that size."""
SHORTEST_ROTATED_STEP = 100 * EPS
"""As a fraction of x. Rounding turns a step that moves several variables, and leaves this one two digits."""
COARSEST_SPACING = 1e-6
"""Steps keep to the variables if the doubles of one are farther apart than this fraction of its scale."""


class _Extrapolation(NamedTuple):
    """The steps for Richardson's extrapolation, and the point for which they were chosen."""

    x: Vector
    steps: Vector


class Differences:
    """The derivatives of one objective's values: its f, or its residuals.

    The accuracy starts as `cheapest`. It is raised on request, and falls back once the run has moved on.
    """

    def __init__(self, objective: Objective, cheapest: Accuracy) -> None:
        self._objective, self._cheapest = objective, cheapest
        self._start()

    def _start(self) -> None:
        objective = self._objective
        self.accuracy = self._cheapest
        self._restarts = objective.sizes.restarts
        self._central_since: Vector | None = None
        """The point at which forward differences were given up."""
        self._is_guess = False
        """Whether that was on a guess that the run would end there, which no stopping test has borne out."""
        self._pace = Pace()
        self.is_hessian_due = False
        """Whether second differences will follow the run's next gradient, and waste a forward one."""
        self._extrapolation: _Extrapolation | None = None
        self._along_variables = Intervals(objective)
        objective.noise.narrowing = self._along_variables.narrowing
        self._axes: Axes | None = None
        """The directions of the differences, if they are not the variables."""
        self._intervals = self._along_variables
        """The steps along the directions that are in use."""
        self._aligned_at: Vector | None = None
        self._floor_was_sought = np.zeros(objective.sizes.typical.size, bool)
        self._largest_norm = 0.0
        """Of the values, among the points at which differences were central."""

    def derivatives(
        self, x: Vector, value: float | Vector, variables: Indices | None = None
    ) -> tuple[DenseMatrix, CentralDifferences | None]:
        """A row of derivatives for each variable, or for each of `variables`.

        If they are central differences of all variables, what was measured is returned too.
        """
        self._forget_what_is_out_of_date(x)
        site, central = self._site(x, value), None
        chosen = np.arange(x.size) if variables is None else variables
        if self._extrapolation:
            steps = self._extrapolation.steps[chosen]
            near, far = (
                site.around.central(chosen, steps).slopes,
                site.around.central(chosen, 2 * steps).slopes,
            )
            rows = np.where(np.isfinite(far), near + (near - far) / 3, near)  # Richardson's extrapolation
        elif variables is None and (forward := self._forward_steps(x, site)) is not None:
            rows = search.forward_slopes(self._intervals, site, chosen, forward)
        else:  # The first differences of a run are always central, since they have to find the steps.
            central = self._central(x, site, chosen)
            rows = central.stencil.slopes
            floor = self._objective.noise.floor
            if floor and site.around.value.size == 1:
                # At the minimum, a slope that is mere rounding would lead the run on a random walk.
                rows[np.abs(rows[:, 0] * central.stencil.first) < 3 * floor] = 0.0
        if self._axes:
            rows = self._axes.inverse.T @ rows
        if variables is not None:
            return rows, None
        if not self._objective.is_observed:
            self._pace.visit(x, self._scales(x), site.around.size)
            self.is_hessian_due = False
        return rows, central

    def _forward_steps(self, x: Vector, site: Site) -> Vector | None:
        """The steps of forward differences at x, or None if those will not do."""
        if self.accuracy is not Accuracy.FORWARD or np.count_nonzero(self._intervals.longest_sound) < x.size:
            return None
        steps = self._intervals.forward_steps(site)
        if self._objective.is_observed:
            return steps
        if self.is_hessian_due:
            return None
        is_fit = site.around.value.size > 1
        is_ending = self._pace.is_ending(x, self._scales(x), site.around.size, is_fit)
        # In a narrow valley, and in a fit, short moves also occur far from the end.
        if not is_ending and (self._axes or is_fit or not self._pace.is_wandering(x, steps)):
            return steps
        self.switch_to_central(x)
        self._is_guess = is_ending
        return None

    def _forget_what_is_out_of_date(self, x: Vector) -> None:
        noise = self._objective.noise
        if self._restarts != self._objective.sizes.restarts:  # All that was learned was for another scale.
            noise.forget()
            self._start()
        narrowing = self._along_variables.narrowing
        if np.count_nonzero(narrowing < LEAST_SCALE):  # A fine scale may have been left behind.
            np.maximum(narrowing, self._objective.sizes.least_narrowing(x), out=narrowing)
        if self._extrapolation and not self._is_near(x, self._extrapolation.x, SAME_REGION):
            self.accuracy, self._extrapolation = Accuracy.CENTRAL, None
        has_moved_on = self._central_since is not None and not self._is_near(
            x, self._central_since, SAME_REGION
        )
        if self._is_guess and not self._objective.is_observed:
            has_moved_on, self._is_guess, self._pace.has_misled = True, False, True
        if has_moved_on and noise.deviations is None:  # The end was not near after all.
            self.accuracy, self._central_since = self._cheapest, None

    def central_at(self, x: Vector, value: float | Vector) -> CentralDifferences:
        """Central differences for the second derivatives, at a point whose first derivatives left none."""
        site, everyone = self._site(x, value), np.arange(x.size)
        if self._extrapolation is None and self._objective.is_observed:
            steps = self._intervals.central_steps(site)
            return self._with_error(x, site, site.around.central(everyone, steps))
        if self._extrapolation is None:
            return self._central(x, site, everyone)
        # Second differences lose twice the digits, so their steps are longer.
        shortest = self._extrapolation.steps
        steps = np.clip(1e-3 * site.sizes * self._intervals.narrowing, shortest, 20 * shortest)
        return self._with_error(x, site, site.around.central(everyone, steps))

    def switch_to_central(self, x: Vector) -> bool:
        """Give up forward differences while the run stays near x. False if they were not in use."""
        self._is_guess = False
        if self.accuracy is not Accuracy.FORWARD:
            return False
        self.accuracy, self._central_since = Accuracy.CENTRAL, x
        return True

    def switch_to_extrapolated(self, x: Vector, value: float | Vector) -> bool:
        """Use Richardson's extrapolation near x. False if it is in use there, or the user's steps are."""
        if self._objective.given_steps and self._axes is None:
            return False
        if self._extrapolation and self._is_near(x, self._extrapolation.x, SAME_POINT):
            return False
        self._central_since = None
        site = self._site(x, value)
        self._extrapolation = _Extrapolation(x, search.steps_for_extrapolation(self._intervals, site))
        self.accuracy = Accuracy.EXTRAPOLATED
        return True

    @property
    def are_biased_by_offsets(self) -> bool:
        """Whether f rounds some variable such as a date, whose steps must then be too long to be accurate."""
        sizes = self._objective.sizes
        return bool(np.any(sizes.narrowing < LARGE_OFFSET * sizes.rounded_share))

    def forgets_false_noise(self, x: Vector) -> bool:
        """Start afresh if what was taken for noise proves to be the shape of f. True if so."""
        if not self._objective.noise.is_refuted(x, self._scales(x)):
            return False
        self._objective.noise.forget()
        self._start()
        return True

    def finds_more_noise(self, x: Vector, value: float | Vector) -> bool:
        """Measure any noise again, here. True if there is much more than was assumed."""
        objective, size = self._objective, float(np.linalg.norm(value))
        return objective.noise.measure_again(x, size, objective.sizes.typical, objective.precision)

    def align_with_hessian(self, x: Vector, H: DenseMatrix) -> bool:
        """Take later differences along the eigenvectors of an ill-conditioned H. True the first time."""
        if self._objective.given_steps or self._extrapolation or not (self._may_rotate(x) and is_finite(H)):
            return False
        root = np.sqrt(np.abs(H.diagonal()))
        curved = root.nonzero()[0]
        if curved.size < 2:
            return False
        is_first_time = self._axes is None
        if is_first_time:
            with_unit_diagonal = H[curved][:, curved] / (root[curved, None] * root[curved])
            eigenvalues = np.abs(dsyevd(with_unit_diagonal, compute_v=False)[0]).tolist()
            if min(eigenvalues) > ILL_CONDITIONED * max(eigenvalues):
                return False
        self._turn_to(Axes.of_hessian(H, x, self._scales(x), self._objective.domain))
        return is_first_time

    def align_with_jacobian(self, x: Vector, J: DenseMatrix) -> bool:
        """Take later differences along the singular vectors of a nearly singular J. True if that is a change.

        They are chosen again only once x has moved far. They replace even the user's own steps, since no
        steps along the variables could resolve such a J.
        """
        objective = self._objective
        is_recent = self._aligned_at is not None and self._is_near(x, self._aligned_at, SAME_REGION)
        if is_recent or not self._may_rotate(x) or len(J) < x.size:
            return False
        # Steps along axes from far away may be lost in the noise, which then hides how singular J is.
        if self._aligned_at is None and conditioning(J) > NEARLY_SINGULAR:
            return False
        self._turn_to(Axes.of_jacobian(J, x, self._scales(x), objective.domain))
        self._aligned_at, self._extrapolation, self.accuracy = x, None, Accuracy.CENTRAL
        return True

    def jacobian_error(self, central: CentralDifferences | None, J: DenseMatrix) -> float | None:
        """The error of J's small singular values, with its columns scaled to length 1.

        None unless the differences were taken along its singular vectors.
        """
        if central is None or central.axes is None:
            return None
        errors, lengths = central.errors_along_axes(J)
        # Noise may have lifted a singular value above the threshold. Or it may hide one between two axes.
        is_small = norms(central.stencil.slopes) < 10 * np.maximum(NEARLY_SINGULAR, errors) * lengths
        if not is_small.any() and conditioning(J) < 10 * errors.max():
            is_small[:] = True
        return 10 * float(errors[is_small].max()) if is_small.any() else None  # With a margin of ten.

    def _scales(self, x: Vector) -> Vector:
        """The moves over which the values change much: the sizes at x, or less for a variable like a date."""
        return self._objective.sizes.at(x) * self._along_variables.narrowing

    def _may_rotate(self, x: Vector) -> bool:
        is_coarse = EPS * np.abs(x) > COARSEST_SPACING * self._scales(x)
        return not np.count_nonzero(is_coarse)

    def _turn_to(self, axes: Axes) -> None:
        curvatures = None if axes.curvatures is None else np.maximum(axes.curvatures, 1e-300)
        self._axes, self._intervals = axes, Intervals(self._objective, curvatures, rotated=True)

    def _site(self, x: Vector, value: float | Vector) -> Site:
        """The function around x, in the coordinates of the axes. Those are given up too near a bound."""
        objective, values = self._objective, np.atleast_1d(value)

        def measure_noise() -> bool:
            norm = float(np.linalg.norm(values))
            return objective.noise.measure(x, norm, objective.sizes.typical, objective.precision)

        if self._axes:
            if around := self._axes.around(objective.values, objective.domain, x, values):
                magnitudes = np.maximum(norms(self._axes.inverse * x * objective.sizes.rounded_share), 1.0)
                shortest = SHORTEST_ROTATED_STEP * np.maximum(norms(self._axes.inverse * x), 1.0)
                return Site(around, around.x, magnitudes, shortest, measure_noise)
            self._axes, self._intervals, self._extrapolation = None, self._along_variables, None
        around = Neighbourhood(objective.values, objective.domain, x, values)
        return Site(around, objective.sizes.typical, x, SHORTEST_STEP * np.abs(x), measure_noise)

    def _central(self, x: Vector, site: Site, variables: Indices) -> CentralDifferences:
        objective, intervals = self._objective, self._intervals
        if objective.given_steps and self._axes is None:
            steps = objective.given_steps(x)[variables]
            return self._with_error(
                x, site, search.stencil_with_given_steps(intervals, site, variables, steps)
            )

        has_no_size = (x == 0) & (intervals.longest_sound == 0)
        stencil = search.central_stencil(intervals, site, variables)
        if self._axes is None and self._finds_noise_floor(site, variables, stencil):
            stencil = search.central_stencil(intervals, site, variables)

        # For a variable that starts at 0, the step that was found is the first sign of its size.
        if np.count_nonzero(has_no_size):
            has_no_size[variables] &= norms(stencil.first_rise) > CLEAR * intervals.noise(site)
            has_no_size &= intervals.longest_sound > 0
        if np.count_nonzero(has_no_size):
            implied = intervals.longest_sound / objective.precision ** (1 / 3)
            objective.sizes.revise(floor=np.where(has_no_size, implied, objective.sizes.floor))
        return self._with_error(x, site, stencil)

    def _finds_noise_floor(self, site: Site, variables: Indices, stencil: Stencil) -> bool:
        """Test the assumption behind very short steps: that the noise vanishes along with x and the values.

        It fails for cosh(x) − 1, for example. It is tested once for each variable that comes near 0 while
        the values do. True if noise was found, so that other steps are needed.
        """
        around, sizes, intervals = site.around, site.sizes[variables], self._intervals
        self._largest_norm = max(self._largest_norm, around.size)
        if around.size > max(NEAR_ZERO * self._largest_norm, norms(stencil.first_rise).max()):
            return False
        is_suspect = np.abs(around.x[variables]) < NEAR_ZERO * sizes
        if is_suspect.any():
            steps = np.minimum(np.abs(stencil.first), intervals.central_steps(site)[variables])
            is_suspect &= steps < SHORT_STEP * sizes
        if around.size == 0 and not stencil.first_rise.any():
            is_suspect[:] = True
        if not (is_suspect & ~self._floor_was_sought[variables]).any():
            return False

        suspects, line = variables[is_suspect], np.zeros(around.x.size)
        self._floor_was_sought[suspects] = True
        line[suspects] = site.sizes[suspects]
        assumed = intervals.noise(site)
        moves = self._objective.noise.measure_floor(around.x, line, partial(intervals.rounding, site))
        if moves is None:
            return intervals.noise(site) > search.WORTH_REPEATING**2 * assumed
        search.start_over(intervals, site, suspects, 10 * moves[suspects])
        # After a start that was itself next to 0, these moves are the only sign of the true sizes.
        self._objective.sizes.widen(moves / FLOOR_SPACING)
        return True

    def _with_error(self, x: Vector, site: Site, stencil: Stencil) -> CentralDifferences:
        """The stencil, with an estimate of the error of the second derivatives that it gives."""
        noise, error = self._intervals.noise(site), SECOND_DIFFERENCE_ERROR
        if self._objective.noise.deviations is not None:
            bends = stencil.bends / noise
            largest_bend = max(float(bends.max(where=bends < np.inf, initial=0)), LEAST_BEND)
            error = max(error, 0.3 / largest_bend)
        return CentralDifferences(
            x, site.around, stencil, self._axes, noise, error**2 if self._axes else error
        )

    def _is_near(self, x: Vector, there: Vector, fraction: float) -> bool:
        sizes = self._objective.sizes
        return np.count_nonzero(np.abs(x - there) <= fraction * sizes.narrowing * sizes.typical) == x.size
