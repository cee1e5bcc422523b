"""Two runs of the default method, which check how a constrained run has ended.

One minimizes f on the surface of the active constraints, and the other minimizes the violation. So the same
probes tell a minimizer from a saddle, an inflection or a plateau, with constraints and without them.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trustopt._constraints.interior.landing import Solution
from trustopt._constraints.interior.runs import SurfaceResult
from trustopt._constraints.problem.reduced import ReducedProblem
from trustopt._constraints.problem.sources import Known
from trustopt._constraints.problem.tails import variable_on_a_tail
from trustopt._constraints.problem.user_program import UserProgram
from trustopt._constraints.program import Sample
from trustopt._core import SMALL, Matrix, Vector, is_finite, to_dense
from trustopt._core.box import Box
from trustopt._core.state import Code, Jump, State, Status
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Conditions
from trustopt._objectives.scalar import ScalarObjective
from trustopt._solve.options import Options
from trustopt._solve.parts import Parts, make_parts
from trustopt._solve.presets import AUTO, RunSettings
from trustopt._tracer import NotWorthRecording

MAXITER = 200
"""A run that takes longer has found lower ground, from which the interior method can go on."""
SHARES_OF_THE_WAY = (1.0, 0.3, 0.1, 1e-2, 1e-3)
"""How far back toward the user's start a run tries to begin. The surface need not reach all the way."""
HALVINGS = 12
"""Of the bisection for an inactive row's boundary. It gives only a start, so a few digits will do."""
FAINT = 1e3
"""A variable is idle if, over its whole size, it changes f by no more than this many rounding errors."""
FARTHER = 10.0 ** np.arange(7)
"""The multiples of the run's way at which a plateau is searched for a constraint that ends it."""
TAIL = (
    "Stopped on a plateau: along the constraints, f keeps decreasing as x[{0}] grows in size, so it has no "
    "minimizer in this direction. Give x[{0}] a bound."
)
UNDERFLOWED = Status(
    Code.PLATEAU,
    "Stopped on a plateau: f has underflowed, and responds to no variable between x0 and x. Start nearer to "
    "the solution.",
)
TEST_MOVE = 1e-3
"""In the variables' sizes: far enough for a true minimum to show a rise."""
VARIABLE = re.compile(r"x\[(\d+)\]")
"""How a status names a variable."""


class _Functions(NamedTuple):
    """A problem with no constraints but its box. Derivatives that are None come from differences."""

    box: Box
    value: Callable[[Vector], float]
    gradient: Callable[[Vector], Vector] | None = None
    hessian: Callable[[Vector], Matrix | LinearOperator] | None = None


class _Descent(NamedTuple):
    gain: float
    lowest: State
    status: Status


def search_the_surface(
    program: UserProgram, x0: Vector, solution: Solution, sizes: Vector
) -> SurfaceResult | None:
    """Minimize f from a solution, with its active constraints as equations. None if there is no choice."""
    if program.f.is_constant:
        return None
    if (j := variable_on_a_tail(program, x0, solution.sample, solution.nearby)) is not None:
        return SurfaceResult(solution.sample, 0.0, False, Status(Code.PLATEAU, TAIL.format(j)))
    held = (solution.sides != 0) | ~program.box.movable
    for x in solution.sample.x, solution.nearby.x:  # The first may be just beyond an inactive row.
        reduced = ReducedProblem(program, x, solution.nearby, solution.y, solution.active, held, sizes)
        z0, z = x0[reduced.variables], x[reduced.variables]
        if not z.size or reduced.feasible_sample(z):
            break
    functions = _Functions(
        reduced.box,
        reduced.value,
        reduced.gradient if program.known else None,
        partial(_reduced_hessian, reduced) if program.known is Known.CURVATURE else None,
    )
    own_sizes = program.f.objective.sizes
    largest = own_sizes.largest
    try:
        descent = _descend(functions, z0, z) if z.size else None
        if descent and descent.status.code == Code.WRONG_GRADIENT:
            descent = _descend(_Functions(reduced.box, reduced.value), z0, z)
        if descent and descent.status.code == Code.CONVERGED and _has_idle_variables(solution, sizes):
            descent = _through_inactive_rows(program, reduced, descent)
    finally:  # The probes go far afield, which says nothing of the variables' sizes.
        own_sizes.revise(cap=largest)
    if descent is None or (there := reduced.feasible_sample(descent.lowest.x)) is None:
        return None
    gain, lowest, status = descent
    if status.code == Code.CONVERGED and not gain and _has_only_underflowed(program, x0, solution, sizes):
        return SurfaceResult(there, gain, False, UNDERFLOWED)
    is_endless = status.code == Code.UNBOUNDED or (
        status.code == Code.PLATEAU and not _ends_at_a_constraint(reduced, lowest, lowest.x - z0, status)
    )
    message = VARIABLE.sub(lambda match: f"x[{reduced.variables[int(match[1])]}]", status.message)
    failure = Status(status.code, message) if is_endless else None
    return SurfaceResult(there, gain, status.code == Code.CONVERGED, failure)


