"""Measures f along conjugate directions, from its values alone, for where a Hessian is too inexact.

A second difference has an error in proportion to the change in f that it spans. So each direction gets the
length at which f bends by the same amount, and Gram and Schmidt's process makes it conjugate to the stiffer
ones. Every curvature then has the same number of digits, however narrow the valley.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trustopt._core import EPS, DenseMatrix, Hessian, Vector, largest, to_dense
from trustopt._core.box import Mask
from trustopt._core.state import Point
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.objective import Objective

CLEAR_OF_NOISE = 1e3
"""A bend of this many times the noise gives a curvature to three digits."""
CLEAR_OF_MEASURED_NOISE = 50.0
"""Where there is real noise, two digits must do, or the steps would outgrow the parabola."""
FARTHEST = 1e5
"""As a multiple of the sizes. A direction along which f does not bend within this length is flat."""
MOST_LENGTHS = 14
"""How many lengths are tried for one direction."""
MOST_PASSES = 8
"""Of Gram and Schmidt's process, for one direction. Each pass gains about three digits."""
GOOD_ERROR, TOLERABLE_ERROR = 0.01, 0.08
"""Relative errors of the curvatures. Those of the standard errors are half as large."""
BEND_GROWTH, MOST_BENDS = 10.0, 36
"""The factor between the bends that are tried, and their number. One must be large enough for the noise,
and small enough for a parabola."""
CONFIRMING_BENDS = 10
"""How many of them may confirm a given Hessian, before it is measured anew."""
LOST_IN_ROUNDING = 1e-13
"""A matrix cannot hold an eigenvalue below this fraction of its diagonal."""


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
    """Measures f along lines through a point, in the free variables. `matrix` is their rough Hessian."""

    def __init__(self, objective: Objective, point: Point, matrix: DenseMatrix, free: Mask) -> None:
        self._objective, self._point, self._free = objective, point, free
        self.x, self.sizes = point.x[free], (objective.sizes.typical * objective.sizes.narrowing)[free]
        self._rounded = np.abs(point.x * objective.sizes.rounded_share)[free]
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
        """The bend along v by the diagonal alone: what it would be if the variables did not cancel out."""
        return float(self._diagonal @ v**2)

    def least_bend(self, v: Vector) -> float:
        """The least bend that stands clear of the error in f at x ± v, which grows far along a valley."""
        return CLEAR_OF_NOISE * self.rounding(v) + CLEAR_OF_MEASURED_NOISE * self._point.noise

    def rounding(self, v: Vector) -> float:
        """The rounding error in f at x ± v, if it is a sum of squares."""
        terms = self.uncoupled_bend(self._rounded + np.abs(v))
        f = abs(self._point.f)
        return EPS * (10 * f + math.sqrt(f * terms) + EPS * terms)

    def longest(self, v: Vector) -> float:
        """The multiple of v within which f must bend, or else count as flat along v."""
        return FARTHEST / largest(v / self.sizes)

    def along(self, v: Vector) -> Parabola:
        """The parabola along v, by a central difference. Its centre moves away from a bound too near."""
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
        longest = self.longest(guess.v)
        t = 0.01 / largest(guess.v / self.sizes)  # Or less, if the guess bends enough by then.
        if guess.bend:
            t = min(math.sqrt(bend / abs(guess.bend)), t)
        if guess.slope:  # It was measured, so its length is known to be safe.
            t = max(t, 1.0)

        # Bracket the multiple t, and then bisect its logarithm.
        too_short, too_long, is_flat = 0.0, math.inf, False
        for _ in range(MOST_LENGTHS):
            found = self.along(t * guess.v)
            ratio = abs(found.bend) / max(bend, self.least_bend(found.v))
            if 0.5 <= ratio <= 3:
                return found
            if ratio < 1:
                too_short, is_flat = t, abs(found.bend) <= self.least_bend(found.v)
            else:  # Also where f is not finite.
                too_long = t
            if too_short >= longest or too_long < 1.1 * too_short:
                break
            if too_short and too_long < math.inf:
                t = math.sqrt(too_short * too_long)
            elif too_short:  # A parabola's bend grows as t², but one try changes t by a limited factor.
                t = min(t * min(1.1 / math.sqrt(ratio or EPS), 100.0), longest)
            else:
                t *= max(1.1 / math.sqrt(ratio), 1e-3) if ratio < math.inf else 0.1
        # No length has the right bend. Either f is flat, or the line meets a jump or the edge of f's domain.
        is_flat = is_flat or too_short >= longest
        return Parabola((too_short or t) * guess.v, 0.0, 0.0 if is_flat else math.nan)

    def conjugated(self, guess: Parabola, others: list[Parabola], bend: float) -> Parabola:
        """`guess`, made conjugate to `others`, which are conjugate to each other, and then `fitted`."""
        for _ in range(MOST_PASSES):
            found = self.fitted(guess, bend)
            if not abs(found.bend) > 0:  # It is flat, or could not be measured.
                break
            v, coupling, product = found.v, 0.0, self.product(found.v) if others else None
            for other in others:
                u = other.with_bend(found.bend)
                if product is None:
                    mixed = (self.along(v + u).bend - self.along(v - u).bend) / 4  # This is vᵀHu.
                else:
                    mixed = float(product @ u)
                multiple = mixed / math.copysign(found.bend, other.bend)
                if math.isfinite(multiple):
                    v, coupling = v - multiple * u, coupling + multiple**2
            if coupling < GOOD_ERROR:
                return found._replace(v=v, bend=found.bend * (1 - coupling))
            guess = found._replace(v=v)
        return found

    def product(self, v: Vector) -> Vector | None:
        """Hv over the whole length of v, if there is a cheaper way to it than by values of f."""
        return None

    def is_quartic(self, found: Parabola) -> bool:
        """Whether the bend grows faster than a cubic's, as it does along the tangent of a curved valley."""
        twice = self.along(2 * found.v).bend / found.bend
        return twice > 8 and self.along(4 * found.v).bend / found.bend > 8 * twice

    def is_quadratic(self, found: Parabola, tolerance: float) -> bool:
        """Whether half the length gives a quarter of the bend."""
        return abs(4 * self.along(found.v / 2).bend / found.bend - 1) <= tolerance


