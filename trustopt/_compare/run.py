"""One solver on one problem, in this process: timed, counted and judged."""

import math
import os
import random
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from trustopt._compare.counting import CountedProblem, Tally, TimeIsUp
from trustopt._compare.judge import judge
from trustopt._compare.problems import ComparedProblem
from trustopt._compare.rows import Milestone, Row, RunStatus, one_line
from trustopt._compare.solvers import Solver
from trustopt._core import Vector


@contextmanager
def _fresh_settings() -> Iterator[None]:
    """Silence warnings and floating-point errors, and afterwards put the common global settings back."""
    folder, environment = os.getcwd(), dict(os.environ)
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        os.chdir(folder)
        for name in os.environ.keys() - environment:
            del os.environ[name]
        os.environ.update(environment.items() - os.environ.items())
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@_fresh_settings()
def run(
    solver: Solver, problem: ComparedProblem, gtol: float, time_limit: float, announce: Callable[[str], None]
) -> Row:
    """Whatever the solver or the problem raises becomes the row. `announce` hears when the solver ends."""
    row = Row(solver.name, problem.name, problem.x0.size, RunStatus.ERROR, f_best=problem.f_best)
    try:
        f0 = float(np.asarray(problem.fun(problem.x0.copy())).item())
        with _fresh_settings():  # What the solver sets must not reach the judge.
            tally, cpu_began = Tally(f0, time_limit), time.process_time()
            try:
                result = solver.solve(CountedProblem(problem, gtol, tally))
                tally.check_time()
            finally:
                row = replace(row, seconds=tally.seconds(), cpu_seconds=time.process_time() - cpu_began)
                row = _with_counts(row, tally)
                if problem.constraints:  # A low f says nothing of a point that may be infeasible.
                    row = replace(row, f=None, history=())
        announce("judging")
        row = _with_report(row, result, tally)
        verdict = judge(problem, _solution(result, row.n), f0, gtol)
    except TimeIsUp:
        return replace(row, status=RunStatus.TIME_LIMIT, reason=f"stopped after {time_limit:g} s")
    except MemoryError as error:
        return replace(row, status=RunStatus.TOO_LARGE, reason=one_line(error).split(". ")[0])
    except BaseException as error:  # A solver's sys.exit, too.
        if isinstance(error, NotImplementedError) and (problem.bounds is not None or problem.constraints):
            default = f"it cannot handle {'constraints' if problem.constraints else 'bounds'}"
            return replace(row, status=RunStatus.REFUSED, reason=one_line(error) or default)
        return replace(row, reason=_describe(error))
    history = row.history
    if history and -math.inf < verdict.f < history[-1].f:  # The solver never asked for f at its answer.
        history += (Milestone(len(tally.points), verdict.f, row.seconds or 0.0),)
    f, gnorm = (value if math.isfinite(value) else None for value in (verdict.f, verdict.gnorm))
    return replace(row, status=verdict.status, reason=verdict.reason, f=f, gnorm=gnorm, history=history)


def _with_counts(row: Row, tally: Tally) -> Row:
    history = tuple(milestone for milestone in tally.history if math.isfinite(milestone.f))
    row = replace(row, nfev=len(tally.points), f=history[-1].f if history else None, history=history)
    return row if tally.traced else replace(row, njev=len(tally.gradient_points), nhev=tally.nhev)


def _with_report(row: Row, result: object, tally: Tally) -> Row:
    """What only the solver can know. That includes its derivatives, if it took them itself."""
    names = ("nit", "njev", "nhev") if tally.traced else ("nit",)
    counts: dict[str, Any] = {k: int(v) for k in names if isinstance(v := _field(result, k), Integral)}
    success, message = _field(result, "success"), _field(result, "message")
    claimed = None if success is None else bool(success)
    return replace(row, **counts, claimed=claimed, message=one_line(message or ""))


def _field(result: object, name: str) -> object:
    return result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)


def _solution(result: object, n: int) -> Vector:
    x = _field(result, "x")
    try:
        if result is not None:
            return np.array(result if x is None else x, dtype=float).reshape(n)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"The solver must return x, with {n} entries, or a result that has x; not {result!r:.60}."
    )


def _describe(error: BaseException) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = "" if place.filename == __file__ else f" (at {Path(place.filename).name}:{place.lineno})"
    return one_line(f"{type(error).__name__}: {error}", 250) + where
