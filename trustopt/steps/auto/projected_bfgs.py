"""The matrix-free step within bounds: limited-memory BFGS on the model, at one product an iteration.

CG must start afresh whenever a variable meets or leaves a bound. A few pairs (s, Hs) say as much about H as
CG's last direction does, and they hold on every face. So the face may change in each iteration. As in
Steihaug's step, the iteration ends at a small residual, at the edge of the region, or on negative curvature.
"""

import math

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dnrm2

from trustopt._core import EPS, Exit, Quadratic, Scaled, Step, Vector
from trustopt._core.box import Box, Mask
from trustopt._linalg.box_bfgs import BoxBFGS
from trustopt._linalg.pricing import krylov_work
from trustopt._linalg.reusable import Jacobi
from trustopt._linalg.secular import sphere_crossing
from trustopt._linalg.space import Breakdown, finite, plus
from trustopt.steps.auto.krylov import LEAST_DIGITS, TruncatedCG

NEARLY_THE_MINIMIZER = 0.6
"""A move onto bounds is taken whole, so that it ends on them, if the minimizer is at least this far along."""
MOST_ITERATIONS = 100
"""With so short a memory, a new start loses little. It lets the run turn to something better."""
WORK_PER_VARIABLE = 0.02
"""The counted work of an iteration beyond that of one of CG."""


def free_variables(s: Vector | float, gradient: Vector, box: Box) -> Mask:
    """The variables that are off their bounds, or whose gradient leads into the box."""
    return ((s > box.lower) | (gradient < 0)) & ((s < box.upper) | (gradient > 0))


def projected_bfgs(
    model: Quadratic, box: Box, radius: float, cg: TruncatedCG, guess: Vector | None = None
) -> Step | None:
    """The step, with the preconditioner, the limit and the account of `cg`; None if it breaks down.

    `guess` is a point of the box and of the region to try first, such as the projection of CG's step.
    """
    assert isinstance(model.metric, Scaled)
    H, region, before = model.H, model.metric.scale, model.H.products
    scale = cg.solve.diagonal**-0.5 if isinstance(cg.solve, Jacobi) else region
    try:
        path = _Path(model, box, radius, scale, guess)
        exit = path.follow(model.rtol, min(cg.limit, MOST_ITERATIONS))
    except (Breakdown, ArithmeticError):
        return None
    if not path.decrease > 0:
        return None
    products, s = H.products - before, path.step()
    cg.effort.product = krylov_work(H)
    cg.effort.work += products * (cg.effort.product + WORK_PER_VARIABLE * H.n)
    cg.effort.iterations += products
    cg.effort.digits += max(-math.log10(max(path.residual, model.rtol**2, EPS)), LEAST_DIGITS)
    multiplier = 0.0 if exit is Exit.INTERIOR else None
    exit = Exit.PROJECTED if path.has_met_a_bound else exit
    return Step(s, path.decrease, dnrm2(s / region), exit, multiplier, products, products)


