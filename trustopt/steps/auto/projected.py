"""Keeps the steps within bounds, for any step solver that knows nothing of them.

The solver works on a face of the box: the variables that press on a bound are held, and the rest are free. A
step that leaves the box is projected back, which may bring many variables onto their bounds at once. The
solver then works on that new face. A step that stays inside is returned as it is.

That suits a solver with factors. Plain CG would spend many products on each wrong face, so while the face
is changing, `projected_bfgs` takes its place.

Source: Lin and Moré, "Newton's method for large bound-constrained optimization problems" (1999).
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import ddot, dnrm2

from trustopt._core import SMALL, Exit, Quadratic, Scaled, Step, StepSolver, StepWithin, Vector, altered
from trustopt._core.box import Box, Mask
from trustopt._linalg.face import OnFace
from trustopt.models.gauss_newton import GaussNewtonHessian
from trustopt.steps.auto.interior import WELL_INSIDE, InteriorSolves
from trustopt.steps.auto.krylov import TruncatedCG
from trustopt.steps.auto.projected_bfgs import free_variables, projected_bfgs
from trustopt.steps.avoided_bounds import AvoidedBounds

SUFFICIENT_DECREASE = 0.01
"""A projected search ends at a point with this fraction of the decrease that its slope promises."""
MOST_HALVINGS = 30

PAST_THE_BOUND = 1e-13
"""A search aims this fraction beyond the first bound, so that the projection lands on it exactly."""

MOST_FACES = 12
"""The most faces on which one step is solved for."""
GAIN_FOR_ANOTHER_FACE = 0.1
"""A large problem tries another face only while the last one added this fraction to the decrease."""
SETTLED = 0.1
"""The face has settled once a step changes it by at most this fraction of the free variables."""

PlainCG = Callable[[Quadratic, bool], TruncatedCG | None]
"""Gives the plain CG that a solver would use for a model, given whether the solver has yet to see that point;
None if it has something better."""


class Projected:
    """Projects the steps of a solver onto the box, for one run. Without bounds it changes nothing."""

    def __init__(self, solver: StepSolver, plain_cg: PlainCG | None = None) -> None:
        self._solver, self._plain_cg, self._interior = solver, plain_cg, InteriorSolves()
        self._avoided = AvoidedBounds()
        self._last: Step | None = None
        self._free: Mask | bool = True
        """At the last point."""

    @property
    def name(self) -> str:
        return getattr(self._solver, "name", "")

    def __call__(self, model: Quadratic) -> StepWithin:
        if (box := model.box) is None:
            return self._solver(model)
        if not isinstance(model.metric, Scaled):  # Only a diagonal norm keeps a projected step in the region.
            model = altered(model, metric=Scaled(np.sqrt(np.abs(model.metric.solve(np.ones(model.g.size))))))
        change = self._change_of_face(model.g, box) if model.H.n > SMALL else 0.0
        search, last = _Search(self._solver, model, self._plain_cg, change <= SETTLED), None

        def step_within(radius: float) -> Step:
            nonlocal last
            if last is not None:
                self._avoided.note_rejection(last, box)
            self._avoided.note_undefined(model, self._last)
            usable = self._avoided.usable(box, search.scale)
            step = search.within(radius, usable)
            is_hindered = (change > 0 or step.exit == Exit.PROJECTED) and not search.has_converged
            if is_hindered and self._interior.is_due(model, step, radius, search.promised):
                step = search.from_the_interior(self._interior, step, radius, usable)
            last, self._last = step.s, step
            return step

        return step_within

    def _change_of_face(self, g: Vector, box: Box) -> float:
        """The variables that have met or left a bound since the last point, over the free ones."""
        before, self._free = self._free, free_variables(0.0, g, box)
        return float(np.count_nonzero(before != self._free) / (np.count_nonzero(self._free) or 1))


class _Candidate(NamedTuple):
    s: Vector
    decrease: float
    gradient: Vector
    """The model's, at s."""


