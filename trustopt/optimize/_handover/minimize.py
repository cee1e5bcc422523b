"""Runs SciPy's other methods in SciPy, with our derivatives where they are exact."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from trustopt._constraints.problem.reading import has_constraints
from trustopt._core import Vector, altered
from trustopt._core.box import Box
from trustopt._core.state import Code, State
from trustopt._objectives.objective import Conditions, Objective
from trustopt._objectives.returns import as_scalar
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_hessian import FinalHessian
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.refits import IsEnough, RefitResult, Refits
from trustopt._result.uncertainty.sources import HessianOfRun, HessianUnderConstraints
from trustopt._solve.arguments import Callback, Constraints, Keywords
from trustopt._solve.errors import WithFirstCall
from trustopt._solve.functions import of_flat_x
from trustopt._solve.observers import Observer, callback_observer, wants_result, with_structured_x
from trustopt._solve.outcome import Outcome, SciPyRun, fields_of
from trustopt._solve.presets import AUTO
from trustopt._solve.scalar_problem import ScalarProblem
from trustopt.optimize._handover import originals
from trustopt.optimize._handover.adapters import KnownAtStart, ScalarAdapter
from trustopt.optimize._handover.constrained_finishing import MOST_VARIABLES, ConstrainedCheck
from trustopt.optimize._handover.constraints import (
    has_equality,
    lacks_a_jacobian,
    with_jacobians,
)
from trustopt.optimize._handover.finishing import SCIPYS_DIFFERENCES, finish, is_next_to_a_minimizer
from trustopt.optimize._handover.optimality import held_by_the_barrier
from trustopt.optimize._results import as_array, as_operator
from trustopt.optimize._statuses import OF_MINIMIZE

PROFILE_FTOL, PROFILE_MAXITER = 1e-10, 500
"""The settings of a profile's refits. The ends of an interval come from small differences in f."""


@dataclass(frozen=True)
class MethodTraits:
    """Describes one of SciPy's methods that use a gradient."""

    keeps_to_bounds: bool = False
    second_order: bool = False


WITH_GRADIENT = {
    "bfgs": MethodTraits(),
    "cg": MethodTraits(),
    "newton-cg": MethodTraits(second_order=True),
    "l-bfgs-b": MethodTraits(keeps_to_bounds=True),
    "tnc": MethodTraits(keeps_to_bounds=True),
    "slsqp": MethodTraits(keeps_to_bounds=True),
    "trust-constr": MethodTraits(second_order=True),
}
COUNTS = ("nfev", "njev", "nhev")
STEP_OPTIONS = ("eps", "finite_diff_rel_step")
TOLERANCE_OPTIONS = ("gtol", "ftol", "xtol", "xrtol", "barrier_tol", "accuracy")
LIMIT_OPTIONS = ("maxiter", "maxfun")
NEAR_A_BOUND = 1e-8
"""Some methods stop just short of an active bound, by up to this fraction of the variable's size."""