class _Path:
    """The iterate, in variables that are scaled so that the first direction has a curvature of 1."""

    def __init__(
        self, model: Quadratic, box: Box, radius: float, scale: Vector, guess: Vector | None
    ) -> None:
        assert isinstance(model.metric, Scaled)
        self._H, self._bounds, self._radius = model.H, box, radius
        self.decrease, self.residual, self.has_met_a_bound = 0.0, 1.0, False
        self._B = BoxBFGS(free := free_variables(0.0, model.g, box))
        downhill = self._B.on_face(model.g * -scale)
        if guess is not None and not ddot(guess, model.g) < 0:
            guess = None
        first = downhill / finite(dnrm2(downhill)) if guess is None else guess / scale
        length = finite(dnrm2(first))
        image = scale * (model.H @ (scale * first))
        curvature = finite(ddot(first, image))
        # With no curvature to go by, the first move is to reach the edge of the region.
        to_the_edge = dnrm2(downhill * scale / model.metric.scale) / radius
        unit = length / math.sqrt(curvature) if curvature > 0 else to_the_edge**-0.5
        self._scale = scale = scale * unit
        self._weights = scale / model.metric.scale
        """These turn an iterate into the region's own variables."""
        self._box = Box(box.lower / scale, box.upper / scale)
        self._s, self._gradient = np.zeros(free.size), model.g * scale
        self._first_residual = finite(dnrm2(downhill) * unit)
        if curvature > 0 and guess is not None:
            point = guess / scale
            self._advance(point, point, image * unit, is_blocked=True)
        elif curvature > 0:
            self._B.append(first / unit, image * unit, curvature)

    def follow(self, rtol: float, limit: int) -> Exit:
        """Iterates until the residual has fallen by `rtol`, or something else ends the step."""
        B = self._B
        for _ in range(limit):
            B.set_face(free_variables(self._s, self._gradient, self._box))
            residual = B.on_face(self._gradient)
            self.residual = finite(math.sqrt(ddot(residual, residual))) / self._first_residual
            if self.residual <= rtol:
                return Exit.INTERIOR
            point, is_blocked = B.move(self._s, residual, self._box)
            move = point - self._s
            if exit := self._advance(point, move, self._product(move), is_blocked):
                return exit
        return Exit.LIMIT

    def step(self) -> Vector:
        """The iterate in the caller's variables, exactly on the bounds that it has met."""
        s, bounds = self._bounds.project(self._s * self._scale), self._bounds
        return np.where(
            self._s <= self._box.lower, bounds.lower, np.where(self._s >= self._box.upper, bounds.upper, s)
        )

    def _product(self, v: Vector) -> Vector:
        image = self._H @ (self._scale * v)
        image *= self._scale
        return image

    def _advance(self, point: Vector, move: Vector, image: Vector, is_blocked: bool) -> Exit | None:
        """Searches along the move to `point`, for which H gives `image`. Says if the step must end."""
        slope, curvature = -ddot(move, self._gradient), finite(ddot(move, image))
        if not slope > 0:  # Only rounding is left.
            return Exit.INTERIOR
        self.has_met_a_bound |= is_blocked
        length, exit = 1.0, None
        if curvature > 0:
            self._B.append(move, image, curvature)
            # Exact searches make the moves conjugate, so that on one face this is CG.
            exact = slope / curvature
            is_taken_whole = is_blocked and exact >= NEARLY_THE_MINIMIZER
            if not is_taken_whole and self._box.contains(minimizer := plus(self._s, exact, move)):
                length, point = exact, minimizer
        if not ddot(weighted := point * self._weights, weighted) < self._radius**2:
            length, exit = min(length, self._to_the_edge(move)), Exit.BOUNDARY
            point = plus(self._s, length, move)
        self._s, self._gradient = point, daxpy(image, self._gradient, a=length)
        self.decrease += length * (slope - length * curvature / 2)
        if curvature > 0:
            return exit
        if exit is None:
            self._go_to_the_edge(move)
        return Exit.NEGATIVE_CURVATURE

    def _go_to_the_edge(self, direction: Vector) -> None:
        """Follows a direction of negative curvature, if its projection still lowers the model."""
        direction = direction * free_variables(self._s, -direction, self._box)
        if not direction.any():
            return
        target = plus(self._s, self._to_the_edge(direction), direction)
        move = (point := self._box.project(target)) - self._s
        gain = -ddot(move, self._gradient) - finite(ddot(move, self._product(move))) / 2
        if gain > 0:
            self.has_met_a_bound |= not self._box.contains(target)
            self._s, self.decrease = point, self.decrease + gain

    def _to_the_edge(self, direction: Vector) -> float:
        s, direction = self._s * self._weights / self._radius, direction * self._weights / self._radius
        length = dnrm2(direction)
        return sphere_crossing(ddot(s, direction) / length, 1 - ddot(s, s)) / length