def _has_only_underflowed(program: UserProgram, x0: Vector, solution: Solution, sizes: Vector) -> bool:
    """Whether f underflows, and has had one value all the way.

    The probes miss that on a closed surface, whose edges they take for the walls of a flat minimum.
    """
    end = solution.sample
    if solution.nearby.g.any() or "underflow" not in program.f.objective.floating_point_errors(end.x):
        return False
    beside = program.box.project(end.x + TEST_MOVE * sizes * fixed_random_vector(x0.size))
    try:
        return all(program.at(x).f == end.f for x in (x0, beside))
    except (ArithmeticError, ValueError):
        return False


def _has_idle_variables(solution: Solution, sizes: Vector) -> bool:
    """Whether f may not depend at all on some free variable."""
    nearby = solution.nearby
    bends = 0.0 if solution.W is None else np.abs(solution.W.diagonal()) * sizes**2
    is_idle = (nearby.g == 0) | (np.abs(nearby.g) * sizes + bends <= FAINT * nearby.f_noise)
    return bool((is_idle & (solution.sides == 0)).any())


def _through_inactive_rows(program: UserProgram, reduced: ReducedProblem, descent: _Descent) -> _Descent:
    """Search again without the inactive rows, which the probes take for the walls of a flat minimum.

    It uses values alone, since differences of a vanishing `jac` may have given the probes a wrong scale.
    """
    z, end = descent.lowest.x, reduced.feasible_sample(descent.lowest.x)
    if end is None or not (reduced.has_inactive_rows or program.known is Known.JACOBIAN):
        return descent
    visited = [end.x]

    def value_anywhere(z: Vector) -> float:
        if (sample := reduced.sample(z)) is None or math.isnan(sample.f):
            return math.nan
        visited.append(sample.x)
        return reduced.value_at(sample)

    if (further := _descend(_Functions(reduced.box, value_anywhere), z, z)) is None:
        return descent
    if not reduced.feasible_sample(further.lowest.x):
        edge = _last_feasible(reduced, z, further.lowest.x)
        gain = descent.lowest.f - reduced.value(edge)
        if not (gain > 0 and (further := _descend(_Functions(reduced.box, reduced.value), edge, edge))):
            return descent
        further = further._replace(gain=gain + further.gain)
    # Far out, a constraint may overflow, which the probes would take for a lost effect on f.
    points = visited if further.status.code == Code.PLATEAU else [end.x]
    errors_at = program.f.objective.floating_point_errors
    is_real = further.gain > 0 or any("underflow" in errors_at(x) for x in points)
    return further._replace(gain=descent.gain + further.gain) if is_real else descent


