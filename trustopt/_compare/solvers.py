"""The solvers of a comparison: ours, SciPy's and the user's, each as a function of a counted problem."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeWarning

from trustopt._api import iterate, minimize
from trustopt._compare import scipy_solver
from trustopt._compare.counting import CountedProblem
from trustopt._compare.references import fingerprint, resolve
from trustopt._core import StepSolver
from trustopt._core.names import signature_of, unknown_name
from trustopt._result.result import Result
from trustopt._solve.methods import OUR_METHODS, SCIPY_METHODS, read_method
from trustopt.steps.method import Method

PLAIN = str | int | float | None
WORDS = {"true": True, "false": False, "none": None, "inf": np.inf}


@dataclass(frozen=True)
class Solver:
    """One method of a comparison: its label, and the function that runs it on a problem."""

    name: str
    solve: Callable[[CountedProblem], object]
    settings: str
    """What tells this solver from another of the same name."""
    has_users_code: bool = False


@dataclass(frozen=True)
class OurSolver:
    """Runs `minimize` with only what the problem itself has, which for most is nothing but f."""

    method: str | StepSolver
    options: dict[str, Any]

    def __call__(self, problem: CountedProblem) -> Result:
        own_tolerance = self.options.keys() & {"gtol", "tol", "rtol"}
        defaults = {"maxiter": scipy_solver.NO_LIMIT} | ({} if own_tolerance else {"gtol": problem.gtol})
        arguments: dict[str, Any] = problem._own_derivatives()
        preset = read_method(self.method)
        if problem.constraints:
            if not getattr(preset, "takes_constraints", False):
                raise NotImplementedError("this method cannot handle constraints")
            arguments["constraints"] = problem.constraints
        if problem.bounds is not None:
            if not getattr(preset, "takes_bounds", False):
                raise NotImplementedError("this method cannot handle bounds")
            arguments["bounds"] = Bounds(*problem.bounds.T)
        if "hess" in self.options:
            arguments.pop("hessp", None)
        return minimize(problem.fun, problem.x0, **arguments | self._arguments(defaults | self.options))

    def _arguments(self, options: dict[str, Any]) -> dict[str, Any]:
        sources: dict[str, Any] = {name: options.pop(name) for name in ("jac", "hess") if name in options}
        return {"method": self.method, **sources, "options": options}

    def checked(self) -> "OurSolver":
        """`iterate` checks its arguments without a run. Those that depend on n must wait for the problem."""
        plain = {k: v for k, v in self.options.items() if isinstance(v, str | int | float)}
        with warnings.catch_warnings():
            warnings.simplefilter("error", OptimizeWarning)
            try:
                iterate(np.sum, np.ones(2), **self._arguments(plain))
            except OptimizeWarning as warning:
                raise ValueError(str(warning)) from None
        return self


def read_solver(spec: Any, label: str | None = None) -> Solver:
    """Read "[label=]name[,option=value...]", a function of the problem, or {"method": ..., **options}."""
    options: dict[str, Any] = {}
    method, is_step = spec, isinstance(spec, Method)
    if isinstance(spec, Mapping):
        options = dict(spec)
        method = options.pop("method", "auto")
        is_step = callable(method)
    if isinstance(method, str):
        head, *pairs = re.split(r",\s*(?=\w+=)", method)
        written_label, _, method = head.rpartition("=")
        label, options = label or written_label, dict(map(read_option, pairs)) | options
    elif not callable(method):
        raise TypeError(
            f'A method is a name, a function, or {{"method": name, **options}}, not {spec!r:.60}.'
        )

    solve: Callable[[CountedProblem], object]
    if is_step:
        name, solve = _name_of(method), OurSolver(method, options).checked()
        settings = "step" + fingerprint(method)
    elif isinstance(method, str) and method.lower().startswith("scipy:"):
        solve = scipy_solver.ScipySolver.checked(method.partition(":")[2], options)
        name = settings = f"scipy:{solve.method}"
    elif isinstance(method, str) and ":" not in method:
        name = settings = _our_name(method)
        solve = OurSolver(name, options).checked()
    else:
        function = resolve(method) if isinstance(method, str) else method
        name = method if isinstance(method, str) else _name_of(function)
        solve, settings = _users(function, name, options), "own" + fingerprint(function)
    described = "".join(f",{key}={_describe(options[key])}" for key in sorted(options))
    plain = isinstance(solve, OurSolver | scipy_solver.ScipySolver) and not is_step
    plain = plain and all(isinstance(value, PLAIN) for value in options.values())
    return Solver(label or name + described, solve, settings + described, has_users_code=not plain)


def read_option(pair: str) -> tuple[str, object]:
    """Read "name=value", where the value is a Python literal or else text."""
    name, equals, text = (part.strip() for part in pair.partition("="))
    if not (name and equals and text):
        raise ValueError(f"An option is written name=value, as in maxiter=100, not {pair!r}.")
    try:
        return name, WORDS[text.lower()] if text.lower() in WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return name, text


def _our_name(name: str) -> str:
    if name.lower() in SCIPY_METHODS:
        raise ValueError(f"{name!r} is one of SciPy's methods. Write it as 'scipy:{name}'.")
    if name.lower() not in OUR_METHODS:
        raise unknown_name(
            "method", name, [*OUR_METHODS, *(f"scipy:{known}" for known in scipy_solver.METHODS)]
        )
    return name.lower()


def _users(function: Any, name: str, options: dict[str, Any]) -> Callable[[CountedProblem], object]:
    try:
        signature_of(function).bind(None, **options)
    except TypeError as error:
        raise TypeError(
            f"The solver {name!r} cannot be called as solver(problem{', ...' * bool(options)}): {error}. "
            "It gets one object, with fun, x0, jac, hessp and hess, and returns x or a result that has x."
        ) from None
    return partial(function, **options)


def _name_of(function: object) -> str:
    function = function.func if isinstance(function, partial) else function
    return str(getattr(function, "name", getattr(function, "__name__", type(function).__name__))).strip("<>")


def _describe(value: object) -> str:
    return str(value) if isinstance(value, PLAIN) else fingerprint(value)
