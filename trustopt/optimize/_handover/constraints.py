"""Gives the constraints that go to SciPy their exact Jacobians, where they have none and can be traced."""

from copy import copy

import numpy as np
from scipy import sparse
from scipy.optimize import BFGS, NonlinearConstraint

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._objectives.layout import Layout
from trustopt._solve.arguments import Constraint, Constraints, listed
from trustopt._solve.functions import of_flat_x
from trustopt.optimize._handover.adapters import ConstraintAdapter


def has_equality(constraints: Constraints) -> bool:
    """Whether any of the constraints is an equation."""
    return any(map(_is_equality, listed(constraints)))


def _is_equality(given: Constraint) -> bool:
    if isinstance(given, dict):
        return str(given.get("type")).lower() == "eq"
    return bool(np.equal(given.lb, given.ub).any())


def lacks_a_jacobian(constraints: Constraints) -> bool:
    """Whether any of the constraints is nonlinear, and has no `jac` of the user's."""
    return any(map(_lacks_a_jacobian, listed(constraints)))


def _lacks_a_jacobian(given: Constraint) -> bool:
    if isinstance(given, dict):
        return not callable(given.get("jac"))
    return isinstance(given, NonlinearConstraint) and not callable(given.jac)


def with_jacobians(
    constraints: Constraints, x0: Vector, domain: Box | None, second_order: bool
) -> list[Constraint]:
    """Copy the constraints, and add an exact Jacobian to each that lacks one and can be traced.

    A malformed one stays as it is, so that SciPy reports it. A method of `second_order` is also told which
    constraints are linear.
    """
    return [_completed(constraint, x0, domain, second_order) for constraint in listed(constraints)]


def adapter_of(completed: Constraint) -> ConstraintAdapter | None:
    """The adapter that `with_jacobians` has put in a constraint, if any."""
    fun = completed.get("fun") if isinstance(completed, dict) else getattr(completed, "fun", None)
    owner = getattr(fun, "__self__", None)
    return owner if isinstance(owner, ConstraintAdapter) else None


def _completed(given: Constraint, x0: Vector, domain: Box | None, second_order: bool) -> Constraint:
    """One constraint with its exact Jacobian, or else as it was given."""
    if isinstance(given, dict) and given.get("jac") is None and callable(given.get("fun")):
        fun = of_flat_x(given["fun"], tuple(given.get("args", ())), Layout(), "A constraint's fun")
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not (adapter := ConstraintAdapter.if_traceable(fun, x0, domain)):
            return given
        if not (second_order and adapter.is_linear):
            return given | {"fun": adapter.fun, "jac": adapter.jac}
        completed = NonlinearConstraint(fun, 0, 0 if kind == "eq" else np.inf)
    elif isinstance(given, NonlinearConstraint) and _has_scipys_default_differences(given):
        fun = of_flat_x(given.fun, (), Layout(), "A constraint's fun")
        if not (adapter := ConstraintAdapter.if_traceable(fun, x0, domain)):
            return given
        completed = copy(given)
    else:
        return given
    completed.fun, completed.jac = adapter.fun, adapter.jac
    if completed.finite_diff_jac_sparsity is not None:
        completed.jac, completed.finite_diff_jac_sparsity = adapter.sparse_jac, None
    if second_order and isinstance(completed.hess, BFGS) and adapter.is_linear:
        # SciPy's BFGS update warns if the Jacobian is constant.
        completed.hess = lambda x, v: sparse.csr_array((x.size, x.size))
    return completed


def _has_scipys_default_differences(given: NonlinearConstraint) -> bool:
    is_default_scheme = isinstance(given.jac, str) and given.jac == "2-point"
    return callable(given.fun) and is_default_scheme and given.finite_diff_rel_step is None
