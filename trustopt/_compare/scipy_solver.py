"""SciPy's methods, each set to run until ‖g‖₂ ≤ gtol and to stop there."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
from numpy.linalg import norm

from trustopt._compare.counting import CountedProblem
from trustopt._core import Vector, require_dense_fits, to_dense
from trustopt._core.names import unknown_name
from trustopt.optimize._handover.constraints import with_jacobians

NO_LIMIT = 10**9
"""Only the time limit ends a run that is still under way."""
UNCAPPED = {"max_trust_radius": np.inf}
TAKE_BOUNDS = ("trust-constr", "L-BFGS-B", "TNC", "SLSQP", "Nelder-Mead", "Powell", "COBYLA", "COBYQA")
TAKE_CONSTRAINTS = ("trust-constr", "SLSQP", "COBYLA", "COBYQA")
UNDER_CONSTRAINTS = {
    "SLSQP": {"ftol": 1e-12, "maxiter": 1000},
    "trust-constr": {"gtol": 1e-10, "barrier_tol": 1e-10},
}
"""With constraints no callback can tell when to stop, so these methods get tight tolerances of their own."""
SOURCES = ("replay", "autograd")


@dataclass(frozen=True)
class MethodSettings:
    """What one of SciPy's methods needs, to run until the gradient is small."""

    options: dict[str, Any]
    """These switch off the tests that would end a run before the gradient is small."""
    derivatives: tuple[str, ...] = ("jac",)
    has_gtol: bool = True
    """Whether its own `gtol` is ours. If not, a callback stops it."""
    dense: bool = False


METHODS = {
    "trust-ncg": MethodSettings(UNCAPPED, ("jac", "hessp")),
    "trust-krylov": MethodSettings(UNCAPPED, ("jac", "hessp")),
    "trust-exact": MethodSettings(UNCAPPED, ("jac", "hess"), dense=True),
    "dogleg": MethodSettings(UNCAPPED, ("jac", "hess"), dense=True),
    "trust-constr": MethodSettings({"gtol": 0, "xtol": 1e-15}, ("jac", "hessp"), has_gtol=False),
    "Newton-CG": MethodSettings({"xtol": 1e-300}, ("jac", "hessp"), has_gtol=False),
    "BFGS": MethodSettings({"norm": 2}, dense=True),
    "CG": MethodSettings({"norm": 2}),
    "L-BFGS-B": MethodSettings({"gtol": 0, "ftol": 0, "maxfun": NO_LIMIT, "maxls": 50}, has_gtol=False),
    "TNC": MethodSettings(
        {"gtol": 0, "ftol": 0, "xtol": 0, "maxfun": NO_LIMIT, "maxiter": None}, has_gtol=False
    ),
    "SLSQP": MethodSettings({"ftol": 1e-300}, has_gtol=False, dense=True),
    "Nelder-Mead": MethodSettings({"xatol": 1e-10, "fatol": 1e-14, "adaptive": True}, (), False, dense=True),
    "Powell": MethodSettings({"xtol": 1e-10, "ftol": 1e-14}, (), False, dense=True),
    "COBYLA": MethodSettings({"tol": 1e-10, "maxiter": 10**5}, (), False, dense=True),
    "COBYQA": MethodSettings({"final_tr_radius": 1e-10, "maxfev": NO_LIMIT}, (), False, dense=True),
}


class _Reached(BaseException):
    """Ends a run from its callback; not every method honours `StopIteration`."""


@dataclass(frozen=True)
class ScipySolver:
    """Runs one of SciPy's methods on a counted problem."""

    method: str
    options: dict[str, Any]
    derivatives: str

    @classmethod
    def checked(cls, name: str, options: dict[str, Any]) -> "ScipySolver":
        method = {known.lower(): known for known in METHODS}.get(name.lower())
        if method is None:
            raise unknown_name("method", f"scipy:{name}", [f"scipy:{known}" for known in METHODS])
        options = dict(options)
        derivatives = options.pop("derivatives", SOURCES[0])
        if derivatives not in SOURCES:
            raise unknown_name("source of derivatives", derivatives, SOURCES)
        solver = cls(method, options, derivatives)
        if options:
            solver._check_options()
        return solver

    def __call__(self, problem: CountedProblem) -> scipy.optimize.OptimizeResult:
        needs = METHODS[self.method]
        if problem.bounds is not None and self.method not in TAKE_BOUNDS:  # SciPy would ignore them.
            raise NotImplementedError("this method cannot handle bounds")
        if problem.constraints and self.method not in TAKE_CONSTRAINTS:
            raise NotImplementedError("this method cannot handle constraints")
        if needs.dense:
            require_dense_fits(problem.n)
        if self.derivatives == "autograd":
            problem._use_plain_autograd(always_gradient="hessp" not in needs.derivatives)
        functions = {"jac": problem.jac, "hessp": problem.hessp, "hess": lambda x: to_dense(problem.hess(x))}
        arguments: dict[str, Any] = {name: functions[name] for name in needs.derivatives}
        options = {"maxiter": NO_LIMIT, **needs.options, **({"gtol": problem.gtol} if needs.has_gtol else {})}
        if problem.constraints:
            options |= UNDER_CONSTRAINTS.get(self.method, {})
        options = {name: value for name, value in (options | self.options).items() if value is not None}
        reached = scipy.optimize.OptimizeResult(nit=0, success=True, message="The gradient is below gtol.")

        def stop_at_gtol(x: Vector, *_: object) -> None:
            reached.update(x=np.array(x), nit=reached.nit + 1)
            given = problem._problem
            if given.contains(x) and norm(given.projected_gradient(x, problem.jac(x))) <= problem.gtol:
                raise _Reached

        if problem.constraints and needs.derivatives:
            is_second_order = "hessp" in needs.derivatives
            arguments["constraints"] = with_jacobians(problem.constraints, problem.x0, None, is_second_order)
        elif problem.constraints:
            arguments["constraints"] = problem.constraints
        elif needs.derivatives and not needs.has_gtol:
            arguments["callback"] = stop_at_gtol
        if problem.bounds is not None:
            arguments["bounds"] = scipy.optimize.Bounds(*problem.bounds.T)
        try:
            return scipy.optimize.minimize(
                problem.fun, problem.x0, (), self.method, **arguments, options=options
            )
        except _Reached:
            return reached

    def _check_options(self) -> None:
        """SciPy only warns of an unknown option, and only in a run."""
        functions = {"jac": lambda x: 2 * x, "hessp": lambda x, v: 2 * v, "hess": lambda x: 2 * np.eye(2)}
        arguments = {name: functions[name] for name in METHODS[self.method].derivatives}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Unknown solver options")
            scalars = {name: value for name, value in self.options.items() if np.ndim(value) == 0}
            try:
                scipy.optimize.minimize(
                    lambda x: x @ x, np.ones(2), (), self.method, **arguments, options=scalars
                )
            except (Warning, TypeError, ValueError) as error:
                raise ValueError(f"scipy:{self.method} refuses the options {self.options}: {error}") from None
