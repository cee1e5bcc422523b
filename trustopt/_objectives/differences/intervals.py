"""The step of a finite difference, for each variable: it follows the units, the curvature and the noise.

A step must change the values by much more than their noise, and yet be short enough for a parabola to fit.
Source: Shi, Xuan, Oztoprak and Nocedal, arXiv 2102.09762.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from trustopt._core import EPS, Matrix, Vector
from trustopt._core.box import Mask
from trustopt._objectives.differences.stencils import Indices, Neighbourhood, Stencil, norms
from trustopt._objectives.objective import Objective

LONGEST = 0.3
"""The share of its variable's size beyond which no step goes, unless nothing shorter moves the values."""
SHORTEST = 1e4 * EPS
"""The share of x below which too few of a step's digits are left."""
MOST_BEND, LEAST_BEND = 1e6, 100.0
"""A central step should bend the values by this many times their noise: six digits where they allow it."""
BEND_ALONG_EIGENVECTORS = 300.0
"""There two digits of each curvature will do, and a longer step would climb the wall of a curved valley."""
FORWARD_DIGITS, CENTRAL_DIGITS = 1e7, 1e10
"""Where the values do not bend, a step is long enough once it changes them by this many times their noise."""
SILENT = 1e3
"""A change below this many times the noise is no response."""
FARTHEST, FARTHEST_FROM_ZERO, FARTHEST_FROM_TINY = 1e30, 1e8, 1e-3
"""How long a first step may grow in search of a response: if no variable gives one, if this one starts at
0, and if it starts so near 0 that its value may be what is left of an earlier fit."""
NEAR_ZERO = 1e-2
"""Below this fraction of its size, the value of a variable says little of how it acts."""
STEPS_PER_SCALE = 300
"""A step that had to be shortened is about this many times below the scale on which its variable acts."""
MOST_TRIES = 12


@dataclass(frozen=True)
class Site:
    """Where differences are taken, with the sizes of its coordinates and a way to look for noise there."""

    around: Neighbourhood
    sizes: Vector
    magnitudes: Vector
    """Rounding x moves each coordinate by about the precision times this."""
    measure_noise: Callable[[], bool]


