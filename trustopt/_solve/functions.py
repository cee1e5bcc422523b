"""Turns the user's functions, in any of SciPy's forms, into an objective of the flat x."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from trustopt._core import Vector
from trustopt._core.names import unknown_name
from trustopt._objectives.layout import Layout
from trustopt._objectives.libraries import UserFunction
from trustopt._objectives.objective import Conditions, SelfDifferentiating
from trustopt._objectives.replayed_values import ReplayingObjective
from trustopt._objectives.scalar import SCHEMES
from trustopt._solve.arguments import Hess, Jac, UserCallable
from trustopt.models.quasi_newton import UPDATES


def as_tuple(args: object) -> tuple[object, ...]:
    """As in SciPy, `args` that are no tuple are one argument."""
    return args if isinstance(args, tuple) else (args,)


def unpacked(args: Any) -> tuple[object, ...]:
    """SciPy's `least_squares` and `fmin*` call `fun(x, *args)`, so there any collection is many arguments."""
    return tuple(args) if np.iterable(args) else (args,)


def of_flat_x(function: UserCallable, args: tuple[object, ...], layout: Layout, name: str) -> UserFunction:
    """Make a function of the flat x alone. An error calls it by its `name`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r:.60}.")
    if layout.template is not None:
        function = partial(_with_structured_vectors, function, layout, args)
    elif args:
        function = partial(_with_args, function, args)
    return UserFunction(function, layout.library)


# These two are no closures, so that they can be pickled for a worker.
def _with_args(function: UserCallable, args: tuple[object, ...], *vectors: Vector) -> object:
    return function(*vectors, *args)


def _with_structured_vectors(
    function: UserCallable, layout: Layout, args: tuple[object, ...], *vectors: Vector
) -> object:
    return function(*map(layout.unflatten, vectors), *args)


def check_jac(jac: object) -> None:
    if isinstance(jac, str) and jac not in SCHEMES:
        raise unknown_name("jac", jac, SCHEMES)
    if not (callable(jac) or isinstance(jac, str | bool | np.bool_ | None)):
        raise TypeError(f"jac must be a function, True or one of {SCHEMES}, not {jac!r:.60}.")


def scalar_objective(
    fun: UserCallable,
    args: tuple[object, ...],
    jac: Jac,
    hess: Hess,
    hessp: UserCallable | None,
    layout: Layout,
    x0: Vector,
    conditions: Conditions | None = None,
) -> ReplayingObjective:
    """Check the functions that were given to `minimize`, and make its objective from them."""
    check_jac(jac)
    if not (hessp is None or callable(hessp)):
        raise TypeError(f"hessp must be a function of x and a vector, not {hessp!r:.60}.")
    flat: UserCallable
    flat, engine = of_flat_x(fun, args, layout, "fun"), None
    if isinstance(fun, SelfDifferentiating):
        if args:
            raise ValueError("This objective takes no args. Bind them in its loss function.")
        flat, engine = fun._for_run(layout.unflatten, conditions.domain if conditions else None)
    if callable(jac):
        jac = partial(_with_flat_value, of_flat_x(jac, args, layout, "jac"), layout)
    elif not isinstance(jac, str):
        jac = bool(jac) or None
        if jac and layout.template is not None:
            flat = partial(_with_flat_gradient, flat, layout)
    if hessp:
        hessp = partial(_with_flat_value, of_flat_x(hessp, args, layout, "hessp"), layout)
    if read_update(hess) is not None:
        hess = "2-point"  # Only the verdict and the standard errors ask for f's own Hessian then.
    elif callable(hess):
        hess = of_flat_x(hess, args, layout, "hess")
    return ReplayingObjective(flat, x0, conditions or Conditions(), jac, hess, hessp, engine)


def _with_flat_value(function: UserCallable, layout: Layout, *vectors: Vector) -> object:
    return layout.flatten(function(*vectors))


def _with_flat_gradient(fun: UserCallable, layout: Layout, x: Vector) -> object:
    """Call a function that returns f and its gradient. Anything but a pair is refused by the objective."""
    pair = fun(x)
    return (pair[0], layout.flatten(pair[1])) if isinstance(pair, tuple | list) and len(pair) == 2 else pair


def read_update(hess: Hess) -> str | HessianUpdateStrategy | None:
    """The quasi-Newton update that `hess` asks for, if any."""
    if isinstance(hess, str) and hess not in SCHEMES and hess.lower() not in UPDATES:
        raise unknown_name("hess", hess, (*SCHEMES, *UPDATES))
    if not (callable(hess) or isinstance(hess, str | HessianUpdateStrategy | None)):
        raise TypeError(
            f"hess must be a function, a HessianUpdateStrategy or one of {(*SCHEMES, *UPDATES)}, "
            f"not {hess!r:.60}. For a constant matrix H, pass lambda x: H."
        )
    return hess if isinstance(hess, str | HessianUpdateStrategy) and hess not in SCHEMES else None