@np.errstate(all="ignore")
def checked_hessian(objective: Objective, point: Point, H: Hessian, free: Mask) -> Hessian:
    """H if the values of f confirm it, and otherwise the Hessian that they show, in the free variables.

    It takes about 4n calls of f to confirm H, and some multiples of n² to replace it.
    """
    around = Surroundings(objective, point, to_dense(H.matrix())[np.ix_(free, free)], free)
    if _is_confirmed(around, H.error):
        return H
    whole = np.zeros((free.size, free.size))
    whole[np.ix_(free, free)] = _measured_hessian(around)
    measured = Hessian.of(whole)
    measured.error = LOST_IN_ROUNDING
    return measured


def _is_confirmed(around: Surroundings, error: float) -> bool:
    """Whether the matrix, which has this relative error, predicts f at some length of step."""
    directions = around.eigenvectors()
    least_resolved = max(error, LOST_IN_ROUNDING) * abs(directions[0].bend)
    return abs(directions[-1].bend) > least_resolved and any(
        all(miss <= GOOD_ERROR for miss in _errors(around, directions, bend))
        for bend in _bends(around)[:CONFIRMING_BENDS]
    )


def _measured_hessian(around: Surroundings) -> DenseMatrix:
    """Measure the Hessian with ever longer steps, and keep the one that best predicts f still farther out."""
    best_error, best = math.inf, around.matrix
    for bend in _bends(around):
        stiffest = around.fitted(around.eigenvectors()[0], bend)
        is_within_the_sizes = stiffest.bend and largest(stiffest.v / around.sizes) < 1
        if best_error < math.inf and not is_within_the_sizes:
            break
        if stiffest.bend and not around.is_quadratic(stiffest, TOLERABLE_ERROR):
            if best_error <= TOLERABLE_ERROR:  # The steps have outgrown the parabola.
                break
            continue
        directions = _conjugate_directions(around, bend)
        if any(math.isnan(each.bend) for each in directions):
            continue
        error = max(_errors(around, directions, 6 * bend), default=math.inf)
        if any(each.bend for each in directions) and error < 1:
            around.matrix = _matrix(directions)
        if error < best_error:
            best_error, best = error, around.matrix
        if error <= GOOD_ERROR or best_error <= TOLERABLE_ERROR < error:
            break
    if best_error > TOLERABLE_ERROR and around.fitted(around.eigenvectors()[0], _bends(around)[0]).bend:
        raise ValueError(
            "The Hessian of f cannot be measured: no two step lengths agree on it, so f has noise or a "
            "kink here. Tighten the tolerances of any solver inside f, or use confidence_intervals()."
        )
    return best


def _bends(around: Surroundings) -> list[float]:
    """The bends to try, from the least that rounding allows. Where x and f are 0, a tiny one comes first."""
    least = max(around.least_bend(0 * around.x), 1e-18 * around.uncoupled_bend(around.sizes))
    return ((least or EPS**2) * BEND_GROWTH ** np.arange(MOST_BENDS)).tolist()


def _conjugate_directions(around: Surroundings, bend: float) -> list[Parabola]:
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
        measured, predicted = around.along(weights @ units).bend / bend, signs @ weights**2
        error = abs(measured - predicted) / (weights @ weights)
        yield float(error) if error < math.inf else math.inf


def _matrix(directions: list[Parabola]) -> DenseMatrix:
    """The symmetric matrix to which the directions are conjugate, with their bends."""
    vectors = np.array([each.v for each in directions]).T
    sizes = np.abs(vectors).max(axis=1)
    inverse = np.linalg.inv(vectors / sizes[:, None]) / sizes
    matrix = inverse.T * [each.bend for each in directions] @ inverse
    return (matrix + matrix.T) / 2
