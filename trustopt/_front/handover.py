"""Runs SciPy's other methods in SciPy, with our derivatives where they are exact."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from trustopt._auto.preset import AUTO
from trustopt._box import Box
from trustopt._core import Hessian, Vector
from trustopt._front.constraints import has_constraints, lacks_a_jacobian, with_jacobians
from trustopt._front.finishing import SCIPYS_DIFFERENCES, SECANT, finish
from trustopt._front.functions import bound
from trustopt._front.observers import callback_observer, wants_result, with_structured_x
from trustopt._front.problem import Problem
from trustopt._objectives.objective import Conditions
from trustopt._objectives.returns import as_scalar
from trustopt._objectives.scalar import ScalarObjective
from trustopt._result import Result
from trustopt._state import Code, Point
from trustopt._uncertainty.covariance import Covariance
from trustopt._uncertainty.inverse import InverseHessian, as_array
from trustopt._uncertainty.profile import Refitted

SLSQP_FTOL, PROFILE_FTOL = 1e-6, 1e-10
"""SLSQP's default, and what a profile needs: its bounds come from small differences between values of f."""


@dataclass(frozen=True)
class Traits:
    """Of one of SciPy's methods that use a gradient. The numbers are its statuses."""

    keeps_to_bounds: bool = False
    second_order: bool = False
    success: int = 0
    limit: int = 1
    failure: int = 2
    callback: int = Code.CALLBACK


WITH_GRADIENT = {
    "bfgs": Traits(),
    "cg": Traits(),
    "newton-cg": Traits(second_order=True),
    "l-bfgs-b": Traits(keeps_to_bounds=True),
    "tnc": Traits(keeps_to_bounds=True, limit=3, failure=6, callback=7),
    "slsqp": Traits(keeps_to_bounds=True, limit=9, failure=8),
    "trust-constr": Traits(second_order=True, success=1, limit=0, failure=0, callback=3),
}
STEPS = ("eps", "finite_diff_rel_step")
TOLERANCES = ("gtol", "ftol", "xtol", "xrtol", "barrier_tol", "accuracy")
LIMITS = ("maxiter", "maxfun")
STEEP = 1e-5
"""No smooth f rises by this share of itself over the step `SECANT`."""
NEAR_A_BOUND = 1e-8
"""Some methods stop just short of an active bound, by up to this share of the variable's size."""


