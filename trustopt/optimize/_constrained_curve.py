"""`curve_fit` under constraints on the parameters."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from trustopt._constraints.problem.reading import has_constraints
from trustopt._core import Vector
from trustopt._core.state import Halt
from trustopt._fitting import failures
from trustopt._fitting.attempts import Attempts
from trustopt._fitting.model import Curve
from trustopt._fitting.parameters import Parameters
from trustopt._fitting.solve import solve
from trustopt._solve.arguments import Constraints, listed
from trustopt._solve.fit_problem import StartNotFinite
from trustopt._solve.outcome import Outcome
from trustopt.optimize._curve_runner import CurveRunner


def solve_curve(
    runner: CurveRunner, curve: Curve, parameters: Parameters, constraints: Constraints
) -> Outcome:
    """Find the best fit, with or without constraints. Raises RuntimeError if there is none."""
    if has_constraints(constraints):
        return _solve_constrained(runner, curve, parameters, constraints)
    return solve(runner, curve, parameters)


def _solve_constrained(
    runner: CurveRunner, curve: Curve, parameters: Parameters, constraints: Constraints
) -> Outcome:
    """Fit from p0. If that fails or p0 is incomplete, also fit from the best curve without the constraints.

    The search for a start knows no constraints, since it solves for the linear parameters directly.
    """
    constraints = list(constraints) if isinstance(constraints, Iterator) else constraints
    outcomes: list[Outcome] = []

    def fit_from(start: Vector) -> None:
        with suppress(StartNotFinite, Halt):
            outcomes.append(runner.solve(curve, start, None, constraints=constraints))

    fit_from(parameters.start)
    is_settled = outcomes and outcomes[0].success and not parameters.unknown.any()
    may_search = not is_settled and runner.calls_left >= 1 and not _keeps_feasible(constraints)
    if may_search and (free := Attempts(runner, curve, parameters, curve.data.dominant_frequency).best()):
        fit_from(free.x)
    if not outcomes:
        raise failures.not_finite(curve.data, parameters)
    best = min(outcomes, key=lambda one: (not one.success, one.f if one.success else 0.0))
    runner.leave_model_at(curve, best.x)
    if not best.success:
        raise failures.not_found(best, parameters)
    return best


def _keeps_feasible(constraints: Constraints) -> bool:
    """Whether the model may be called only where some of the constraints hold."""
    return any(np.any(getattr(one, "keep_feasible", False)) for one in listed(constraints))