class Intervals:
    """What a run has learned of the steps along one set of directions."""

    def __init__(self, objective: Objective, curvatures: Vector | None = None) -> None:
        self._objective, n = objective, objective.sizes.typical.size
        self._most_bend = MOST_BEND if curvatures is None else BEND_ALONG_EIGENVECTORS
        self._slope = np.zeros(n)
        self._curvature = np.full(n, np.inf) if curvatures is None else curvatures.copy()
        """The size of the second derivative along each direction, when it was last measured."""
        self.narrowing = np.ones(n)
        """Below 1 for a variable on which the values depend more finely than its size suggests."""
        self.extent = np.zeros(n) if curvatures is None else np.full(n, EPS)
        """The longest step that has proved sound; 0 until the variable has been looked at."""

    def noise(self, site: Site) -> float:
        """The measured noise, or else the rounding of the values and of the terms that cancel in them."""
        size = site.around.size
        return max(self.rounding(site, size), self._objective.noise.level(size), 1e-300)

    def rounding(self, site: Site, size: float) -> float:
        """The rounding error in values of this norm, near the site."""
        x = site.magnitudes
        terms = float(np.linalg.norm(x * self._slope))
        # At a minimum of a sum of squares, they cancel before they are squared.
        if site.around.value.size == 1:
            terms += math.sqrt(size * (x * x @ np.where(self._curvature < np.inf, self._curvature, 0.0)))
        return self._objective.precision * (size + (terms if terms < np.inf else 0.0))

    def start_over(self, site: Site, variables: Indices, steps: Vector) -> None:
        """Replace what is known of some variables by what steps of a sound length show."""
        self._remember(site, variables, site.around.central(variables, steps))
        self.narrowing[variables], self.extent[variables] = 1.0, 30 * steps

    def wanted_bend(self, site: Site, noise: float) -> Vector:
        """In units of the noise. A longer step would bias the slope by more than the noise hides anyway."""
        return (2 * site.sizes * self.narrowing * np.sqrt(self._curvature / noise)).clip(
            LEAST_BEND, self._most_bend
        )

    def central_steps(self, site: Site) -> Vector:
        noise = self.noise(site)
        for_bend = np.sqrt(self.wanted_bend(site, noise) * noise / self._curvature)
        if site.around.value.size > 1:
            # Residuals keep their slope at a minimum, and its ratio to their curvature is their length scale.
            balanced = 3 * np.cbrt(noise / self._curvature * self._slope / self._curvature)
            for_bend = np.fmin(for_bend, np.maximum(balanced, np.sqrt(LEAST_BEND * noise / self._curvature)))
        return self._steps(site, 1 / 3, np.fmin(for_bend, CENTRAL_DIGITS * noise / self._slope))

    def _steps(self, site: Site, power: float, for_noise: Vector) -> Vector:
        """The textbook's step, a power of the precision times x, lengthened to stand clear of the noise."""
        x = np.abs(site.around.x)
        textbook = np.maximum(self._objective.precision**power * self.narrowing, SHORTEST) * x
        steps = np.maximum(textbook, np.fmin(for_noise, np.maximum(LONGEST * site.sizes, self.extent)))
        return np.maximum(steps, EPS**2 * site.sizes)

    def forward(self, site: Site, variables: Indices) -> Matrix:
        """Slopes by forward differences, and by central ones where the step no longer suits."""
        noise = self.noise(site)
        for_noise = np.fmin(2 * np.sqrt(noise / self._curvature), FORWARD_DIGITS * noise / self._slope)
        moves, rises = site.around.forward(variables, self._steps(site, 1 / 2, for_noise)[variables])
        slopes, changes = rises / moves[:, None], norms(rises)
        too_short = (changes == 0) & (self._slope[variables] > 0)
        suits = ~too_short & (changes < 1e-2 * site.around.size + 100 * FORWARD_DIGITS * noise)
        self._slope[variables[suits]] = norms(slopes)[suits]
        if not suits.all():
            slopes[~suits] = self.central(site, variables[~suits]).slopes
        return slopes

    def central(self, site: Site, variables: Indices) -> Stencil:
        """Central differences, made again for each variable whose step turns out too long or too short."""
        x, new = site.around.x, self.extent[variables] == 0
        first = self._objective.precision ** (1 / 3) * np.where(x == 0, site.sizes, np.abs(x))
        stencil = site.around.central(
            variables, np.where(new, first[variables], self.central_steps(site)[variables])
        )
        shortened = self._shorten(site, variables, stencil, new)
        self._remember(site, variables, stencil)
        # After a long move, the curvature that chose the step may be far too small.
        if (stale := ~new & (self.central_steps(site)[variables] < np.abs(stencil.first) / 10)).any():
            stencil[stale] = site.around.central(variables[stale], self.central_steps(site)[variables[stale]])
            self._remember(site, variables, stencil)
        self._lengthen(site, variables, stencil, np.flatnonzero(~shortened), new)
        self.extent[variables] = np.maximum(self.extent[variables], np.abs(stencil.first))
        return stencil

    def given(self, site: Site, variables: Indices, steps: Vector) -> Stencil:
        """Central differences with the user's steps, except for those that are lost in the noise.

        That is the fate of a relative step when its variable nears 0. Those are lengthened.
        """
        stencil = site.around.central(variables, steps)
        changes = np.maximum(norms(stencil.first_rise), norms(stencil.second_rise))
        is_clear = changes > SILENT * self.noise(site)
        self._remember(site, variables[is_clear], stencil[is_clear])
        is_near_zero = np.abs(site.around.x[variables]) < NEAR_ZERO * site.sizes[variables]
        least_change = np.where(is_near_zero, FORWARD_DIGITS, SILENT) * self.noise(site)
        if (lost := np.flatnonzero(changes < least_change)).size:
            own = self.central(site, variables[lost])
            is_longer = np.abs(own.first) > np.abs(stencil.first[lost])
            stencil[lost[is_longer]] = own[is_longer]
        return stencil

    def _remember(self, site: Site, variables: Indices, stencil: Stencil) -> None:
        """A curvature that is lost in the noise may be as large as the noise allows."""
        slopes = norms(stencil.slopes)
        self._slope[variables] = np.where(slopes < np.inf, slopes, 0.0)
        self._curvature[variables] = np.fmin(norms(stencil.curvatures), np.inf)  # NaN counts as inf.
        self._curvature[variables] = np.maximum(
            self._curvature[variables], self.noise(site) / stencil.first**2
        )

    def _shorten(self, site: Site, variables: Indices, stencil: Stencil, new: Mask) -> Mask:
        """Shorten the steps over which the values bend much, until a shorter one confirms the curvature."""
        around, shortened = site.around, np.zeros(variables.size, bool)
        x = np.abs(around.x[variables])
        # Later steps come from measured curvatures, and are in doubt only if those have grown much.
        pending = np.flatnonzero(new | ~(norms(stencil.curvatures) <= 1e3 * self._curvature[variables]))
        for _ in range(MOST_TRIES):
            now = stencil[pending]
            slight = 1e-6 * around.size + 1e-3 * norms(now.first_rise) + 10 * MOST_BEND * self.noise(site)
            bent = ~(norms(now.curvatures) * now.first**2 <= slight) | ~np.isfinite(norms(now.slopes))
            bent &= np.abs(now.first) > 30 * SHORTEST * x[pending]
            if not bent.any():
                break
            now, pending = now[bent], pending[bent]
            shorter = around.central(variables[pending], np.abs(now.first) / 30)
            growth = norms(shorter.curvatures) / norms(now.curvatures)
            # A bend that does not shrink with the step is a narrow feature, noise, or a jump.
            abrupt = growth > 100
            if (narrow := np.flatnonzero(abrupt & _is_own_feature(around, stencil, now))).size:
                resolved, finer = _zoomed_in(around, variables[pending[narrow]], shorter[narrow])
                shorter[narrow[resolved]], abrupt[narrow[resolved]] = finer[resolved], False
            if abrupt.any():
                if site.measure_noise():
                    break
                stencil[pending[abrupt]] = around.beside_a_jump(variables[pending[abrupt]], now[abrupt])
            vanished = (norms(shorter.first_rise) == 0) & np.isfinite(norms(now.slopes))
            # A curvature that has changed by less than 1% is settled, but the longer step may bias the slope.
            settled = np.abs(growth - 1) < 0.01
            bias = norms(shorter.slopes - now.slopes) * np.abs(now.first)
            is_biased = bias > 1e-4 * norms(now.first_rise) + MOST_BEND * self.noise(site)
            better = ~(abrupt | vanished) & (is_biased | ~settled)
            stencil[pending[better]], shortened[pending[better]] = shorter[better], True
            pending = pending[better & ~settled]
        narrowed = shortened & (x > 0)
        relative = np.abs(stencil.first[narrowed] / x[narrowed])
        self.narrowing[variables[narrowed]] = np.minimum(STEPS_PER_SCALE * relative, 1.0)
        return shortened

    def _lengthen(
        self, site: Site, variables: Indices, stencil: Stencil, pending: Indices, new: Mask
    ) -> None:
        """Lengthen the steps that are lost in the noise, for as long as the longer bears out the shorter."""
        x, sizes = np.abs(site.around.x[variables]), site.sizes.copy()
        if self._objective.noise.deviations is None:
            sizes[variables[new & (x == 0)]] = FARTHEST_FROM_ZERO
        site = replace(site, sizes=sizes)
        for _ in range(MOST_TRIES):
            noise, steps, wanted = (
                self.noise(site),
                np.abs(stencil.first),
                self.central_steps(site)[variables],
            )
            silent = np.maximum(norms(stencil.first_rise), norms(stencil.second_rise)) < SILENT * noise
            if (unknown := new & silent).any():
                farthest = (
                    FARTHEST if silent.all() else np.where(x == 0, FARTHEST_FROM_ZERO, FARTHEST_FROM_TINY)
                )
                wanted[unknown] = np.maximum(wanted, np.minimum(np.maximum(1e4 * steps, 1e-12), farthest))[
                    unknown
                ]
            if not (pending := pending[wanted[pending] > 10 * steps[pending]]).size:
                break
            now, longer = stencil[pending], site.around.central(variables[pending], wanted[pending])
            t, change = now.first[:, None], norms(now.first_rise)
            misfit = norms(longer.slopes * t + longer.curvatures * t * t / 2 - now.first_rise)
            sound = misfit <= 30 * noise + 0.1 * change
            if (np.isfinite(misfit) & ~sound & (change > 30 * noise)).any() and site.measure_noise():
                sound = np.isfinite(misfit)
            sound &= np.abs(longer.first) > 2 * np.abs(now.first)  # The box may have no room for it.
            pending = pending[sound]
            stencil[pending] = longer[sound]
            self._remember(site, variables[pending], stencil[pending])

    def most_consistent(self, site: Site) -> Vector:
        """The steps at which an extrapolated difference is best confirmed by the next longer one."""
        around, first = site.around, self.central_steps(site)
        steps, pending = first.copy(), np.arange(first.size)
        noise = max(self._objective.precision * around.size, self._objective.noise.level(around.size))
        for _ in range(4):
            ladder = np.outer(
                6.0 ** np.arange(-2, 4), np.maximum(steps, 10 * SHORTEST * np.abs(around.x))[pending]
            )
            stencils = [around.central(pending, h) for h in ladder]
            slopes = np.array([stencil.slopes for stencil in stencils])
            extrapolated = slopes[:-1] - np.diff(slopes, axis=0) / (6**2 - 1)
            errors = np.array([norms(gap) for gap in np.diff(extrapolated, axis=0)]) + noise / ladder[:-2]
            # Steps too short to change the values agree perfectly, on a slope of 0.
            changed = np.array([norms(s.first_rise) + norms(s.second_rise) > 0 for s in stencils[:-2]])
            errors[~(np.isfinite(errors) & changed)] = np.inf
            best, found = errors.argmin(axis=0), np.isfinite(errors.min(axis=0))
            steps[pending[found]] = 2 * ladder[best, np.arange(best.size)][found]
            if not (pending := pending[found & (best == 0)]).size:
                break
        return np.minimum(steps, np.maximum(first, 1e-3 * site.sizes))