@dataclass(frozen=True)
class Handover:
    """One call of `scipy.optimize.minimize`. With no method, it is SLSQP, for the sake of the constraints."""

    problem: Problem
    method: str | None
    constraints: Any
    tol: float | None
    callback: Any
    options: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.method or "slsqp"

    @property
    def _has_step(self) -> bool:
        """Whether the user chose the step of SciPy's differences."""
        return any(self.options.get(name) is not None for name in STEPS)

    def result(self) -> Result:
        problem, traits = self.problem, WITH_GRADIENT.get(self.name)
        self._check_structure()
        domain = problem.box if traits and traits.keeps_to_bounds else None
        ours = self._our_derivatives(domain) if traits else None
        theirs = scipy.optimize.minimize(**self._arguments(ours))
        result = self._as_result(theirs, ours)
        if not (ours and traits):
            return result
        is_ours_to_solve = not has_constraints(self.constraints) and (domain or not problem.box.is_bounded)
        if is_ours_to_solve and ours.is_exact and not self._ended_by_user(theirs, traits):
            result = self._finished(result, ours, traits)
        ours.objective.release()
        return result

    def _check_structure(self) -> None:
        problem = self.problem
        has_own = problem.jac is True or any(map(callable, (problem.jac, problem.hess, problem.hessp)))
        if problem.layout.template is not None and (has_own or has_constraints(self.constraints)):
            raise ValueError(
                "SciPy's methods work on a flat vector, so with a dict or tuple x0 they take no jac, hess, "
                "hessp or constraints. Leave those out, or flatten x0."
            )

    def _our_derivatives(self, domain: Box | None) -> "_Supplied | None":
        """None if the user has a gradient, or a scheme or a step for the differences."""
        problem, needs_gradient = self.problem, self.name == "newton-cg"
        if problem.jac or (self._has_step and not needs_gradient):
            return None
        conditions = Conditions(domain=domain, thrifty=not needs_gradient)
        return _Supplied(
            replace(problem, hess=None, hessp=None).objective(conditions), problem.x0, needs_gradient
        )

    def _arguments(self, ours: "_Supplied | None") -> dict[str, Any]:
        problem = self.problem
        flat = bound(problem.fun, problem.args, problem.layout, "fun")
        given = {"fun": flat if not problem.args else lambda x, *_: flat(x), "jac": problem.jac}
        if self.method is not None:  # SLSQP takes no Hessian, but the standard errors do.
            given |= {"hess": problem.hess, "hessp": problem.hessp}
        if ours and ours.is_used:
            given |= {"fun": ours.fun, "jac": ours.jac}
            if WITH_GRADIENT[self.name].second_order and problem.hess is None and problem.hessp is None:
                given["hessp"] = ours.hessp
        elif ours:
            given["fun"] = _KnownAtStart(flat, ours.start.x, ours.start.f)
        return given | {
            "x0": problem.x0,
            "args": problem.args,
            "method": self.name,
            "bounds": self._bounds(),
            "constraints": self._constraints(),
            "tol": self.tol,
            "callback": self.callback and with_structured_x(self.callback, problem.layout),
            "options": self._tightened(flat, ours) | dict(self.options),
        }

    def _constraints(self) -> Any:
        if not has_constraints(self.constraints):
            return ()
        if self.name not in ("slsqp", "trust-constr") or self._has_step or isinstance(self.problem.jac, str):
            return self.constraints
        traits, problem = WITH_GRADIENT[self.name], self.problem
        domain = problem.box if traits.keeps_to_bounds else None
        return with_jacobians(self.constraints, problem.x0, domain, traits.second_order)

    def _bounds(self) -> Bounds | None:
        given, box = self.problem.bounds, self.problem.box
        feasible = given.keep_feasible if isinstance(given, Bounds) else False
        return None if given is None else Bounds(box.lower.copy(), box.upper.copy(), feasible)

    def _tightened(self, flat: Callable[[Vector], Any], ours: "_Supplied | None") -> dict[str, float]:
        """Where we chose SLSQP: its default tolerance is absolute, and would stop a small f at once."""
        if self.method is not None or self.tol is not None:
            return {}
        first: Any = ours.start.f if ours else flat(self.problem.box.project(self.problem.x0).copy())
        size = abs(as_scalar(first[0] if self.problem.jac is True else first))
        return {"ftol": SLSQP_FTOL * size} if 0 < size < 1 else {}

    def _as_result(self, theirs: OptimizeResult, ours: "_Supplied | None") -> Result:
        problem, layout, box, x = (
            self.problem,
            self.problem.layout,
            self.problem.box,
            np.array(theirs.x, float),
        )
        source = "user" if callable(problem.jac) or problem.jac is True else SCIPYS_DIFFERENCES
        source = ours.objective.source if ours and ours.is_used else source
        result = Result(
            theirs,
            x=layout.unflatten(theirs.x),
            method=f"scipy:{self.name}" + ", because there are constraints" * (self.method is None),
            derivatives=source if self.name in WITH_GRADIENT else "none",
        )
        if result.get("jac") is not None and self.name != "trust-constr":
            if lacks_a_jacobian(self.constraints) and self.name == "slsqp":
                result.jac[box.lower == box.upper] = np.nan  # As SciPy reports a variable that it drops.
            result.jac = layout.unflatten(result.jac)

        def hessian() -> Hessian:
            objective = replace(problem, x0=x).objective(Conditions(domain=box))
            return objective.for_covariance(objective.at(x))

        margin = NEAR_A_BOUND * np.maximum(np.abs(x), np.abs(problem.x0))
        inverse = InverseHessian((x > box.lower + margin) & (x < box.upper - margin), hessian)
        if any(self.options.get(name) is not None for name in ("maxfev", "maxfun")):
            inverse.forbid_calls_by_copies()
        result._set_covariance(Covariance(inverse, box.lower == box.upper))
        result._attach(_problem=(self._refit if has_constraints(self.constraints) else problem.refit, box))
        return result

    def _refit(self, start: Vector, box: Box) -> Refitted:
        problem = replace(self.problem, x0=start, box=box, bounds=Bounds(box.lower, box.upper))
        found = Handover(problem, "slsqp", self.constraints, PROFILE_FTOL, None, {"maxiter": 500}).result()
        is_infeasible = not found.success and found.get("status") != WITH_GRADIENT["slsqp"].limit
        return Refitted(
            found.x, math.inf if is_infeasible else found.fun, not (found.success or is_infeasible)
        )

    def _ended_by_user(self, theirs: OptimizeResult, traits: Traits) -> bool:
        given = {name for name, value in self.options.items() if value is not None}
        if "status" not in theirs or theirs.status in (traits.callback, Code.CALLBACK):
            return True
        if not theirs.success:
            return theirs.status == traits.limit and not given.isdisjoint(LIMITS)
        possible: tuple[str, ...] = TOLERANCES
        if self.name == "l-bfgs-b":  # It says which of its two tests was met.
            possible = ("gtol",) if "PGTOL" in theirs.message else ("ftol",)
        return self.tol is not None or not given.isdisjoint(possible)

    def _finished(self, result: Result, ours: "_Supplied", traits: Traits) -> Result:
        """`result`, or what our loop makes of it within the limits that SciPy has left."""
        objective, layout = ours.objective, self.problem.layout
        x = layout.flatten(result.x) if result.fun <= ours.best.f else ours.best.x
        options: dict[str, Any] = {"return_all": "allvecs" in result}
        if (maxiter := self.options.get("maxiter")) is not None:
            options["maxiter"] = max(maxiter - result.nit, 0)
        calls, gradients = objective.ledger.nfev, objective.ledger.njev
        objective.ledger.maxfev = calls + (self.options.get("maxfun") or math.inf) - result.nfev
        run = replace(self.problem, x0=x, hess=None, hessp=None).run(AUTO, None, options, objective)
        is_told = self.callback and (self.name != "trust-constr" or wants_result(self.callback))
        observers = [callback_observer(self.callback, layout)] if is_told else []
        if (found := finish(run, ours.start.f, observers, result.method)) is None:
            return result

        limit = dict.fromkeys((Code.MAXITER, Code.MAXFEV), traits.limit)
        statuses = {Code.CONVERGED: traits.success, Code.CALLBACK: traits.callback, **limit}
        found.update(status=statuses.get(found.status, traits.failure), nit=result.nit + found.nit)
        found.update(
            nfev=result.nfev + found.nfev - calls, njev=result.get("njev", 0) + found.njev - gradients
        )
        if "allvecs" in result:
            found.allvecs = result.allvecs + found.allvecs[1:]
        if isinstance(result.hess_inv, np.ndarray):
            found.hess_inv = as_array(found.hess_inv)
        if self.name == "trust-constr":
            found.update(grad=found.jac, jac=result.jac, optimality=np.abs(layout.flatten(found.jac)).max())
        found.update({name: value for name, value in result.items() if name not in found})
        if self.options.get("disp"):
            print(f"{found.method}\n{found.message}\n         Current function value: {found.fun:f}")
        return found


