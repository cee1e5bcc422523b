"""Looks at f itself along the directions on which derivatives leave doubt."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from trustopt._core import Vector, is_finite
from trustopt._core.state import Jump
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR, noise_at_least, noise_at_most, term_size
from trustopt.stopping.findings import Finding, Indices, Plateau
from trustopt.stopping.progress import Progress
from trustopt.stopping.second_order import FAINT, FLAT_KRYLOV, CurvatureCheck
from trustopt.stopping.tails import dies_away

NEAR = 0.03
"""The first length to probe: far enough for a quartic to rise out of the noise."""
MOST_GROUPS = 10
WALL = 1e3
"""A rise of this many times the noise is a wall, and ends a climb."""
MIXING_ERROR = 1e-10
"""A direction that mixes variables is inexact, and f rises along it by this share of the stiffness."""
TOWARDS_ZERO = (0.5, 0.1, 1e-2, 1e-3, 1e-5)
"""The shares of itself to which a variable is shrunk, since its effect may come back only near 0."""
AGAIN = 1.37
"""A multiple of the way so far. It is not 1, lest minimizers at equal steps look like a plateau."""
DIED_AWAY = 1e-12
"""If the slope decays by this factor before it reaches 0, f levels off like exp(−x). If not, it has a flat
minimum like max(0, x)."""


class LineProbe:
    """Each probe moves along a direction scaled so that length 1 changes some variable by its whole size.

    A fall that the gradient accounts for is no news, up to `expected`: what the stopping test chose to forgo.
    """

    def __init__(self, found: CurvatureCheck, progress: Progress, expected: float) -> None:
        objective = Objective.of(found.point)
        self._objective, self._found, self._x0 = objective, found, progress.x0
        self._roughness = progress.roughness
        self._late_gain = progress.f_half_way - found.point.f
        self._resolved = objective.by_differences and found.resolves_all
        """Whether a direction counts as flat only because differences make H inexact."""
        self._point, self._expected = found.point, expected

    def doubtful(self, direction: Vector) -> Finding:
        """Probe a direction of little or negative curvature, both ways."""
        v = self._unit(direction)
        if v is None:
            return None
        curvature = float(v @ (self._point.H @ v))
        if curvature < 0:
            # The length below which the model itself expects no fall that would count.
            shortest = max(math.sqrt(4 * self._least_fall / -curvature), 4 * self._allowance(v) / -curvature)
            longest = 1.0 if self._allowance(v) else min(max(1.0, 4 * shortest), 1e8)
            lengths = longest / 4.0 ** np.arange(30)
            if lower := self._first_lower(v, lengths[lengths >= shortest]):
                return lower
            if -curvature > FLAT_KRYLOV * self._point.H.error * self._found.stiffness:
                return None
        return self._level(v)

    def _level(self, v: Vector) -> Finding:
        tolerance = self._least_rise + MIXING_ERROR * self._found.stiffness * (np.count_nonzero(v) > 1)
        finding = self._both_ways(v, tolerance) or self._asymptote(v)
        return None if isinstance(finding, Plateau) and self._is_a_ray_of_minimizers(v) else finding

    def _is_a_ray_of_minimizers(self, v: Vector) -> bool:
        """Whether v leads to the origin, and f depends on x's direction alone, as a Rayleigh quotient does.

        Near the origin the least error in v then raises f, which looks like the edge of a plateau.
        """
        x, along = self._point.x / self._found.sizes, v / self._found.sizes
        is_radial = (x @ along) ** 2 > 0.99 * (x @ x) * (along @ along)
        if not (is_radial and np.count_nonzero(v) > 1):
            return False
        return abs(self._rise((TOWARDS_ZERO[-1] - 1) * self._point.x)) <= self._least_rise

    def onward(self, s: Vector) -> Finding:
        """Probe beyond the last step, where the curvature was dying: f may turn down, or never turn up."""
        v = self._unit(s, downhill=False)
        if v is None:
            return None
        last = float(np.abs(s / self._found.sizes).max())
        first = max(min(10 * last, max(1.0, 2 * last)), 1e-5)
        lower, rise, _ = self._climb(
            v, first * 10.0 ** np.arange(max(1, 1 - int(math.log10(first)))), self._least_rise
        )
        if lower or rise > self._least_rise:
            return lower
        return self._level(v)

    def backward(self) -> Plateau | None:
        """Where every derivative is 0, look back towards the start for how they came to vanish."""
        way = self._point.x - self._x0
        if not way.any() or not self._rise(way / 2) <= self._least_rise:
            return None
        return self._plateau(way, 0.0, -1.0)

    def downhill(self, direction: Vector) -> Jump | None:
        """Search a direction at the model's best length, and then at every length from long to short."""
        v = self._unit(direction)
        if v is None:
            return None
        best = -(self._point.g @ v) / (v @ (self._point.H @ v))
        return self._first_lower(v, [best] * bool(1e-8 < best < 1) + list(0.5 / 8.0 ** np.arange(10)))

    def ahead(self, direction: Vector) -> Jump | None:
        """Search one way only, as from a bound, unless f curves upward along it."""
        v = self._unit(direction, downhill=False)
        if v is None or v @ (self._point.H @ v) > FAINT * self._found.stiffness:
            return None
        return self._first_lower(v, (1.0, NEAR, NEAR**2))

    def step(self, s: Vector) -> Jump | None:
        """Try one step as it is."""
        return self._first_lower(s, [1.0])

    def beyond(self) -> Jump | None:
        """Go on the way that the run came, where x is so large that its rounding hides the fall from H."""
        v = self._unit(self._point.x - self._x0, downhill=False)
        return None if v is None else self._climb(v, (0.5, 1e2, 1e4), 0.0)[0]

    def outward(self) -> Finding:
        """Go on along the ray from the start, after a run that went far.

        A loss on separable classes falls along that ray for ever, though each variable alone meets a wall.
        """
        way = AGAIN * (self._point.x - self._x0)
        if self._counts(fall := -self._rise(way), way):
            return Jump(way, fall)
        return self._plateau(way, 1.0, -1 / AGAIN) if -fall <= self._least_fall else None

    def idle(self, variables: Indices) -> Iterator[Finding]:
        """Probe the variables on which f hardly depends here.

        Most are at a singular minimum, where the slope points back from both sides. One probe clears all of
        those, and the rest are probed singly, or in groups if they are many.
        """
        x, sizes = self._point.x, self._found.sizes
        outward = np.zeros(x.size)
        outward[variables] = np.copysign(sizes * fixed_random_vector(x.size), x)[variables] / 1.5
        if variables.size > 1 and not self._objective.by_differences:
            held = np.ones(x.size, bool)
            for s in NEAR * outward, -NEAR * outward:
                point = self._objective.try_at(x + s)
                if self._counts(fall := self._point.f - point.f, s):
                    yield Jump(s, fall)
                held &= point.g * s > WALL * self._least_rise
            variables = variables[~held[variables]]
        for group in np.array_split(variables, min(variables.size, MOST_GROUPS)) if variables.size else ():
            v = np.zeros(x.size)
            v[group] = outward[group]
            yield self.doubtful(v)

    def _both_ways(self, v: Vector, tolerance: float) -> Finding:
        """A rise on both sides is a minimum, and none on either is a family. One side alone is a plateau."""
        climbs = []
        for side in v, -v:
            lower, rise, length = self._climb(side, self._rungs(side), WALL * tolerance)
            if lower:
                return lower
            climbs.append((rise, length, side))
        (low, far, side), (high, near, _) = sorted(climbs, key=lambda climb: climb[0])
        if high <= WALL * tolerance:
            return self._tail_behind(v, tolerance) if low <= tolerance else None
        j = self._leading(v)
        towards_zero = -self._point.x[j] / side[j] > 2 * NEAR
        if low <= tolerance and far > NEAR and not towards_zero:
            level = near <= far or self._rise(near * side) < high / WALL
            return self._plateau(side, far, -near) if level else None
        # Unequal rises betray a cubic term, which wins at a shorter length on the lower side.
        return self._first_lower(side, (NEAR / 10, NEAR / 300)) if low < 0.9 * high else None

    def _tail_behind(self, v: Vector, tolerance: float) -> Plateau | None:
        """Look back along a level direction as far as the run has come along it, past any variable's 0."""
        if np.count_nonzero(v) == 1 or self._late_gain == math.inf:
            return None
        # The projection of the way back, in variables that give H a unit diagonal.
        weighted = v * self._found.uncoupled_curvatures()
        back = v * (weighted @ (self._x0 - self._point.x)) / (weighted @ v)
        if not is_finite(back) or not (behind := self._rise(back)) > WALL * tolerance:
            return None
        is_tail = self._rise(-back) <= behind / WALL and dies_away(
            lambda t: self._rise(t * back), 1.0, tolerance
        )
        return Plateau(int(np.abs(weighted * v).argmax())) if is_tail else None

    def _asymptote(self, v: Vector) -> Plateau | None:
        """A run that has gone far out along a flat direction, with much less ahead of it than behind."""
        x, sizes, j = self._point.x, self._found.sizes, self._leading(v)
        way, along = (x - self._x0) / sizes, v / sizes
        cosine = way @ along / math.sqrt((way @ way) * (along @ along) or math.inf)
        has_grown = (np.abs(x) > 20 * np.abs(self._x0)) & (np.abs(along) > 0.3)
        if not (has_grown.any() and abs(cosine) > 0.9):
            return None
        out = 0.9 * v * x[j] / v[j]
        behind = self._rise(-out)
        # In a curved valley a straight probe climbs both ways, but far more than the run itself lately fell.
        ahead = min(self._rise(out), math.inf if self._resolved else 10 * self._late_gain)
        return Plateau(j) if behind > 100 * max(ahead, self._least_fall) else None

    def _rungs(self, v: Vector) -> list[float]:
        """Lengths to try: ever longer, and back to where the leading variable started, but not past its 0."""
        j = self._leading(v)
        to_zero, to_start = -self._point.x[j] / v[j], (self._x0[j] - self._point.x[j]) / v[j]
        rungs = [NEAR, 0.9]
        if to_zero > 2 * NEAR:
            alone = np.count_nonzero(v) == 1 or self._found.stiffness == 0
            if not alone:  # Nor past that of another which moves much: a norm has a kink there.
                moving = np.abs(v / self._found.sizes) > 0.1
                zeros = -self._point.x[moving] / v[moving]
                to_zero = zeros[zeros > 2 * NEAR].min()
            remainders = TOWARDS_ZERO if alone else (0.1,)
            rungs = [NEAR, *(to_zero * (1 - r) for r in remainders)]
        return sorted(
            [*rungs, to_start] if to_start > max(rungs) or (to_start > NEAR and len(rungs) > 2) else rungs
        )

    def _climb(self, v: Vector, lengths: Iterable[float], enough: float) -> tuple[Jump | None, float, float]:
        """Walk out until f has risen by `enough`. Gives the lowest point, the highest rise, and how far."""
        lowest, highest, reached = None, 0.0, 0.0
        for t in lengths:
            rise = self._rise(t * v)
            if math.isnan(rise):
                break
            if self._counts(-rise, t * v) and (lowest is None or -rise > lowest.decrease):
                lowest = Jump(t * v, -rise)
            highest, reached = max(highest, rise), t
            if rise > enough:
                break
        return lowest, highest, reached

    def _first_lower(self, v: Vector, lengths: Iterable[float]) -> Jump | None:
        for t in lengths:
            if self._counts(fall := -self._rise(t * v), t * v):
                return Jump(t * v, fall)
        return None

    def _plateau(self, v: Vector, level: float, steep: float) -> Plateau | None:
        """Tell a dying tail from the truly flat bottom of a hinge, by how the slope vanishes at its edge."""

        def slope(t: float) -> float:
            return abs(float(self._objective.try_at(self._point.x + t * v).g @ v))

        def rise_at(share: float) -> float:
            return self._rise((level + share * (steep - level)) * v)

        plateau = Plateau(self._leading(v))
        if self._objective.by_differences:  # They cannot show a slope that has all but vanished.
            is_level = self._rise(level * v) == 0
            return None if is_level and not dies_away(rise_at, 1.0, self._least_rise) else plateau
        if slope(level) != 0:
            return plateau
        slopes, edge = [slope(steep)], level
        for _ in range(60):
            if found := slope(middle := (edge + steep) / 2):
                steep = middle
                slopes.append(found)
            else:
                edge = middle
            if len(slopes) > 6:
                break
        return plateau if min(slopes) <= DIED_AWAY * max(slopes) and (level or edge) else None

    def _rise(self, s: Vector) -> float:
        """NaN where f is undefined. Beyond a bound, the nearest point counts only if it is lower."""
        x, domain = self._point.x + s, self._objective.domain
        inside = domain.contains(x)
        if not inside and np.array_equal(domain.project(x), self._point.x):
            return math.nan
        rise = self._objective.try_at(x).f - self._point.f
        return rise if rise > -math.inf and (inside or rise < 0) else math.nan

    def _counts(self, fall: float, s: Vector) -> bool:
        return fall > self._least_fall + 3 * self._roughness + 2 * self._allowance(s)

    def _allowance(self, s: Vector) -> float:
        return min(float(np.abs(self._point.g) @ np.abs(s)), self._expected)

    def _leading(self, v: Vector) -> int:
        return int(np.abs(v / self._found.sizes).argmax())

    def _unit(self, direction: Vector, downhill: bool = True) -> Vector | None:
        if isinstance(H := self._point.H, OnFace):
            direction = np.where(H.held, 0.0, direction)
        length = np.abs(direction / self._found.sizes).max()
        if not 0 < length < math.inf:
            return None
        return direction / (-length if downhill and self._point.g @ direction > 0 else length)

    @property
    def least_change(self) -> float:
        """The least change in f, up or down, that is surely more than noise."""
        return self._least_rise + 3 * self._roughness

    @cached_property
    def _terms(self) -> float:
        return term_size(self._point.x, self._point.H)

    @cached_property
    def _least_fall(self) -> float:
        """It errs low, so that no real descent is missed."""
        return noise_at_least(self._point, max(self._terms, self._found.stiffness))

    @cached_property
    def _least_rise(self) -> float:
        """It errs high, so that noise is not taken for a wall."""
        return noise_at_most(self._point, CLEAR * self._terms)
