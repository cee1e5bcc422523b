"""The search along flat variables: those that can move by half their size and leave f as it is.

Such a variable may be unused, or lie on the flat bottom of a hinge, and then x is a minimizer. But more often
its effect has underflowed, as that of a peak's centre does far from the data. No derivative can tell these
apart, so f is tried over many orders of magnitude.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from trustopt._core import Indices, Vector
from trustopt._core.state import Jump, Point
from trustopt._linalg.face import OnFace
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective
from trustopt.stopping.candidate import Candidate
from trustopt.stopping.findings import Finding, Plateau, Restart
from trustopt.stopping.progress import Progress
from trustopt.stopping.tails import dies_away

Path = Callable[[float], Vector]
"""The point at a distance from x, which is counted in decades."""

DECADES = (1.0, 3.0, 8.0, 20.0, 50.0)
"""The distances to try. They span the physical constants in SI units."""
HALF_A_SIZE = math.log10(1.5)
"""The distance at which a variable has moved by half its size."""
MOST_DECADES_IN_A_STEP = 12.0
"""A step is added to x, so one that shrinks a variable further would leave it too few digits."""
BEYOND_ANY_SQUARE = 160.0
"""The decades at which the square of a variable overflows."""
MOST_FLAT_GROUPS = 12
"""More variables than this are moved in groups."""
MOST_EDGES = 3
"""How many of the places where f begins to change are examined for a tail."""
GRID_POINTS = 16
"""The values to try between two finite bounds."""
LEAST_MOVE = 1e-6
"""A variable within this fraction of its size from its start has been flat all along."""
EDGE_WIDTH, MOST_HALVINGS = 0.02, 100
"""The edge of the level region is located to this fraction of its distance, or of a decade if that is
less."""
STEEP_EDGE, NARROWEST_EDGE = 100.0, 1e-9
"""It is narrowed further while the change grows by the first factor across it, down to the second
fraction."""
SAMPLES_ACROSS_AN_EDGE = 8
"""The values across the edge that tell a real change from rounding."""
SIGNIFICANT_CHANGE = 1e3
"""A change counts once it is this many times the noise, so that it has the digits for that test."""


@dataclass
class Edge:
    """Two distances along a path: f is unchanged at the first, and has changed at the second."""

    path: Path
    level: float
    changed: float
    is_rounding: bool = False
    """Whether that change is only a jump, or the rounding of terms that cancel and grow along the path."""


def at_other_magnitudes(c: Candidate) -> Iterator[Finding]:
    """Searches along the variables that have neither slope nor curvature."""
    may_have_some = (c.idle.size or c.objective.by_differences) and not c.is_exact_fit
    if may_have_some and (suspects := c.possibly_flat()).size:
        yield FlatVariableSearch(c.point, c.progress, c.check.sizes, c.line.least_change)(suspects)


class FlatVariableSearch:
    """The search from one point. `noise` is the error in f there."""

    def __init__(self, point: Point, progress: Progress, sizes: Vector, noise: float) -> None:
        self._point, self._objective = point, Objective.of(point)
        self._noise, self._tolerance = noise, SIGNIFICANT_CHANGE * noise
        self._sizes, self._x0 = sizes, progress.x0
        # A move that has gained nothing tells no more than none at all.
        has_gained = progress.f0 - point.f > noise
        self._unmoved = has_gained * np.abs(point.x - progress.x0) <= LEAST_MOVE * self._sizes
        self._lowest = point

    def __call__(self, candidates: Indices) -> Finding:
        """A lower point, or else a plateau, or None if these variables do not stand against a success."""
        groups = self._flat_groups(candidates)
        if not groups:
            return None
        flat = np.concatenate(groups)
        # One by one is the surest way, and too costly for many.
        singles = groups if flat.size <= MOST_FLAT_GROUPS else [flat]
        edges = [
            (group, edge) for group in singles for path in self._paths(group) if (edge := self._edge(path))
        ]
        for group in singles:
            self._scan_between_bounds(group)
        if self._lowest is self._point and flat.size > 1:
            self._move_together(flat)
        if self._lowest is not self._point:
            return self._restart()

        # On a tail that underflows, a move that can be taken back at no cost counts as none.
        for group in singles:
            if not self._unmoved[group].all() and "underflow" in self._range_errors(self._point.x):
                x = self._point.x.copy()
                x[group] = self._x0[group]
                self._unmoved[group] |= self._is_level(x)
        # Of a variable that has moved, the probes back towards its start have the better evidence.
        unexplained = flat[self._unmoved[flat]]
        real = [(group, edge) for group, edge in edges if self._unmoved[group].all() and not edge.is_rounding]
        for group, edge in real[:MOST_EDGES]:
            if self._rises_as_a_parabola(edge):
                continue
            if dies_away(partial(self._change_along, edge.path), edge.changed, self._noise):
                return Plateau(int(group[0]), from_the_start=True)
        unexplained = np.setdiff1d(unexplained, [i for group, _ in edges for i in group])
        if unexplained.size and self._effect_is_lost(unexplained):
            return Plateau(int(unexplained[0]), from_the_start=True)
        return None

    def _flat_groups(self, candidates: Indices) -> list[Indices]:
        """The groups of candidates that can move by half their size, both ways, and leave f as it is.

        With differences each variable is tried alone, which costs no more than one gradient.
        """
        count = candidates.size if self._objective.by_differences else min(candidates.size, MOST_FLAT_GROUPS)
        return [
            group
            for group in np.array_split(candidates, count)
            if all(self._is_level(self._outward(group, sign, HALF_A_SIZE)) for sign in (1.0, -1.0))
        ]

    def _paths(self, group: Indices) -> Iterator[Path]:
        yield partial(self._outward, group, 1.0)
        yield partial(self._outward, group, -1.0)
        if self._point.x[group].any():
            yield partial(self._towards_zero, group)

    def _outward(self, group: Indices, signs: Vector | float, decades: float) -> Vector:
        x = self._point.x.copy()
        # Equal moves could cancel, as in a difference of two variables.
        uneven = np.abs(fixed_random_vector(x.size)[group]) if group.size > 1 else 1.0
        x[group] += signs * uneven * self._sizes[group] * math.expm1(decades * math.log(10))
        return x

    def _towards_zero(self, group: Indices, decades: float) -> Vector:
        x = self._point.x.copy()
        x[group] *= 10.0**-decades
        return x

    def _edge(self, path: Path) -> Edge | None:
        """Where f first changes along a path. Any dip is likely to lie near there."""
        level, last, lowest = 0.0, self._point.x, self._lowest
        for decades in DECADES:
            x = self._objective.domain.project(path(decades))
            if np.array_equal(x, last):
                return None
            if not self._is_level(x):
                break
            level, last = decades, x
        else:
            return None
        edge = self._narrowed(Edge(path, level, decades))
        if not self._is_smooth(edge):
            edge.is_rounding, self._lowest = True, lowest
        return edge

    def _narrowed(self, edge: Edge) -> Edge:
        """Bisects the edge, until the change is near the tolerance at both ends."""
        inner, outer = 0.0, math.inf
        for _ in range(MOST_HALVINGS):
            width = edge.changed - edge.level
            is_narrow = width <= EDGE_WIDTH * min(edge.changed, 1.0) and outer < STEEP_EDGE * inner
            if is_narrow or width <= NARROWEST_EDGE * edge.changed:
                break
            size = abs(self._change(edge.path(middle := edge.level + width / 2)))
            if size <= self._tolerance:
                edge.level, inner = middle, size
            else:
                edge.changed, outer = middle, size
        return edge

    def _is_smooth(self, edge: Edge) -> bool:
        """Whether the change grows steadily across the edge. Rounding jumps about, or stays as it is."""
        steps = np.diff(
            [
                self._change(edge.path(t))
                for t in np.linspace(edge.level, edge.changed, SAMPLES_ACROSS_AN_EDGE)
            ]
        )
        return bool((steps > 0).all() or (steps < 0).all())

    def _rises_as_a_parabola(self, edge: Edge) -> bool:
        """Whether f rises as the square of the move. The variable is then at a minimum, and merely tiny."""
        x = self._point.x
        s = edge.path(edge.changed) - x
        rise = self._change(x + s)
        return all(abs(self._change(x + k * s) / k**2 - rise) < rise / 4 for k in (2, 8))

    def _scan_between_bounds(self, group: Indices) -> None:
        lower, upper = self._objective.domain.lower[group], self._objective.domain.upper[group]
        if np.isfinite(upper - lower).all() and not self._is_coupled(group):
            for fraction in (np.arange(GRID_POINTS) + 0.5) / GRID_POINTS:
                x = self._point.x.copy()
                x[group] = lower + fraction * (upper - lower)
                # Terms that cancel have a rounding error in step with the move.
                self._change(x, self._tolerance * np.abs((x - self._point.x) / self._sizes).max())

    def _is_coupled(self, group: Indices) -> bool:
        """Whether this is one variable that changes the slope of another, by exact derivatives.

        Then its effect has not underflowed. It is flat as a factor is when another factor is 0.
        """
        if group.size > 1 or self._objective.by_differences:
            return False
        H, move = self._point.H, np.zeros(self._sizes.size)
        move[group] = self._sizes[group]
        slopes = (H.whole if isinstance(H, OnFace) else H) @ move
        return bool(np.abs(slopes * self._sizes).max() > self._tolerance)

    def _move_together(self, flat: Indices) -> None:
        """Moves all the variables, and then turns each move round if that lowers f.

        The factors of a product are each flat at 0, and f decreases only for the right pattern of signs.
        """
        edge = self._edge(partial(self._outward, flat, 1.0))
        if edge is None or edge.is_rounding or self._lowest is not self._point:
            return
        # A few times past the edge the change is clear, and still that of the lowest order.
        s = 10 * (edge.path(edge.changed) - self._point.x)
        change = self._change(self._point.x + s)
        for group in np.array_split(flat, min(flat.size, MOST_FLAT_GROUPS**2)):
            turned = s.copy()
            turned[group] *= -1
            if (new_change := self._change(self._point.x + turned)) < change:
                s, change = turned, new_change

    def _restart(self) -> Finding:
        """The restart from the lowest point that the search has seen."""
        x, target = self._point.x, self._lowest
        nearest = x * 10.0**-MOST_DECADES_IN_A_STEP
        too_far = (np.abs(target.x) < np.abs(nearest)) & (target.x != 0)
        if too_far.any():  # The search from there will find the rest of the way again.
            target = self._objective.try_at(x + (np.where(too_far, nearest, target.x) - x))
            if not target.f <= self._point.f:
                return Plateau(int(too_far.argmax()))
        s = target.x - x
        underflowed = int(np.abs(s / self._sizes).argmax()) if "underflow" in self._range_errors(x) else None
        return Restart(Jump(s, self._point.f - target.f), self._sizes, underflowed)

    def _effect_is_lost(self, variables: Indices) -> bool:
        """Whether f computes with these variables, although it has never been seen to respond to them.

        That alone is harmless if other variables matter: the data may have no row for one of its groups. So
        then f must underflow as well, and no other variable may be exactly 0, such as a height on its bound.
        """
        here = self._range_errors(self._point.x)
        others = np.delete(self._point.x, variables)
        if others.size and not (others.all() and ("underflow" in here or self._is_near_a_peak(variables))):
            return False
        far = self._outward(variables, 1.0, BEYOND_ANY_SQUARE)
        return ("underflow" in here and not others.size) or self._range_errors(far) != here

    def _is_near_a_peak(self, variables: Indices) -> bool:
        """Whether f underflows on both sides. A peak then lies between, of which rounding hides the tail."""
        sides = (self._outward(variables, sign, HALF_A_SIZE) for sign in (1.0, -1.0))
        return all("underflow" in self._range_errors(x) for x in sides)

    def _range_errors(self, x: Vector) -> list[str]:
        """The underflows and overflows that NumPy reports in one call of f, and whether f is undefined."""
        errors: list[str] = []
        with np.errstate(under="call", over="call", call=lambda kind, flag: errors.append(kind)):
            is_defined = math.isfinite(self._objective.try_at(x).f)
        return errors if is_defined else [*errors, "undefined"]

    def _is_level(self, x: Vector) -> bool:
        return abs(self._change(x)) <= self._tolerance

    def _change_along(self, path: Path, decades: float) -> float:
        return self._change(path(decades))

    def _change(self, x: Vector, margin: float = 0.0) -> float:
        """The change in f, or infinity where f is undefined. It keeps the lowest point that it has seen."""
        there = self._objective.try_at(x)
        if not math.isfinite(there.f):
            return math.inf
        if there.f < min(self._lowest.f, self._point.f - self._tolerance - margin):
            self._lowest = there
        return there.f - self._point.f