class _Supplied:
    """f and our derivatives as SciPy calls for them. Calls at the same x share their work."""

    @np.errstate(all="ignore")
    def __init__(self, objective: ScalarObjective, x0: Vector, even_by_differences: bool) -> None:
        self.objective = objective
        self.start = point = objective.at(x0)
        is_traced = math.isfinite(point.f) and objective.traces(point) and point.has_finite_gradient()
        if is_traced and objective.improve(point, disagrees=False):
            point = objective.at(x0)
        self.best = self._point = point
        self.is_used = even_by_differences or self.is_exact

    @property
    def is_exact(self) -> bool:
        return not self.objective.by_differences

    def fun(self, x: Vector, *args: Any) -> float:
        return self._at(x).f

    @np.errstate(all="ignore")
    def jac(self, x: Vector, *args: Any) -> Vector:
        """Where f rises from a bound like a square root, its slope is of no use, and a secant stands in."""
        point, box = self._at(x), self.objective.domain
        g = point.g.copy()
        if not (box.is_bounded and math.isfinite(point.f)):
            return g
        steps = SECANT * self.objective.sizes.typical
        for index in (np.minimum(x - box.lower, box.upper - x) < steps).nonzero()[0]:
            step, lower, upper = steps[index], box.lower[index], box.upper[index]
            is_steep = not abs(g[index]) * step <= STEEP * max(abs(point.f), abs(self.start.f))
            if is_steep and upper - lower > 2 * step:
                moved, inward = point.x.copy(), step if x[index] - lower < step else -step
                moved[index] += inward
                g[index] = (self.objective.at(moved).f - point.f) / inward
        return g

    @np.errstate(all="ignore")
    def hessp(self, x: Vector, v: Vector, *args: Any) -> Vector:
        point = self._at(x)
        return point.H @ np.asarray(v, float) if math.isfinite(point.f) else point.g.copy()

    def _at(self, x: Vector) -> Point:
        if np.asarray(x, float).tobytes() != self._point.x.tobytes():
            self._point = self.objective.at(np.array(x, float))
            self.best = self._point if self._point.f < self.best.f else self.best
        return self._point


@dataclass
class _KnownAtStart:
    """The user's function, which need not be called again at the start."""

    fun: Callable[[Vector], Any]
    x0: Vector
    f0: float

    def __call__(self, x: Vector, *args: Any) -> Any:
        return self.f0 if np.array_equal(x, self.x0) else self.fun(x)
