"""Gives the constraints that go to SciPy their exact Jacobians, where they have none and can be traced."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import BFGS, NonlinearConstraint

from trustopt._core import EPS, Matrix, Vector, is_finite, to_dense
from trustopt._core.box import Box
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Conditions
from trustopt._objectives.residuals import ResidualObjective
from trustopt._solve.functions import bound
from trustopt.optimize._handover.secants import secant_jacobian


def has_constraints(constraints: Any) -> bool:
    return not (constraints is None or (isinstance(constraints, tuple | list | dict) and not constraints))


def lacks_a_jacobian(constraints: Any) -> bool:
    return has_constraints(constraints) and any(map(_lacks_a_jacobian, _listed(constraints)))


def _lacks_a_jacobian(given: Any) -> bool:
    if isinstance(given, dict):
        return not callable(given.get("jac"))
    return isinstance(given, NonlinearConstraint) and not callable(given.jac)


def with_jacobians(constraints: Any, x0: Vector, domain: Box | None, second_order: bool) -> list[Any]:
    """A copy of the constraints. One that is malformed stays as it is, so that SciPy reports it.

    A method of `second_order` is also told which constraints are linear.
    """
    return [_completed(constraint, x0, domain, second_order) for constraint in _listed(constraints)]


def _listed(constraints: Any) -> Any:
    return constraints if isinstance(constraints, list | tuple | np.ndarray) else [constraints]


def _completed(given: Any, x0: Vector, domain: Box | None, second_order: bool) -> Any:
    if isinstance(given, dict) and given.get("jac") is None and callable(given.get("fun")):
        fun = bound(given["fun"], tuple(given.get("args", ())), Layout(), "A constraint's fun")
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not (traced := _Traced(fun, x0, domain)).is_exact:
            return given
        if not (second_order and traced.is_linear):
            return given | {"fun": traced.fun, "jac": traced.jac}
        completed = NonlinearConstraint(fun, 0, 0 if kind == "eq" else np.inf)
    elif _has_scipys_default_differences(given):
        traced = _Traced(bound(given.fun, (), Layout(), "A constraint's fun"), x0, domain)
        if not traced.is_exact:
            return given
        completed = copy(given)
    else:
        return given
    completed.fun, completed.jac = traced.fun, traced.jac
    if completed.finite_diff_jac_sparsity is not None:
        completed.jac, completed.finite_diff_jac_sparsity = traced.sparse_jac, None
    if second_order and isinstance(completed.hess, BFGS) and traced.is_linear:
        completed.hess = lambda x, v: sparse.csr_array((x.size, x.size))  # BFGS warns of a constant Jacobian.
    return completed


def _has_scipys_default_differences(given: Any) -> bool:
    if not (isinstance(given, NonlinearConstraint) and callable(given.fun)):
        return False
    return isinstance(given.jac, str) and given.jac == "2-point" and given.finite_diff_rel_step is None


class _Traced:
    """One constraint and its Jacobian as SciPy calls for them. Calls at the same x share the value."""

    @np.errstate(all="ignore")
    def __init__(self, fun: Callable[[Any], Any], x0: Vector, domain: Box | None) -> None:
        self._fun, self._objective = fun, ResidualObjective(fun, x0, Conditions(domain=domain))
        self._objective.ledger.is_quiet = True
        self._x0 = self._objective.domain.project(x0)
        self._last = self._x0, np.array(fun(self._x0.copy()), ndmin=1)
        value = self._last[1]
        self._tangent, self._has_repeated = (self._x0, value, np.empty(0)), False
        """The last Jacobian with its point and value, and whether the one before was the same."""
        is_vector = value.ndim == 1 and value.size and value.dtype.kind in "fi"
        self.is_exact = bool(is_vector and is_finite(value) and self._objective.traces(self._x0, value))

    @cached_property
    def is_linear(self) -> bool:
        return (linear := self._objective.linear_parameters(self._x0)) is not None and bool(linear.all())

    def fun(self, x: Vector, *args: Any) -> Vector:
        if np.asarray(x, float).tobytes() != self._last[0].tobytes():
            self._last = np.array(x, float), np.array(self._fun(np.array(x, float)), float, ndmin=1)
        return self._last[1].copy()

    @np.errstate(all="ignore")
    def jac(self, x: Vector, *args: Any) -> Matrix:
        """A row of zeros, as of x² + y² at the origin, would stop SciPy's methods. A secant leads on."""
        x, value = np.array(x, float), self.fun(x)
        if self._is_on_the_plane(x, value):
            return self._tangent[2].copy()
        if is_finite(value) and is_finite(J := to_dense(self._objective.jacobian(x, value))):
            if (is_flat := np.count_nonzero(J, axis=1) == 0).any():
                return np.where(is_flat[:, None], secant_jacobian(self._objective, x, value), J)
            self._has_repeated = np.array_equal(J, self._tangent[2])
            self._tangent = x, value, J.copy()
            return J
        return secant_jacobian(self._objective, x, value)

    def _is_on_the_plane(self, x: Vector, value: Vector) -> bool:
        """Whether a constraint that has shown itself linear, as most are, still has the value to match."""
        if not (self._has_repeated and self.is_linear):
            return False
        there, value_there, J = self._tangent
        rounding = 10 * EPS * (np.abs(J).dot(np.abs(x) + np.abs(there)) + np.abs(value))
        return np.count_nonzero(np.abs(value - value_there - J.dot(x - there)) <= rounding) == value.size

    def sparse_jac(self, x: Vector) -> Matrix:
        return sparse.csr_array(self.jac(x))
