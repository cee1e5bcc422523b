"""Reads the `method` argument, which names a preset of ours, a step solver, or a method of SciPy's."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trustopt._core import Quadratic, Step, StepSolver, StepWithin
from trustopt._core.names import signature_of, unknown_name
from trustopt._solve.arguments import Method, UserCallable
from trustopt._solve.presets import AUTO, LIMITED_MEMORY, Preset, RunSettings, line_search, plain
from trustopt.steps.auto.step import Auto
from trustopt.steps.line_search import NewtonDirection, SteepestDescent
from trustopt.steps.registry import ALIASES, STEPS

SCIPY_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b"),
    *("tnc", "cobyla", "cobyqa", "slsqp", "trust-constr"),
)
CONTRACT = "A step solver is called as solver(model)(radius) and gives a Step: try it with check_step_solver."
_OTHER_KEYWORDS = dict.fromkeys(("hess", "hessp", "bounds", "constraints", "callback"))
"""With args and jac, the keywords that SciPy passes to a custom method."""


@dataclass(frozen=True)
class SciPyMethod:
    """A method that runs in SciPy: one of its own by name, or a custom one in its style."""

    method: str | UserCallable


def _configured(step: type, settings: RunSettings) -> StepSolver:
    """Make one of our step solvers, and pass it those options that it takes."""
    given = {"policy": settings.options.policy, "maxiter": settings.options.subproblem_maxiter}
    known = inspect.signature(step).parameters if any(given.values()) else ()
    _require_no_policy(settings, step, allowed="policy" in known)
    return step(**{name: value for name, value in given.items() if value and name in known})


def _require_no_policy(settings: RunSettings, step: object, allowed: bool = False) -> None:
    if settings.options.policy is not None and not allowed:
        raise ValueError(
            f'The option policy is for "gltr" and "auto", not for method={describe_method(step)!r}.'
        )


def describe_method(method: object) -> str:
    """A name for a method, which may be a step solver of the user's."""
    if isinstance(method, str):
        return method
    return getattr(method, "name", getattr(method, "__name__", type(method).__name__))


PRESETS = {
    "auto": AUTO,
    "l-bfgs": LIMITED_MEMORY,
    **{name: plain(partial(_configured, step)) for name, step in STEPS.items()},
    **{step.name: line_search(partial(_configured, step)) for step in (NewtonDirection, SteepestDescent)},
}
OUR_METHODS = (*PRESETS, *ALIASES)


def read_method(method: Method | Preset) -> Preset | SciPyMethod:
    """What `method` stands for. Its signature tells a step solver from a custom method in SciPy's style."""
    if isinstance(method, Preset):
        return method
    if isinstance(method, str | None):
        name = "auto" if method is None else method.lower()
        if name not in OUR_METHODS + SCIPY_METHODS:
            raise unknown_name("method", method, OUR_METHODS + SCIPY_METHODS)
        return SciPyMethod(name) if name in SCIPY_METHODS else PRESETS[ALIASES.get(name, name)]
    if not callable(method) or isinstance(method, type):
        raise TypeError(f"method must be a name or a step solver object, not {method!r}.")
    signature = signature_of(method)
    if _accepts(signature, None):
        return replace(plain(partial(_CheckedSolver, method)), takes_bounds=isinstance(method, Auto))
    if _accepts(signature, None, None, args=(), jac=None, **_OTHER_KEYWORDS):
        return SciPyMethod(method)
    raise TypeError(f"method={method!r} takes the wrong arguments. {CONTRACT}")


def _accepts(signature: inspect.Signature, *args: object, **kwargs: object) -> bool:
    """Whether a function takes these arguments. With keywords, it may need others from `options`."""
    bind = signature.bind_partial if kwargs else signature.bind
    try:
        bind(*args, **kwargs)
    except TypeError:
        return False
    return True


class _CheckedSolver:
    """Wraps a user's step solver, and raises an error that explains the contract if the solver breaks it."""

    def __init__(self, solver: StepSolver, settings: RunSettings) -> None:
        _require_no_policy(settings, solver)
        self._solver = solver

    @property
    def name(self) -> str:
        return describe_method(self._solver)

    def __call__(self, model: Quadratic) -> StepWithin:
        if not callable(within := self._solver(model)):
            raise TypeError(f"The step solver returned a {type(within).__name__}, not a function. {CONTRACT}")

        def step_within(radius: float) -> Step:
            if not isinstance(step := within(radius), Step) or np.shape(step.s) != model.g.shape:
                raise TypeError(f"The step solver's result is no Step with s of g's shape. {CONTRACT}")
            return step

        return step_within


def step_solver(name: str, **settings: object) -> StepSolver:
    """One of our step solvers as an object, to wrap or to pass as `method`. It serves any number of runs.

    For example, `step_solver("gltr", policy="ST")` or `step_solver("auto")`.
    """
    solvers: dict[str, Callable[..., StepSolver]] = {"auto": Auto, **STEPS}
    chosen = ALIASES.get(str(name).lower(), str(name).lower())
    if chosen not in solvers:
        raise unknown_name("step solver", name, solvers)
    known = inspect.signature(solvers[chosen]).parameters
    for setting in settings.keys() - known:
        raise unknown_name(f"setting of {chosen}", setting, known)
    return solvers[chosen](**settings)
