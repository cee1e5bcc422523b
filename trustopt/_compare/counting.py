"""A problem as a solver sees it: counted, and on the clock."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NoReturn

import autograd
import numpy as np
from autograd.tracer import getval, isbox

from trustopt._compare.problems import ComparedProblem
from trustopt._compare.rows import Milestone
from trustopt._core import Matrix, Vector
from trustopt._objectives.function import UserCallable, once_at_each_x
from trustopt._objectives.libraries import library_of
from trustopt._tracer import plain

POINTS_KEPT_IN_FULL, MERGING_FACTOR = 60, 1.1
"""Beyond the first points, an improvement may be merged with one that comes at most 10% more points later."""


class TimeIsUp(BaseException):
    """Ends a run at its time limit. It is no `Exception`, so that a solver's own handlers let it pass."""


class Tally:
    """Counts what one run asks for, and keeps its history and its clock."""

    def __init__(self, f0: float, time_limit: float) -> None:
        self.points: set[int] = set()
        self.gradient_points: set[int] = set()
        self.nhev = 0
        self.traced = False
        """Whether the solver differentiated `fun` itself, where its derivatives cannot be counted."""
        self.history = [Milestone(0, f0, 0.0)]
        self._time_limit, self._began = time_limit, time.perf_counter()

    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def check_time(self) -> None:
        if self.seconds() > self._time_limit:
            raise TimeIsUp

    def visit(self, x: Any) -> int:
        self.check_time()
        point = hash(np.asarray(getval(plain(x))).tobytes())
        self.points.add(point)
        return point

    def visit_gradient(self, x: Any) -> None:
        self.gradient_points.add(self.visit(x))

    def note_value(self, value: Any) -> None:
        value, history = getval(plain(value)), self.history
        if not isinstance(value, float):
            value = np.asarray(value)
            value = float(value.item()) if value.size == 1 and value.dtype.kind in "fiu" else math.nan
        if -math.inf < value < history[-1].f:
            if (
                len(history) > 1
                and POINTS_KEPT_IN_FULL < len(self.points) <= MERGING_FACTOR * history[-2].nfev
            ):
                history.pop()
            history.append(Milestone(len(self.points), float(value), self.seconds()))


class CountedProblem:
    """A solver's argument: `name`, `n`, `x0`, `bounds`, `constraints`, `gtol`, `fun`, `jac`, `hessp`, `hess`.

    `fun` hands autograd's boxes through untouched, so it is recorded and replayed as the bare function is.
    The derivatives are set up on first use, which is thus part of the solver's time.
    """

    def __init__(self, problem: ComparedProblem, gtol: float, tally: Tally) -> None:
        self.name, self.n, self.x0, self.gtol = problem.name, problem.x0.size, problem.x0.copy(), gtol
        self.bounds = None if problem.bounds is None else problem.bounds.copy()
        self.constraints = list(problem.constraints)
        self._problem, self._tally = problem, tally

    def fun(self, x: Any) -> Any:
        tally = self._tally
        if library_of(x):  # JAX or PyTorch is tracing it, at a point that a plain call has counted.
            tally.traced = True
            return self._problem.fun(x)
        tally.visit(x)
        if isbox(x):
            tally.traced = True
            value = self._problem.fun(x)
        else:
            value = self._value(x)
        if self.bounds is None or self._problem.contains(np.asarray(getval(x))):
            tally.note_value(value)
        return value

    def jac(self, x: Vector) -> Vector:
        self._tally.visit_gradient(x)
        return self._derivatives.jac(x)

    def hessp(self, x: Vector, v: Vector) -> Vector:
        self._count_hessian()
        return self._derivatives.hessp(x, v)

    def hess(self, x: Vector) -> Matrix:
        """A dense array, or a `scipy.sparse.csr_array` where the Hessian is sparse."""
        self._count_hessian()
        return self._derivatives.hess(x)

    @property
    def g(self) -> NoReturn:
        """A step solver is a function of one argument too, and this is the first thing that it asks for."""
        raise AttributeError('A problem has no g or H. Give a step solver as {"method": step_solver}.')

    H = g

    def _count_hessian(self) -> None:
        self._tally.check_time()
        self._tally.nhev += 1

    def _value(self, x: Any) -> Any:
        """Once there are derivatives they give f too, so that f and g at one point share their work."""
        shared = "_derivatives" in vars(self) and np.asarray(x).dtype == float
        return self._derivatives.fun(x) if shared else self._problem.fun(x)

    @cached_property
    def _derivatives(self) -> Any:
        """Finite differences count as they do in our own runs. The check of the gradient at x0 does not."""
        problem, counting = self._problem, False

        def counted(function: UserCallable, visit: Callable[[Any], Any]) -> Callable[[Any], Any]:
            def call(x: Any) -> Any:
                if counting and not library_of(x):
                    visit(x)
                return function(x)

            return call

        given = dict(problem.given)
        if "jac" in given:
            given["jac"] = counted(given["jac"], self._tally.visit_gradient)
        inner = replace(problem, fun=counted(problem.fun, self._tally.visit), given=given)
        derivatives = inner.derivatives(problem.x0)
        counting = True
        return derivatives

    def _use_plain_autograd(self, always_gradient: bool) -> None:
        if not self._problem.given:
            self._derivatives = PlainAutograd(self._problem.fun, always_gradient)

    def _own_derivatives(self) -> dict[str, UserCallable]:
        """The derivatives that the problem came with, each counted and otherwise as it was."""
        given = self._problem.given
        self._derivatives = SimpleNamespace(fun=self._problem.fun, **given)
        return {name: getattr(self, name) for name in given}


class PlainAutograd:
    """autograd as a careful SciPy user would call it: one trace a point, and f from the gradient's trace."""

    def __init__(self, fun: UserCallable, always_gradient: bool) -> None:
        first_order = once_at_each_x(autograd.value_and_grad(fun))
        second_order = once_at_each_x(autograd.make_hvp(fun))
        self.hess = autograd.hessian(fun)
        self.hessp = lambda x, v: second_order(x)[0](v)
        self.fun = (lambda x: first_order(x)[0]) if always_gradient else fun
        self.jac = lambda x: (first_order(x) if always_gradient else second_order(x))[1].copy()