def _is_own_feature(around: Neighbourhood, everyone: Stencil, bent: Stencil) -> Mask:
    """Whether each bend may come from a step over a whole peak or period, as that of a date can.

    A jump would show on one side only. Noise would show in every variable, and is small beside the values.
    """
    sides = np.array([norms(bent.first_rise), norms(bent.second_rise)])
    bends = norms(everyone.curvatures) * everyone.first**2
    least_bend = bends.min(where=norms(everyone.first_rise) > 0, initial=np.inf)
    change = sides.min(axis=0)
    return (change > 1e-3 * sides.max(axis=0)) & (change > min(0.1 * around.size, 1e5 * least_bend))


def _zoomed_in(around: Neighbourhood, variables: Indices, stencil: Stencil) -> tuple[Mask, Stencil]:
    """Shorten the steps until the changes shrink along with them. Also says for which that happened."""
    pending, resolved = np.arange(variables.size), np.zeros(variables.size, bool)
    for _ in range(MOST_TRIES // 2):
        pending = pending[
            np.abs(stencil.first[pending]) > 30 * SHORTEST * np.abs(around.x[variables[pending]])
        ]
        if not pending.size:
            break
        now = stencil[pending]
        stencil[pending] = shorter = around.central(variables[pending], np.abs(now.first) / 30)
        before, after = (np.array([norms(s.first_rise), norms(s.second_rise)]) for s in (now, shorter))
        resolved[pending] = (after.min(axis=0) > 0) & (after.max(axis=0) < before.max(axis=0) / 20)
        pending = pending[~resolved[pending]]
    return resolved, stencil
