"""The search direction: Kearsley's subproblem TRS(x, τ) of §2.2.

It minimizes the barrier's Newton model over the region about the *origin*, so the new point is what must
have a norm of at most 1. We solve it exactly on a subspace that holds x, and widen the subspace by the
preconditioned residual. Inside the region, that is at least as fast as preconditioned CG.
"""

from dataclasses import dataclass, replace

import numpy as np

from trustopt._core import EPS, Hessian, Matrix, Vector, to_dense
from trustopt._linalg.secular import solve_diagonal
from trustopt._linalg.space import Space
from trustopt._linalg.subspace import Subspace
from trustopt.steps.linear_inequalities.preconditioner import Preconditioner
from trustopt.steps.linear_inequalities.problem import MOST_ASSEMBLED, InequalityProblem

MOST_VECTORS = 25
"""The subspace restarts at this size."""
MOST_PRODUCTS = 2000
"""The limit for one direction."""
FORCING = 1e-2
"""The fraction of the model's decrease that a direction may leave untaken."""
MOST_IDLE_ITERATIONS = 50
"""After this many iterations without progress, in the residual or the decrease, the rest is rounding."""


@dataclass(frozen=True)
class BarrierModel:
    """The Newton model at x, whose Hessian is K = H + Aᵀ·diag(weights)·A."""

    x: Vector
    gradient: Vector
    weights: Vector
    residual_limit: float
    """What the residual must fall to, for the multipliers to give a tight bound; inf if none is needed."""


@dataclass(frozen=True)
class Direction:
    """A search direction δ, with the multiplier of the region."""

    delta: Vector
    multiplier: float
    predicted: float
    """The decrease of the model at x + delta."""


class Newton:
    """Finds the directions of one run. `damping` is the fraction of K's negative curvature to take away."""

    def __init__(self, problem: InequalityProblem) -> None:
        self.p, self.n, self._multiplier = problem, len(problem.g), 0.0
        self._preconditioner = Preconditioner(problem) if self.n > MOST_ASSEMBLED else None
        self._decompositions = 0
        if self._preconditioner is None:
            self._Z = problem.region.inverse(self.n)
            self._H, self._A = self._Z.T @ to_dense(problem.H.matrix()) @ self._Z, problem.A @ self._Z

    @property
    def factorizations(self) -> int:
        return self._preconditioner.factorizations if self._preconditioner else self._decompositions

    def direction(self, model: BarrierModel, damping: float) -> Direction:
        if self._preconditioner is not None:
            return self._iterate(model, damping, self._preconditioner)
        self._decompositions += 1
        K = self._H + self._A.T @ (model.weights[:, None] * self._A)
        small = _minimize(K, self._Z.T @ model.gradient, self.p.region.in_ball(model.x), damping)
        return replace(small, delta=self._Z @ small.delta)

    def _iterate(self, model: BarrierModel, damping: float, preconditioner: Preconditioner) -> Direction:
        p, x, gradient, weights = self.p, model.x, model.gradient, model.weights
        solve = preconditioner(weights, self._multiplier)
        space = Space(Hessian(self.n, lambda v: p.H @ v + p.A.T @ (weights * (p.A @ v))), p.region.metric)
        seeds = [x, p.lowest.vector] if p.nonconvex else [x]
        guess = solve(gradient + self._multiplier * p.region.normal(x))
        subspace = Subspace(space, *map(space.vector, (*seeds, guess)))
        delta = np.zeros(self.n)
        if not len(subspace):
            return Direction(delta, 0.0, 0.0)
        # A preconditioner that had to be made definite overrates K, and so underrates what is left to gain.
        forcing = FORCING / 1000 if p.nonconvex else FORCING
        # At this rate, the steps to come would take about n products: as many as it takes to assemble H.
        patience = max(MOST_VECTORS, self.n // (25 if model.residual_limit == np.inf else 2))
        least_length, most_predicted, last_progress = np.inf, 0.0, 0
        for count in range(MOST_PRODUCTS):
            small = _minimize(
                subspace.projection, subspace.basis @ gradient, subspace.coordinates(x), damping
            )
            delta, previous = small.delta @ subspace.basis, delta
            residual = subspace.leftover(gradient + small.delta @ subspace.images)
            correction, length = solve(residual), p.region.dual_norm(residual)
            if length < least_length / 2:
                least_length, last_progress = length, count
            if small.predicted > (1 + forcing) * most_predicted:
                most_predicted, last_progress = small.predicted, count
            gained_most = residual @ correction <= forcing * abs(small.predicted) + EPS**2 * p.size(x)
            has_stalled = count > last_progress + MOST_IDLE_ITERATIONS
            if has_stalled or (gained_most and length <= model.residual_limit):
                break
            if count == patience:
                preconditioner.strengthen()
                solve = preconditioner(weights, small.multiplier)
                correction = solve(residual)
            if len(subspace) == MOST_VECTORS:
                subspace.restart(0, [subspace.coordinates(v) for v in (*seeds, delta, previous)])
            if not subspace.add(space.vector(correction)):
                break
        self._multiplier = small.multiplier
        return replace(small, delta=delta)


def _minimize(K: Matrix, gradient: Vector, x: Vector, damping: float) -> Direction:
    """Minimize gradientᵀδ + ½δᵀKδ subject to ‖x + δ‖ ≤ 1, for a small dense K."""
    if damping and (lowest := np.linalg.eigvalsh(K)[0]) < 0:
        # Curvature along x keeps the step on this side of the ball, and does not slow it along the sphere.
        K = K - lowest * (damping * np.eye(len(x)) + 10 * np.outer(x, x))
    w, V = np.linalg.eigh(K)
    noise = 2 * EPS * abs(w).max()
    w = np.where(w < -10 * noise, w, np.maximum(w, noise))
    slopes, at = V.T @ gradient, V.T @ x
    point, multiplier, _ = solve_diagonal(w, slopes - w * at, 1.0, noise=0.0)
    delta = point - at
    # That difference is all rounding along a stiff direction, where this quotient keeps its digits.
    stiff = w + multiplier > 1e-3 * multiplier
    delta[stiff] = -(slopes + multiplier * at)[stiff] / (w + multiplier)[stiff]
    return Direction(V @ delta, multiplier, -float((slopes + w * delta / 2) @ delta))
