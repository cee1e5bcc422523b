"""Reads constraints in SciPy's three forms: dicts, `LinearConstraint` and `NonlinearConstraint`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from trustopt._core import Matrix, Vector, is_finite
from trustopt._core.names import unknown_name
from trustopt._objectives.function import UserCallable
from trustopt._objectives.scalar import SCHEMES


class Bind(Protocol):
    """Makes a function of the flat x from one of the user's and its `args`. The name is for errors."""

    def __call__(self, function: UserCallable, args: tuple[object, ...], *, name: str) -> UserCallable: ...


@dataclass(frozen=True)
class Constraint:
    """lower ≤ fun(x) ≤ upper, for a function of the flat x with any number of values."""

    name: str
    """As the user would find it: "constraints[2]"."""
    fun: UserCallable
    lower: ArrayLike
    upper: ArrayLike
    jac: UserCallable | str | None = None
    """A function, or the name of a scheme if the user asked for differences."""
    hess: UserCallable | None = None
    """Of x and a weight for each value."""
    matrix: Matrix | None = None
    """Of a linear constraint."""
    keep_feasible: ArrayLike = False


def has_constraints(constraints: object) -> bool:
    if isinstance(constraints, np.ndarray):
        return constraints.size > 0
    return not (constraints is None or (isinstance(constraints, tuple | list | dict) and not constraints))


def read_constraints(given: Any, n: int, bind: Bind) -> list[Constraint]:
    """One constraint or a collection of them, for a problem of n variables."""
    if not has_constraints(given):
        return []
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        return [_read(given, "the constraint", n, bind)]
    return [_read(one, f"constraints[{index}]", n, bind) for index, one in enumerate(given)]


def _read(given: Any, name: str, n: int, bind: Bind) -> Constraint:
    if isinstance(given, Mapping):
        return _read_dict(given, name, bind)
    if isinstance(given, LinearConstraint):
        return _read_linear(given, name, n)
    if isinstance(given, NonlinearConstraint):
        return _read_nonlinear(given, name, bind)
    raise TypeError(
        f"{name} must be a dict such as {{'type': 'ineq', 'fun': f}}, a LinearConstraint or a "
        f"NonlinearConstraint, not {given!r:.60}."
    )


def _read_dict(given: Mapping[str, Any], name: str, bind: Bind) -> Constraint:
    """The kinds of error are SciPy's. Like SciPy, this passes over keys of the user's own."""
    if "type" not in given:
        raise KeyError(f"{name} has no 'type'. Give 'eq' for fun(x) = 0, or 'ineq' for fun(x) >= 0.")
    if not isinstance(kind := given["type"], str):
        raise TypeError(f"The type of {name} must be 'eq' or 'ineq', not {kind!r:.60}.")
    if kind.lower() not in ("eq", "ineq"):
        raise unknown_name(f"type of {name}", kind, ("eq", "ineq"))
    if "fun" not in given:
        raise ValueError(f"{name} has no function. Give it as 'fun'.")
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    upper = 0.0 if kind.lower() == "eq" else np.inf
    jac = _read_jac(given.get("jac"), args, name, bind)
    return Constraint(name, bind(given["fun"], args, name=f"The fun of {name}"), 0.0, upper, jac)


def _read_nonlinear(given: NonlinearConstraint, name: str, bind: Bind) -> Constraint:
    # "2-point" is SciPy's default, so it shows no wish for differences.
    jac = None if isinstance(given.jac, str) and given.jac == "2-point" else given.jac
    return Constraint(
        name,
        bind(given.fun, (), name=f"The fun of {name}"),
        given.lb,
        given.ub,
        _read_jac(jac, (), name, bind),
        partial(_hessian, given.hess, bind) if callable(given.hess) else None,
        keep_feasible=given.keep_feasible,
    )


def _hessian(hess: UserCallable, bind: Bind, x: Vector, weights: Vector) -> object:
    """Only x has the form of x0, so the weights go as an argument of the user's would."""
    return bind(hess, (weights,), name="hess")(x)


def _read_jac(jac: Any, args: tuple[Any, ...], name: str, bind: Bind) -> UserCallable | str | None:
    if isinstance(jac, str) and jac not in SCHEMES:
        raise unknown_name(f"jac of {name}", jac, SCHEMES)
    return jac if isinstance(jac, str | None) else bind(jac, args, name=f"The jac of {name}")


def _read_linear(given: LinearConstraint, name: str, n: int) -> Constraint:
    A = sparse.csr_array(given.A, dtype=float) if sparse.issparse(given.A) else np.array(given.A, float)
    if A.shape[1] != n:
        raise ValueError(f"The matrix of {name} has {A.shape[1]} columns, but there are {n} variables.")
    if not is_finite(A):
        raise ValueError(f"The matrix of {name} has an entry that is not finite.")
    return Constraint(name, A.dot, given.lb, given.ub, matrix=A, keep_feasible=given.keep_feasible)
