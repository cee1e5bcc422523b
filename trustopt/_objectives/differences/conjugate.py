"""Measures f along conjugate directions, from its values alone, for where a Hessian is too inexact.

A second difference has an error in proportion to the change in f that it spans. So each direction gets the
length at which f bends by the same amount, and Gram and Schmidt's process makes it conjugate to the stiffer
ones. Every curvature then has the same number of digits, however narrow the valley.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, Hessian, Matrix, Vector, largest, to_dense
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.jacobians import conditioning
from trustopt._objectives.objective import Objective

CLEAR_OF_NOISE = 1e3
"""A bend of this many times the noise gives a curvature to three digits."""
CLEAR_OF_MEASURED_NOISE = 50.0
"""Where there is real noise, two digits must do, or the steps would outgrow the parabola."""
FARTHEST = 1e5
"""In typical sizes. A direction along which f does not bend within this length is flat."""
MOST_LENGTHS, MOST_PASSES = 14, 8
"""For one direction. Each pass of Gram and Schmidt's process gains about three digits."""
GOOD, TOLERABLE = 0.01, 0.08
"""Relative errors of the curvatures. Those of the standard errors are half as large."""
BEND_GROWTH, MOST_BENDS = 10.0, 36
"""The search for a bend that is long enough for the noise, and short enough for a parabola."""
LOST_IN_ROUNDING = 1e-13
"""A matrix cannot hold an eigenvalue below this fraction of its diagonal."""
MOST_SOFT = 8
"""How many directions of a valley are measured before a verdict. Each costs a few gradients."""


class Parabola(NamedTuple):
    """f(x + tv) ≈ f(x) + slope·t + bend·t²/2."""

    v: Vector
    slope: float
    bend: float
    """0 if f is flat along v, and NaN if it could not be measured."""

    def with_bend(self, bend: float) -> Vector:
        """The multiple of v over which f bends by this much, upward or downward."""
        return self.v * math.sqrt(abs(bend / self.bend))


