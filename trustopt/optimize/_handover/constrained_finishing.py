"""Checks the point at which SLSQP or trust-constr stopped under constraints, and carries on if it must."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from trustopt._constraints.problem.reading import Constraint
from trustopt._core import Vector
from trustopt._core.state import Code, Halt, Point
from trustopt._solve.arguments import Constraints, Keywords, listed
from trustopt._solve.constrained_run import read_flat_constraints
from trustopt._solve.observers import Observer
from trustopt._solve.outcome import Outcome
from trustopt._solve.presets import AUTO
from trustopt._solve.scalar_problem import ScalarProblem
from trustopt.optimize._handover.adapters import ScalarAdapter
from trustopt.optimize._handover.constraints import adapter_of
from trustopt.optimize._handover.finishing import as_continuation, gain_matters, own_sizes
from trustopt.optimize._handover.kinks import NEAR_ENOUGH
from trustopt.optimize._handover.optimality import Linearization

MOST_VARIABLES = 1000
"""The check forms dense matrices, as SLSQP does. trust-constr does not, and may have a larger problem."""


@dataclass(frozen=True)
class ConstrainedCheck:
    """The check of one answer of SciPy's, for which it had the derivatives `ours`."""

    problem: ScalarProblem
    constraints: Constraints
    """As the user gave them."""
    with_jacobians: Constraints
    """As SciPy got them."""
    ours: ScalarAdapter

    def finish(self, first: Outcome, options: Keywords, observers: Sequence[Observer]) -> Outcome | None:
        """Our own run from the end of `first`. None if SciPy's answer stands."""
        # The user's functions may be undefined at points that SciPy never asked for.
        with suppress(ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                x = first.x if np.isfinite(first.x).all() and np.isfinite(first.f) else self.ours.start.x
                point, there = self.ours.at(x), self._linearization(x)
                with suppress(Halt, RuntimeError):  # The search for multipliers has a limit of its own.
                    if x is first.x and there.is_next_to_a_minimizer(point, self.ours.start.f):
                        return None
            found = self._run_from(x, options, observers)
            with np.errstate(all="ignore"):
                if self._is_better(found, first, point, had_answer=x is first.x and there.is_feasible):
                    return as_continuation(first, found, first.f)
                self._linearization(x)  # A model that the functions load is left at the answer.
                self.ours.objective.values([x])
        return None

    def fields_of_trust_constr(self, found: Outcome, theirs: OptimizeResult) -> dict[str, Any]:
        """Its entries about the constraints, at our point. In each list the bounds come last."""
        with np.errstate(all="ignore"):
            there = self._linearization(found.x)
        values, jacobians = there.values, there.jacobians
        v = [-weights for weights in there.weights(found.fields.get("multipliers", np.empty(0)))]
        flatten = self.problem.layout.flatten
        gradient = flatten(found.fields["jac"]) + sum(weights @ J for weights, J in zip(v, jacobians))
        jac = [type(old)(J) if sparse.issparse(old) else J for J, old in zip(jacobians, theirs.jac)]
        if self.problem.bounds is not None:
            v.append(np.where(flatten(found.fields["active_mask"]) != 0, -gradient, 0.0))
            values, jac, gradient = [*values, found.x.copy()], [*jac, theirs.jac[-1]], gradient + v[-1]
        return {
            "v": v,
            "constr": values,
            "jac": jac,
            "lagrangian_grad": gradient,
            "optimality": np.abs(gradient).max(),
            "constr_violation": there.violations.max(),
        }

    def _read(self, constraints: Constraints) -> list[Constraint]:
        return read_flat_constraints(constraints, self.problem.layout, self.problem.x0.size)

    def _linearization(self, x: Vector) -> Linearization:
        adapters = map(adapter_of, listed(self.with_jacobians))
        constraints = [
            replace(constraint, hess=adapter.hess) if adapter else constraint
            for constraint, adapter in zip(self._read(self.with_jacobians), adapters)
        ]
        sizes = np.maximum(np.abs(x), self.ours.objective.sizes.typical)
        return Linearization(constraints, self.problem.box, x, sizes)

    def _run_from(self, x: Vector, options: Keywords, observers: Sequence[Observer]) -> Outcome:
        problem, constraints = (
            replace(self.problem, x0=x, hess=None, hessp=None),
            self._read(self.constraints),
        )
        run = (
            problem.constrained_run(constraints, None, options)
            if constraints
            else problem.run(AUTO, None, options)
        )
        run.objective.ledger.is_quiet = True
        return run.outcome(observers)

    def _is_better(self, found: Outcome, first: Outcome, point: Point, had_answer: bool) -> bool:
        """Whether `found` is feasible, and lower by an amount that matters than any answer of SciPy's."""
        if not had_answer:
            return found.success
        if not (found.success or self._linearization(found.x).is_feasible):
            return False
        first_f, gain = self.ours.start.f, point.f - found.f
        if found.ending.code == Code.PLATEAU and point.f == first_f:  # SciPy never left it.
            return gain >= 0
        is_near_enough = gain <= NEAR_ENOUGH * min(abs(point.f), abs(first_f - point.f))
        if first.success and not found.success and is_near_enough:  # As on a kink that has no smooth form.
            return False
        return gain_matters(point, first_f, gain, found.x - point.x, own_sizes(point))