class _Search:
    """The subproblem at one point. The solver's work on the first face outlives a rejection."""

    def __init__(
        self, solver: StepSolver, model: Quadratic, plain_cg: PlainCG | None, has_settled: bool
    ) -> None:
        assert isinstance(model.metric, Scaled)
        self._solver, self._model, self.scale = solver, model, model.metric.scale
        self._origin = _Candidate(np.zeros(model.g.size), 0.0, model.g)
        self._first: tuple[Mask, StepWithin] | None = None
        self._plain_cg = cache(partial(plain_cg, model)) if plain_cg and model.H.n > SMALL else None
        self._has_settled = has_settled
        self.promised = 0.0
        """The decrease of the solver's last step on the first face, regardless of the other bounds."""
        self.has_converged = False
        """Whether BFGS took the last step, and reached the residual that the model asks for."""

    def within(self, radius: float, box: Box) -> Step:
        held, self.has_converged = _pressing(self._origin, box), False
        if np.count_nonzero(held) == held.size:
            return Step(self._origin.s, 0.0, 0.0, Exit.PROJECTED)
        if not self._has_settled and (found := self._by_bfgs(radius, box)):
            return found
        step = self._on_the_first_face(radius, held)
        self.promised = step.decrease
        if box.contains(step.s) and step.decrease > 0:
            return step
        if found := self._by_bfgs(radius, box, step):
            iterations, products = step.iterations + found.iterations, step.products + found.products
            return altered(found, iterations=iterations, products=products)
        return self._by_projected_searches(step, radius, box, held)

    def _by_bfgs(self, radius: float, box: Box, solvers: Step | None = None) -> Step | None:
        """The step of `projected_bfgs`, perhaps from the solver's; None unless that solver is plain CG."""
        if not (cg := self._plain_cg and self._plain_cg(solvers is None)):
            return None
        guess = None if solvers is None else box.project(solvers.s)
        step = projected_bfgs(self._model, box, radius, cg, guess)
        self.has_converged = step is not None and step.multiplier == 0
        return step

    def _on_the_first_face(self, radius: float, held: Mask) -> Step:
        if self._first is None or not np.array_equal(held, self._first[0]):
            self._first = held, self._solver(self._on_face(held, self._origin.s))
        step = self._first[1](radius)
        if np.count_nonzero(step.s[held]):  # A preconditioner from another face has moved them.
            step = altered(step, s=np.where(held, 0.0, step.s))
            step = altered(step, decrease=self._at(step.s).decrease, norm=dnrm2(step.s / self.scale))
        return step

    def _by_projected_searches(self, step: Step, radius: float, box: Box, held: Mask) -> Step:
        products, steps = self._model.H.products, [step]
        best = max(self._towards(step.s, self._origin, box), self._cauchy(radius, box, held), key=_decrease)
        best = self._improved(best, radius, box, steps, held)
        return Step(
            best.s,
            best.decrease,
            dnrm2(best.s / self.scale),
            Exit.PROJECTED,
            steps[-1].multiplier,
            sum(step.iterations for step in steps),
            step.products + self._model.H.products - products,
            sum(step.factorizations for step in steps),
        )

    def from_the_interior(self, solves: InteriorSolves, searched: Step, radius: float, box: Box) -> Step:
        """The better of the projected step and that of an interior-point solve, cut back to the region."""
        s, count = solves.solve(self._model, box, radius * self.scale)
        best = self._origin if s is None else self._at(s / max(1.0, dnrm2(s / self.scale) / radius))
        solves.note(best.decrease, searched.decrease)
        step = altered(searched, factorizations=searched.factorizations + count)
        if not best.decrease > searched.decrease:
            return step
        solves.leave_factors(self._on_face(_pressing(best, box), self._origin.s))
        return altered(
            step, s=best.s, exit=Exit.PROJECTED, decrease=best.decrease, norm=dnrm2(best.s / self.scale)
        )

    def _improved(
        self, best: _Candidate, radius: float, box: Box, steps: list[Step], tried: Mask
    ) -> _Candidate:
        """Solve again on the face that the search has reached, for as long as the face changes."""
        for _ in range(MOST_FACES):
            held = _pressing(best, box)
            if np.array_equal(held, tried):  # The solver would push the same variables out again.
                held = box.sides(best.s) != 0
            fixed = np.where(held, best.s, 0.0)
            left = radius * radius - dnrm2(fixed / self.scale) ** 2
            if held.size > SMALL and (norm := dnrm2(best.s / self.scale)) < WELL_INSIDE * radius:
                fixed, left = best.s, (radius - norm) ** 2  # An inexact solver then keeps what it has gained.
            if held.all() or not left > 0 or (np.array_equal(held, tried) and len(steps) > 1):
                break
            steps.append(self._solver(self._on_face(held, fixed))(math.sqrt(left)))
            target, tried = np.where(held, fixed, fixed + steps[-1].s), held
            before, best = best, max(best, self._towards(target, best, box), key=_decrease)
            if box.contains(target) and np.array_equal(_pressing(best, box), held):
                break
            if held.size > SMALL and best.decrease < (1 + GAIN_FOR_ANOTHER_FACE) * before.decrease:
                break
        return best

    def _on_face(self, held: Mask, fixed: Vector) -> Quadratic:
        """The model in the free variables, from the end of the step `fixed`."""
        model, H = self._model, self._model.H
        if not np.count_nonzero(held):
            return model
        g = np.where(held, 0.0, model.g + H @ fixed if fixed.any() else model.g)
        if isinstance(H, GaussNewtonHessian):
            return altered(model, g=g, H=H.on_face(held, fixed, self.scale))
        return altered(model, g=g, H=OnFace.balanced(H, held, g, self.scale))

    def _at(self, s: Vector) -> _Candidate:
        gradient = self._model.g + self._model.H @ s
        decrease = -ddot(s, self._model.g + gradient) / 2
        return _Candidate(s, decrease if math.isfinite(decrease) else -math.inf, gradient)

    def _towards(self, target: Vector, start: _Candidate, box: Box) -> _Candidate:
        """A projected search from `start`. It ends no earlier than at the first bound in the way."""
        way, t = target - start.s, 1.0
        first_bound = box.longest(start.s, way)
        for _ in range(MOST_HALVINGS):
            found = self._at(box.project(start.s + t * way))
            promised = -ddot(start.gradient, found.s - start.s)
            gains_enough = found.decrease - start.decrease > SUFFICIENT_DECREASE * max(promised, 0.0)
            if gains_enough or t <= first_bound * (1 + 10 * PAST_THE_BOUND):
                return found
            t = max(t / 2, first_bound * (1 + PAST_THE_BOUND))
        return start

    def _cauchy(self, radius: float, box: Box, held: Mask) -> _Candidate:
        """The generalized Cauchy point, on which convergence rests."""
        downhill = np.where(held, 0.0, -self._model.g * self.scale)
        if not (slope := dnrm2(downhill)):
            return self._origin
        v = downhill / slope * self.scale
        curvature = ddot(v, self._model.H @ v)
        return self._towards(
            v * (min(radius, slope / curvature) if curvature > 0 else radius), self._origin, box
        )


def _decrease(candidate: _Candidate) -> float:
    return candidate.decrease


def _pressing(at: _Candidate, box: Box) -> Mask:
    """The variables on a bound whose gradient does not point into the box."""
    return ((at.s <= box.lower) & (at.gradient >= 0)) | ((at.s >= box.upper) & (at.gradient <= 0))