@dataclass(frozen=True)
class Handover:
    """One call of `scipy.optimize.minimize`."""

    problem: ScalarProblem
    method: str
    """As the user spelt it, which SciPy's warnings repeat."""
    constraints: Constraints
    tol: float | None
    callback: Callback | None
    options: Keywords

    @property
    def name(self) -> str:
        return self.method.lower()

    @property
    def _has_step(self) -> bool:
        """Whether the user chose the step of SciPy's differences."""
        return any(self.options.get(name) is not None for name in STEP_OPTIONS)

    def outcome(self) -> Outcome:
        """Run SciPy's method. If it stops short of a minimizer, carry on with our own loop."""
        problem, traits = self.problem, WITH_GRADIENT.get(self.name)
        self._check_structure()
        domain = problem.box if traits and traits.keeps_to_bounds else None
        ours = self._our_derivatives(domain) if traits else None
        arguments = self._arguments(ours)
        fun = WithFirstCall(arguments.pop("fun"), has_gradient=problem.jac is True)
        theirs = originals.minimize(fun, **arguments)
        outcome = self._outcome_of(theirs, ours, fun.first)
        if ours is None:
            return outcome
        if ours.is_exact and not self._ended_by_user(theirs, outcome.ending.code):
            if not (has_constraints(self.constraints) or (problem.box.is_bounded and domain is None)):
                outcome = self._finished(outcome, theirs, ours)
            elif self._can_check_under(arguments["constraints"]):
                check = ConstrainedCheck(problem, self.constraints, arguments["constraints"], ours)
                outcome = self._finished_under_constraints(outcome, theirs, check)
        ours.objective.release()
        return outcome

    def _check_structure(self) -> None:
        problem = self.problem
        has_own = problem.jac is True or any(map(callable, (problem.jac, problem.hess, problem.hessp)))
        if problem.layout.template is not None and (has_own or has_constraints(self.constraints)):
            raise ValueError(
                "SciPy's methods work on a flat vector, so with a dict or tuple x0 they take no jac, hess, "
                "hessp or constraints. Leave those out, or flatten x0."
            )

    def _our_derivatives(self, domain: Box | None) -> ScalarAdapter | None:
        """f with our derivatives. None if the user gave a gradient, or a scheme or step for differences."""
        problem, needs_gradient = self.problem, self.name == "newton-cg"
        if problem.jac or (self._has_step and not needs_gradient):
            return None
        conditions = Conditions(domain=domain, forward_first=not needs_gradient)
        conditions.ledger.is_quiet = True
        objective = altered(problem, hess=None, hessp=None).objective(conditions)
        return ScalarAdapter(objective, problem.x0, needs_gradient)

    def _arguments(self, ours: ScalarAdapter | None) -> dict[str, Any]:
        """The arguments of `scipy.optimize.minimize`."""
        problem = self.problem
        flat = of_flat_x(problem.fun, problem.args, problem.layout, "fun")
        given: dict[str, object] = {
            "fun": flat if not problem.args else lambda x, *_: flat(x),
            "jac": problem.jac,
            "hess": problem.hess,
            "hessp": problem.hessp,
        }
        if ours and ours.is_used:
            given |= {"fun": ours.fun, "jac": ours.jac}
            if WITH_GRADIENT[self.name].second_order and problem.hess is None and problem.hessp is None:
                given["hessp"] = ours.hessp
        elif ours:
            given["fun"] = KnownAtStart(flat, ours.start.x, ours.start.f)
        return given | {
            "x0": problem.x0,
            "args": problem.args,
            "method": self.method,
            "bounds": self._bounds(),
            "constraints": self._constraints(),
            "tol": self.tol,
            "callback": self.callback and with_structured_x(self.callback, problem.layout),
            "options": dict(self.options),
        }

    def _constraints(self) -> Constraints:
        """The constraints, with our Jacobians if the method uses them and the user chose no differences."""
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

    def _outcome_of(
        self, theirs: OptimizeResult, ours: ScalarAdapter | None, first: tuple[Vector, Vector] | None
    ) -> Outcome:
        """SciPy's result as an outcome."""
        problem, layout, box = self.problem, self.problem.layout, self.problem.box
        source = "user" if callable(problem.jac) or problem.jac is True else SCIPYS_DIFFERENCES
        source = ours.objective.source if ours and ours.is_used else source
        fields = fields_of(theirs) | {"x": layout.unflatten(theirs.x)}
        if theirs.get("jac") is not None and self.name != "trust-constr":
            if lacks_a_jacobian(self.constraints) and self.name == "slsqp":
                theirs.jac[box.lower == box.upper] = np.nan  # As SciPy reports a variable that it drops.
            fields["jac"] = layout.unflatten(theirs.jac)
        final = self._final(theirs, first)
        decrease = abs(float(first[1][0]) - as_scalar(theirs.fun)) if first else 0.0
        refit = self._refit if has_constraints(self.constraints) else problem.refit
        return Outcome(
            fields=fields,
            ending=OF_MINIMIZE[self.name].ending(theirs),
            method=f"scipy:{self.name}",
            derivatives=source if self.name in WITH_GRADIENT else "none",
            covariance=self._covariance(final, theirs, decrease),
            refits=Refits(final, as_scalar(theirs.fun), refit, box),
            scipy_run=SciPyRun(self.name, theirs),
        )

    def _final(self, theirs: OptimizeResult, first: tuple[Vector, Vector] | None) -> FinalPoint:
        problem, x = self.problem, np.array(theirs.x, float)

        def objective() -> Objective:
            conditions = Conditions(domain=problem.box)
            conditions.ledger.is_quiet = True
            made = problem.objective(conditions)
            made.sizes.visit(x)
            return made

        start = first if first and problem.box.contains(first[0]) else None
        return FinalPoint(objective, x, np.array([as_scalar(theirs.fun)]), start)

    def _covariance(self, final: FinalPoint, theirs: OptimizeResult, decrease: float) -> Covariance:
        x, box = final.x, self.problem.box
        margin = NEAR_A_BOUND * np.maximum(np.abs(x), np.abs(self.problem.x0))
        free = (x > box.lower + margin) & (x < box.upper - margin)
        if "v" in theirs and box.is_bounded:
            free &= ~held_by_the_barrier(theirs, box, self.problem.x0, decrease)
        curvature = FinalHessian(final, free)
        source = HessianOfRun(curvature)
        if has_constraints(self.constraints):
            source = HessianUnderConstraints(curvature, has_equality(self.constraints))
        inverse = InverseHessian(curvature.free, source)
        if any(self.options.get(name) is not None for name in ("maxfev", "maxfun")):
            inverse.forbid_calls_by_copies()
        return Covariance(inverse, box.lower == box.upper)

    def _refit(self, start: Vector, box: Box, is_enough: IsEnough) -> RefitResult:
        """Solve the problem again for a profile, under its constraints."""
        problem = replace(self.problem, x0=start, box=box, bounds=Bounds(box.lower, box.upper))
        options = {"maxiter": PROFILE_MAXITER}
        found = Handover(problem, "slsqp", self.constraints, PROFILE_FTOL, None, options).outcome()
        is_unfinished = found.ending.code == Code.MAXITER
        f = found.f if found.success or is_unfinished else math.inf
        return RefitResult(found.fields["x"], f, is_unfinished, found.fields.get("nit", 0))

    def _ended_by_user(self, theirs: OptimizeResult, code: int) -> bool:
        """Whether a callback, a limit or a tolerance of the user's ended the run, or bounds that fix x."""
        given = {name for name, value in self.options.items() if value is not None}
        if "status" not in theirs or code == Code.CALLBACK:
            return True
        if code != Code.CONVERGED:
            return code in (Code.MAXITER, Code.MAXFEV) and not given.isdisjoint(LIMIT_OPTIONS)
        possible: tuple[str, ...] = TOLERANCE_OPTIONS
        if self.name == "l-bfgs-b":  # It says which of its two tests was met.
            possible = ("gtol",) if "PGTOL" in theirs.message else ("ftol",)
        return self.tol is not None or not given.isdisjoint(possible)

    def _finished(self, first: Outcome, theirs: OptimizeResult, ours: ScalarAdapter) -> Outcome:
        """Carry on from `first` within the limits that SciPy has left, if f can still fall by much."""
        objective, ledger = ours.objective, ours.objective.ledger
        x = np.array(theirs.x, float) if theirs.fun <= ours.lowest.f else ours.lowest.x
        before = {name: getattr(ledger, name) for name in COUNTS}
        ledger.maxfev = ledger.nfev + (self.options.get("maxfun") or math.inf) - theirs.nfev
        if ours.is_at(x) and is_next_to_a_minimizer(ours.point, ours.start.f):
            return first
        run = replace(self.problem, x0=x, hess=None, hessp=None).run(
            AUTO, None, self._options_after(theirs), objective
        )
        observers = [self._observer(self.callback, theirs)] if self.callback else []
        if (found := finish(run, ours.start, observers, first)) is None:
            return first
        self._display(found)
        return replace(found, fields=self._fields_of_both(first.fields, found, before))

    def _can_check_under(self, constraints: Constraints) -> bool:
        """Whether the method kept to the constraints and bounds, and had a Jacobian for each."""
        is_small = self.problem.x0.size <= MOST_VARIABLES
        can_check = self.name == "slsqp" or (self.name == "trust-constr" and is_small)
        return can_check and not lacks_a_jacobian(constraints)

    def _finished_under_constraints(
        self, first: Outcome, theirs: OptimizeResult, check: ConstrainedCheck
    ) -> Outcome:
        """As `_finished`, but with constraints, or with the bounds of trust-constr."""
        observers = [self._observer(self.callback, theirs)] if self.callback else []
        if (found := check.finish(first, self._options_after(theirs), observers)) is None:
            return first
        self._display(found)
        fields = self._fields_of_both(first.fields, found, dict.fromkeys(COUNTS, 0))
        if self.name == "trust-constr":
            fields |= check.fields_of_trust_constr(found, theirs)
        return replace(found, fields=fields)

    def _options_after(self, theirs: OptimizeResult) -> dict[str, float]:
        """The options of our own run, which gets the iterations that SciPy has left."""
        options: dict[str, float] = {"return_all": "allvecs" in theirs}
        if (maxiter := self.options.get("maxiter")) is not None:
            options["maxiter"] = max(maxiter - theirs.nit, 0)
        return options

    def _display(self, found: Outcome) -> None:
        if self.options.get("disp"):
            print(f"{found.method}\n{found.ending.message}\n         Current function value: {found.f:f}")

    def _observer(self, callback: Callback, theirs: OptimizeResult) -> Observer:
        """Call back from our loop as the method does. trust-constr passes its state, and True stops it."""
        if self.name != "trust-constr":
            return callback_observer(callback, self.problem.layout)
        takes_result = wants_result(callback)

        def with_state(intermediate_result: OptimizeResult) -> None:
            nit = theirs.nit + intermediate_result.nit
            state = OptimizeResult({**theirs, **intermediate_result, "nit": nit, "niter": nit})
            if callback(intermediate_result=state) if takes_result else callback(state.x, state):
                raise StopIteration

        def fields(state: State) -> dict[str, object]:
            g = state.point.g.copy()
            if state.violation is not None:  # The multipliers are known only at the end.
                return {"fun": state.f, "grad": g, "constr_violation": state.violation}
            return {"fun": state.f, "grad": g, "lagrangian_grad": g, "optimality": np.abs(g).max()}

        return callback_observer(with_state, self.problem.layout, fields)

    def _fields_of_both(
        self, first: Mapping[str, Any], found: Outcome, before: Mapping[str, int]
    ) -> dict[str, Any]:
        """Bring SciPy's fields up to date. None is added, so the keys do not depend on who ended the run."""
        last = found.fields
        new = {name: last[name] for name in ("x", "fun", "jac", "multipliers") if name in last}
        new |= {name: first.get(name, 0) + last[name] - before[name] for name in COUNTS}
        new["nit"] = new["niter"] = first["nit"] + last["nit"]
        if "hess_inv" in first:
            inverse = found.covariance.inverse
            new["hess_inv"] = as_array(inverse) if self.name == "bfgs" else as_operator(inverse)
        if "allvecs" in first:
            new["allvecs"] = first["allvecs"] + last["allvecs"][1:]
        if self.name == "trust-constr":  # Its `jac` is that of the constraints.
            gradient = self.problem.layout.flatten(last["jac"])
            new |= {"jac": first["jac"], "grad": last["jac"], "lagrangian_grad": gradient.copy()}
            new["optimality"] = np.abs(gradient).max()
        return {name: new.get(name, value) for name, value in first.items()}