class Surroundings:
    """f around a point, in the free variables. `matrix` is a rough Hessian of those."""

    def __init__(self, objective: Objective, point: Point, matrix: Matrix, free: Mask) -> None:
        self._objective, self._point, self._free = objective, point, free
        self.x, self.sizes = point.x[free], objective.sizes.typical[free]
        self.matrix = np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
        self._diagonal = np.abs(self.matrix.diagonal())

    def eigenvectors(self) -> list[Parabola]:
        """What the matrix predicts along its eigenvectors, in units that give it a unit diagonal.

        The stiffest comes first.
        """
        root = np.sqrt(np.abs(self.matrix.diagonal()))
        root = np.where(root > 0, root, (largest(root * self.sizes) or 1.0) / self.sizes)
        values, vectors = np.linalg.eigh(self.matrix / root / root[:, None])
        return [Parabola(vectors[:, k] / root, 0.0, values[k]) for k in np.argsort(-np.abs(values))]

    def uncoupled_bend(self, v: Vector) -> float:
        """What the bend along v would be if the variables did not make up for each other."""
        return float(self._diagonal @ v**2)

    def least_bend(self, v: Vector) -> float:
        """The least that stands clear of the error in f at x ± v. Rounding grows far along a valley."""
        terms = self.uncoupled_bend(np.abs(self.x) + np.abs(v))
        f = abs(self._point.f)
        rounding = EPS * (10 * f + math.sqrt(f * terms) + EPS * terms)
        return CLEAR_OF_NOISE * rounding + CLEAR_OF_MEASURED_NOISE * self._point.noise

    def along(self, v: Vector) -> Parabola:
        """By a central difference, whose centre moves away from any bound that is too near."""
        domain, x, s = self._objective.domain, self._point.x, np.zeros(self._free.size)
        s[self._free] = v
        lower, upper = domain.lower + np.abs(s), domain.upper - np.abs(s)
        if (lower > upper).any():
            return Parabola(v, math.nan, math.nan)
        centre = x.clip(lower, upper)
        f = self._point.f if np.array_equal(centre, x) else self._objective.try_at(centre).f
        ahead, behind = (self._objective.try_at(centre + side).f - f for side in (s, -s))
        return Parabola(v, (ahead - behind) / 2, ahead + behind)

    def fitted(self, guess: Parabola, bend: float) -> Parabola:
        """The parabola along a multiple of `guess.v` that has about this bend, or more if noise hides it."""
        longest = FARTHEST / largest(guess.v / self.sizes)
        t = min(math.sqrt(bend / abs(guess.bend)) if guess.bend else math.inf, longest / FARTHEST / 100)
        t = max(t, 1.0) if guess.slope else t  # A measured parabola has a length that is known to be safe.
        too_short, too_long, is_flat = 0.0, math.inf, False
        for _ in range(MOST_LENGTHS):
            found = self.along(t * guess.v)
            excess = abs(found.bend) / max(bend, self.least_bend(found.v))
            if 0.5 <= excess <= 3:
                return found
            if excess < 1:
                too_short, is_flat = t, abs(found.bend) <= self.least_bend(found.v)
            else:
                too_long = t
            if too_short >= longest or too_long < 1.1 * too_short:
                break
            if too_short and too_long < math.inf:
                t = math.sqrt(too_short * too_long)
            elif too_short:
                t = min(t * min(1.1 / math.sqrt(excess or EPS), 100.0), longest)
            else:
                t *= max(1.1 / math.sqrt(excess), 1e-3) if excess < math.inf else 0.1
        # A bend that is real, but has no length of the right size, meets a jump or the edge of f's domain.
        return Parabola((too_short or t) * guess.v, 0.0, 0.0 if is_flat or too_short >= longest else math.nan)

    def conjugated(self, guess: Parabola, others: list[Parabola], bend: float) -> Parabola:
        """`guess`, made conjugate to `others`, which are conjugate to each other, and then `fitted`."""
        for _ in range(MOST_PASSES):
            if not abs((found := self.fitted(guess, bend)).bend) > 0:
                break
            v, coupled = found.v, 0.0
            for other in others:
                u = other.with_bend(found.bend)
                mixed = (self.along(v + u).bend - self.along(v - u).bend) / 4
                if math.isfinite(multiple := mixed / math.copysign(found.bend, other.bend)):
                    v, coupled = v - multiple * u, coupled + multiple**2
            if coupled < GOOD:
                return found._replace(v=v, bend=found.bend * (1 - coupled))
            guess = found._replace(v=v)
        return found

    def is_quartic(self, found: Parabola) -> bool:
        """Whether the bend grows faster than a cubic's, as it does along the tangent of a curved valley."""
        twice = self.along(2 * found.v).bend / found.bend
        return twice > 8 and self.along(4 * found.v).bend / found.bend > 8 * twice

    def is_quadratic(self, found: Parabola, tolerance: float) -> bool:
        """Whether half the length gives a quarter of the bend."""
        return abs(4 * self.along(found.v / 2).bend / found.bend - 1) <= tolerance


def step_along_the_valley(point: Point, free: Mask) -> Vector | None:
    """Newton's step in the directions that the point's Hessian cannot tell from flat ones.

    None if it promises nothing that stands clear of the noise.
    """
    H, objective = point.H, Objective.of(point)
    fit = objective.regression(point)
    if fit and objective.gauss_newton_step(point) is not None and conditioning(fit.J) > 10 * fit.error:
        return None  # That step is as good, and costs no call.
    around = Surroundings(objective, point, to_dense(H.matrix())[np.ix_(free, free)], free)
    directions, bend = around.eigenvectors(), around.least_bend(around.x)
    resolved = CLEAR_OF_NOISE * H.error * abs(directions[0].bend)
    done = [each for each in directions if each.bend > resolved]
    if not (done and bend > 0 and len(directions) - len(done) <= MOST_SOFT):
        return None
    step, gain = np.zeros(free.size), 0.0
    for guess in directions[len(done) :]:
        found = around.conjugated(guess._replace(bend=resolved), done, bend)
        if found.bend > 0 and around.is_quadratic(found, TOLERABLE):
            done.append(found := around.along(found.v))
            step[free] -= found.slope / found.bend * found.v
            gain += found.slope**2 / found.bend / 2
    return step if gain > around.least_bend(step[free]) / 10 else None