def _last_feasible(reduced: ReducedProblem, inside: Vector, outside: Vector) -> Vector:
    """By bisection, a point between the two that is just within the inactive rows."""
    for _ in range(HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if reduced.feasible_sample(middle) else (inside, middle)
    return inside


def search_for_feasibility(program: UserProgram, x: Vector, row_sizes: Vector) -> Sample | None:
    """Minimize the sum of the squared violations, by their values alone. None if the problem is large."""

    def violation(x: Vector) -> float:
        try:
            c = program.rows_at(x) / row_sizes
        except (ArithmeticError, ValueError):
            return math.nan
        c[program.equalities :] = np.minimum(c[program.equalities :], 0.0)
        return float(c @ c)

    if x.size > SMALL or (descent := _descend(_Functions(program.box, violation), x, x)) is None:
        return None
    try:
        return program.at(descent.lowest.x)
    except (ArithmeticError, ValueError):
        return None


def _descend(functions: _Functions, origin: Vector, z: Vector) -> _Descent | None:
    """Run the default method from z, as if it had come there from `origin`. None if it cannot begin.

    The probes judge a point by the way that has led to it.
    """
    box, value, gradient, hessian = functions
    f, earlier = value(z), (origin + (1 - share) * (z - origin) for share in SHARES_OF_THE_WAY)
    z0 = next((one for one in earlier if value(one) > f and (not gradient or is_finite(gradient(one)))), z)
    if value(origin) <= f:  # The barrier can push a variable uphill onto a plateau, or far along one.
        z0 = z = origin
    conditions = Conditions(domain=box)
    conditions.ledger.is_quiet = True
    objective = ScalarObjective(value, z0, conditions, gradient, hessian, engine=_NoTracing())
    objective.has_user_hess = False  # It is exact, so a kink must be looked for as under a traced one.
    if not (start := objective.at(z0)).has_finite_gradient():
        return None
    settings = RunSettings(z.size, Options(maxiter=MAXITER), has_hessian=True)
    parts = make_parts(AUTO, settings, objective, Layout())
    states = parts.states(start) if z0 is z else islice(_jumping_to(z, parts).states(start), 1, None)
    lowest = state = next(states)
    for state in states:
        lowest = state if state.f < lowest.f else lowest
    assert state.status is not None
    return _Descent(f - lowest.f, lowest, state.status)


def _jumping_to(z: Vector, parts: Parts) -> Parts:
    """The same parts, but the first iteration goes to z. Adding a step would round a tiny z away."""
    targets = [z]

    def stop(state: State) -> Status | Jump | None:
        outcome = parts.stop(state)
        return outcome if state.trial else Jump(z - state.x, 0.0)

    return replace(parts, stop=stop, evaluate=lambda x: parts.evaluate(targets.pop() if targets else x))


def _reduced_hessian(reduced: ReducedProblem, z: Vector) -> Matrix | LinearOperator:
    """One constraint on all the variables makes ZᵀWZ dense, so a large one stays a product."""
    W, Z = reduced.hessian(z)
    if z.size <= SMALL:
        return Z.T @ to_dense(W @ Z)
    return aslinearoperator(Z.T) @ aslinearoperator(W) @ aslinearoperator(Z)


def _ends_at_a_constraint(reduced: ReducedProblem, end: State, way: Vector, plateau: Status) -> bool:
    """Whether f has come down a tail that a constraint ends. It is then least there, up to its rounding."""
    named = [int(variable) for variable in VARIABLE.findall(plateau.message)]
    for direction in way * np.isin(np.arange(way.size), named), way:
        behind = reduced.sample(reduced.box.project(end.x - direction))
        is_level_behind = behind is not None and reduced.value_at(behind) <= end.f + end.point.noise
        for multiple in () if is_level_behind else FARTHER:
            there = reduced.sample(reduced.box.project(end.x + multiple * direction))
            if there is None or reduced.value_at(there) > end.f + end.point.noise:
                break
            if not reduced.is_feasible(there):
                return True
    return False


class _NoTracing:
    """An engine that declines. The user's own functions have been traced already, if they can be."""

    source = ""

    def at(self, x: Vector, value: float, /) -> NoReturn:
        raise NotWorthRecording

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        return True

    def release(self) -> None:
        pass
