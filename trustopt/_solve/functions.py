"""The user's functions, in all of SciPy's forms, as an objective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from trustopt._core import Vector
from trustopt._core.names import unknown_name
from trustopt._objectives.layout import Layout
from trustopt._objectives.libraries import UserFunction
from trustopt._objectives.objective import Conditions, SelfDifferentiating
from trustopt._objectives.scalar import SCHEMES, ScalarObjective
from trustopt.models.quasi_newton import UPDATES


def as_tuple(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def bound(function: Any, args: tuple[Any, ...], layout: Layout, name: str) -> Callable[..., Any]:
    """`function` of the flat x alone."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r:.60}.")
    if layout.template is not None:
        function = partial(_structured, function, layout, args)
    elif args:
        function = partial(_with_args, function, args)
    return UserFunction(function, layout.library)


def _with_args(function: Callable[..., Any], args: tuple[Any, ...], *vectors: Any) -> Any:
    """This and the next are functions of the module, so that they can be sent to a worker."""
    return function(*vectors, *args)


def _structured(function: Callable[..., Any], layout: Layout, args: tuple[Any, ...], *vectors: Any) -> Any:
    return function(*map(layout.unflatten, vectors), *args)


def check_jac(jac: Any) -> None:
    if isinstance(jac, str) and jac not in SCHEMES:
        raise unknown_name("jac", jac, SCHEMES)
    if not (callable(jac) or isinstance(jac, str | bool | np.bool_ | None)):
        raise TypeError(f"jac must be a function, True or one of {SCHEMES}, not {jac!r:.60}.")


def scalar_objective(
    fun: Any,
    args: tuple[Any, ...],
    jac: Any,
    hess: Any,
    hessp: Any,
    layout: Layout,
    x0: Vector,
    conditions: Conditions | None = None,
) -> ScalarObjective:
    check_jac(jac)
    if not (hessp is None or callable(hessp)):
        raise TypeError(f"hessp must be a function of x and a vector, not {hessp!r:.60}.")
    flat, engine = bound(fun, args, layout, "fun"), None
    if isinstance(fun, SelfDifferentiating):
        if args:
            raise ValueError("This objective takes no args. Bind them in its loss function.")
        flat, engine = fun._for_run(layout.unflatten, conditions.domain if conditions else None)
    plain = flat
    if callable(jac):
        user_jac = bound(jac, args, layout, "jac")
        jac = lambda x: layout.flatten(user_jac(x))  # noqa: E731
    elif not isinstance(jac, str):
        jac = bool(jac) or None
        if jac and layout.template is not None:
            flat = partial(_flat_pair, plain, layout)
    if hessp:
        user_hessp = bound(hessp, args, layout, "hessp")
        hessp = lambda x, v: layout.flatten(user_hessp(x, v))  # noqa: E731
    if read_update(hess) is not None:
        hess = "2-point"  # Only the verdict and the standard errors ask for f's own Hessian then.
    elif callable(hess):
        hess = bound(hess, args, layout, "hess")
    return ScalarObjective(flat, x0, conditions or Conditions(), jac, hess, hessp, engine)


def _flat_pair(fun: Callable[[Any], Any], layout: Layout, x: Vector) -> Any:
    pair = fun(x)
    return (pair[0], layout.flatten(pair[1])) if isinstance(pair, tuple | list) and len(pair) == 2 else pair


def read_update(hess: Any) -> str | HessianUpdateStrategy | None:
    """The quasi-Newton update that `hess` asks for, if any."""
    if isinstance(hess, str) and hess not in SCHEMES and hess.lower() not in UPDATES:
        raise unknown_name("hess", hess, (*SCHEMES, *UPDATES))
    if not (callable(hess) or isinstance(hess, str | HessianUpdateStrategy | None)):
        raise TypeError(
            f"hess must be a function, a HessianUpdateStrategy or one of {(*SCHEMES, *UPDATES)}, "
            f"not {hess!r:.60}. For a constant matrix H, pass lambda x: H."
        )
    return hess if isinstance(hess, str | HessianUpdateStrategy) and hess not in SCHEMES else None
