"""Runs the default method on the surface of the active constraints, where a constrained run has ended.

So one set of tests tells a minimizer from a saddle, an inflection or a plateau, with or without constraints.
"""

import re
from dataclasses import replace
from itertools import islice
from typing import NoReturn

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trustopt._constraints.interior.landing import Solution
from trustopt._constraints.interior.restarts import Found
from trustopt._constraints.problem.reduced import ReducedProblem
from trustopt._constraints.problem.sources import Known
from trustopt._constraints.problem.user_program import UserProgram
from trustopt._core import SMALL, Matrix, Vector, is_finite, to_dense
from trustopt._core.state import Code, Jump, State, Status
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
FARTHER = 10.0 ** np.arange(7)
"""The multiples of the run's way at which a plateau is searched for a constraint that ends it."""


def search_the_surface(program: UserProgram, x0: Vector, solution: Solution, sizes: Vector) -> Found | None:
    """Minimize f from a solution, with its active constraints as equations. None if they leave no freedom."""
    sample, held = solution.nearby, (solution.sides != 0) | ~program.box.movable
    reduced = ReducedProblem(program, sample, solution.y, solution.active, held, sizes)
    own_sizes = program.f.objective.sizes
    largest = own_sizes.largest
    try:
        z0, z = x0[reduced.variables], solution.sample.x[reduced.variables]
        ends = _run(reduced, z0, z, program.known)
        if ends and ends[-1].code == Code.WRONG_GRADIENT:
            ends = _run(reduced, z0, z, Known.VALUES)
    finally:  # The probes go far afield, which says nothing of the variables' sizes.
        own_sizes.revise(cap=largest)
    if ends is None:
        return None
    first, lowest, status = ends
    if (there := reduced.feasible_sample(lowest.x)) is None:
        return None
    is_endless = status.code == Code.UNBOUNDED or (
        status.code == Code.PLATEAU and not _ends_at_a_constraint(reduced, lowest, x0, status)
    )
    message = VARIABLE.sub(lambda match: f"x[{reduced.variables[int(match[1])]}]", status.message)
    failure = Status(status.code, message) if is_endless else None
    return Found(there, first.f - lowest.f, status.code == Code.CONVERGED, failure)


VARIABLE = re.compile(r"x\[(\d+)\]")
"""How a status names a variable."""


def _run(reduced: ReducedProblem, z0: Vector, z: Vector, known: Known) -> tuple[State, State, Status] | None:
    """The first state, the lowest one, and the status. None if the run cannot begin."""
    if not z.size:
        return None

    def hessian(z: Vector) -> Matrix | LinearOperator:
        W, Z = reduced.hessian(z)
        if z.size <= SMALL:
            return Z.T @ to_dense(W @ Z)
        return aslinearoperator(Z.T) @ aslinearoperator(W) @ aslinearoperator(Z)

    conditions = Conditions(domain=reduced.box)
    conditions.ledger.is_quiet = True
    jac, hess = reduced.gradient if known else None, hessian if known is Known.CURVATURE else None
    # The probes judge a point by the way that has led to it, so the run begins as near the user's start as
    # the surface allows.
    f, earlier = reduced.value(z), (z0 + (1 - share) * (z - z0) for share in SHARES_OF_THE_WAY)
    z0 = next((one for one in earlier if reduced.value(one) > f and not (jac and not is_finite(jac(one)))), z)
    objective = ScalarObjective(reduced.value, z0, conditions, jac, hess, engine=_NoTracing())
    if not (start := objective.at(z0)).has_finite_gradient():
        return None
    settings = RunSettings(z.size, Options(maxiter=MAXITER), has_hessian=True)
    parts = make_parts(AUTO, settings, objective, Layout())
    states = parts.states(start) if z0 is z else islice(_jumping_to(z, parts).states(start), 1, None)
    first = lowest = state = next(states)
    for state in states:
        lowest = state if state.f < lowest.f else lowest
    assert state.status is not None
    return first, lowest, state.status


def _jumping_to(z: Vector, parts: Parts) -> Parts:
    """The same parts, but the first iteration goes to z. Adding a step would round a tiny z away."""
    targets = [z]

    def stop(state: State) -> Status | Jump | None:
        outcome = parts.stop(state)
        return outcome if state.trial else Jump(z - state.x, 0.0)

    return replace(parts, stop=stop, evaluate=lambda x: parts.evaluate(targets.pop() if targets else x))


def _ends_at_a_constraint(reduced: ReducedProblem, end: State, x0: Vector, status: Status) -> bool:
    """Whether f stays level onward until a constraint fails. It is then least there, up to its rounding."""
    way = end.x - x0[reduced.variables]
    named = [int(variable) for variable in VARIABLE.findall(status.message)]
    for direction in way * np.isin(np.arange(way.size), named), way:
        for multiple in FARTHER if direction.any() else ():
            there = reduced.sample(reduced.box.project(end.x + multiple * direction))
            if there is None or there.f > end.f + end.point.noise:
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