@np.errstate(all="ignore")
def checked_hessian(objective: Objective, point: Point, H: Hessian, free: Mask) -> Hessian:
    """H if the values of f bear it out, and otherwise the Hessian that they show, in the free variables.

    It takes about 4n calls of f to confirm H, and some multiples of n² to replace it.
    """
    around = Surroundings(objective, point, to_dense(H.matrix())[np.ix_(free, free)], free)
    directions = around.eigenvectors()
    resolved = max(H.error, LOST_IN_ROUNDING) * abs(directions[0].bend)
    if abs(directions[-1].bend) > resolved and any(
        all(error <= GOOD for error in _errors(around, directions, bend)) for bend in _bends(around)[:10]
    ):
        return H
    best_error, best = math.inf, around.matrix
    for bend in _bends(around):
        stiffest = around.fitted(around.eigenvectors()[0], bend)
        if best_error < math.inf and not (stiffest.bend and largest(stiffest.v / around.sizes) < 1):
            break
        if stiffest.bend and not around.is_quadratic(stiffest, TOLERABLE):
            if best_error <= TOLERABLE:  # The steps have outgrown the parabola.
                break
            continue
        directions = _measured(around, bend)
        if any(math.isnan(each.bend) for each in directions):
            continue
        error = max(_errors(around, directions, 6 * bend), default=math.inf)
        if any(each.bend for each in directions) and error < 1:
            around.matrix = _matrix(directions)
        if error < best_error:
            best_error, best = error, around.matrix
        if error <= GOOD or best_error <= TOLERABLE < error:
            break
    if best_error > TOLERABLE and around.fitted(around.eigenvectors()[0], _bends(around)[0]).bend:
        raise ValueError(
            "The Hessian of f cannot be measured: no two step lengths agree on it, so f has noise or a "
            "kink here. Tighten the tolerances of any solver inside f, or use confidence_intervals()."
        )
    whole = np.zeros((free.size, free.size))
    whole[np.ix_(free, free)] = best
    measured = Hessian.of(whole)
    measured.error = LOST_IN_ROUNDING
    return measured


def _bends(around: Surroundings) -> list[float]:
    """From the least that rounding allows, upward. Where x and f are 0, it allows any."""
    least = max(around.least_bend(0 * around.x), 1e-18 * around.uncoupled_bend(around.sizes))
    return ((least or EPS**2) * BEND_GROWTH ** np.arange(MOST_BENDS)).tolist()


def _measured(around: Surroundings, bend: float) -> list[Parabola]:
    """A whole set of conjugate directions. One along which f rises like a quartic counts as flat."""
    directions: list[Parabola] = []
    for guess in around.eigenvectors():
        found = around.conjugated(guess, [each for each in directions if abs(each.bend) > 0], bend)
        is_lost = abs(found.bend) <= LOST_IN_ROUNDING * around.uncoupled_bend(found.v)
        if is_lost or around.is_quartic(found):
            found = found._replace(bend=0.0)
        directions.append(found)
    return directions


def _errors(around: Surroundings, directions: list[Parabola], bend: float) -> Iterator[float]:
    """The relative error of the predicted bend along each curved direction, and along mixtures of them."""
    curved = [each for each in directions if each.bend]
    units = np.array([each.with_bend(bend) for each in curved])
    signs, n = np.sign([each.bend for each in curved]), len(curved)
    mixtures = [np.roll(fixed_random_vector(n), k) / math.sqrt(n) for k in range(n if n > 1 else 0)]
    for weights in (*np.eye(n)[::-1], *mixtures):
        error = abs(around.along(weights @ units).bend / bend - signs @ weights**2) / (weights @ weights)
        yield float(error) if error < math.inf else math.inf


def _matrix(directions: list[Parabola]) -> Matrix:
    """The symmetric matrix to which the directions are conjugate, with their bends."""
    vectors = np.array([each.v for each in directions]).T
    sizes = np.abs(vectors).max(axis=1)
    inverse = np.linalg.inv(vectors / sizes[:, None]) / sizes
    matrix = inverse.T * [each.bend for each in directions] @ inverse
    return (matrix + matrix.T) / 2
