"""Reads the `method` argument, which names a preset of ours, a step solver, or a method of SciPy's."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from trustopt._core import StepSolver
from trustopt._core.names import signature_of, unknown_name
from trustopt._solve.arguments import Method, UserCallable
from trustopt._solve.contracts import STEP_CONTRACT, CheckedSolver
from trustopt._solve.presets import (
    AUTO,
    GAUSS_NEWTON,
    LIMITED_MEMORY,
    Preset,
    RunSettings,
    line_search,
    plain,
)
from trustopt.steps.auto.projected import Projected
from trustopt.steps.auto.step import Auto
from trustopt.steps.line_search import NewtonDirection, SteepestDescent
from trustopt.steps.registry import ALIASES, STEPS

SCIPY_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b"),
    *("tnc", "cobyla", "cobyqa", "slsqp", "trust-constr"),
)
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
    if given["policy"] is not None and "policy" not in known:
        name = describe_method(step)
        raise ValueError(f'The option policy is for "gltr" and "auto", not for method={name!r}.')
    return step(**{name: value for name, value in given.items() if value and name in known})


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
        return _preset_of_object(method)
    if _accepts(signature, None, None, args=(), jac=None, **_OTHER_KEYWORDS):
        return SciPyMethod(method)
    raise TypeError(f"method={method!r} takes the wrong arguments. {STEP_CONTRACT}")


def _accepts(signature: inspect.Signature, *args: object, **kwargs: object) -> bool:
    """Whether a function takes these arguments. With keywords, it may need others from `options`."""
    bind = signature.bind_partial if kwargs else signature.bind
    try:
        bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def _preset_of_object(solver: StepSolver) -> Preset:
    """The textbook's parts round a step solver. Under bounds, its steps are projected as `auto`'s are."""

    def make(settings: RunSettings) -> StepSolver:
        if settings.options.policy is not None:
            raise ValueError(
                "A step solver object holds its own settings, so it takes no option policy. "
                'Write step_solver("gltr", policy=...).'
            )
        if isinstance(solver, Auto):
            return solver
        is_ours = type(solver) in STEPS.values()
        return Projected(solver if is_ours else CheckedSolver(solver, describe_method(solver)))

    return replace(plain(make), takes_bounds=True, takes_constraints=isinstance(solver, Auto))


def fit_preset(method: Method) -> Preset:
    """The parts of a fit: the default's, or the textbook's round a step solver, on Gauss–Newton's model."""
    if method is None or method == "auto":
        return GAUSS_NEWTON
    preset = read_method(step_solver(method) if isinstance(method, str) else method)
    if isinstance(preset, SciPyMethod):
        raise TypeError(f"method={method!r} takes the wrong arguments. {STEP_CONTRACT}")
    return replace(preset, curvature=GAUSS_NEWTON.curvature)


def require_support(preset: Preset, method: Method, has_bounds: bool, has_constraints: bool) -> None:
    """Refuse bounds or constraints that the method would ignore."""
    name = describe_method(method)
    if has_constraints and not preset.takes_constraints:
        raise ValueError(
            f"method={name!r} cannot handle constraints. Leave the method out, or choose one of SciPy's that "
            'can, such as "SLSQP".'
        )
    if has_bounds and not preset.takes_bounds:
        is_step = ALIASES.get(name.lower(), name.lower()) in STEPS
        cure = f"pass trustopt.step_solver({name!r}) to have its steps projected, " if is_step else ""
        raise ValueError(
            f"method={name!r} cannot handle bounds. Leave the method out, {cure}or choose one of SciPy's "
            'that can, such as "L-BFGS-B".'
        )


def step_solver(name: str, **settings: object) -> StepSolver:
    """One of our step solvers as an object, to wrap or to pass as `method`. It serves any number of runs.

    For example, `step_solver("gltr", policy="ST")` or `step_solver("auto")`.
    """
    solvers: dict[str, Callable[..., StepSolver]] = {"auto": Auto, **STEPS}
    chosen = ALIASES.get(str(name).lower(), str(name).lower())
    if chosen not in solvers:
        raise unknown_name("step solver", name, solvers)
    known = inspect.signature(solvers[chosen]).parameters
    if unknown := [setting for setting in settings if setting not in known]:
        raise unknown_name(f"setting of {chosen}", unknown[0], known)
    return solvers[chosen](**settings)
