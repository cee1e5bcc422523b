"""Our derivatives as plain functions, for any other optimizer."""

from typing import Any

import numpy as np
from scipy import sparse

from trustopt._core import Matrix, Vector
from trustopt._front.functions import as_tuple, scalar_objective
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Conditions, Objective
from trustopt._state import Point
from trustopt._stopping.derivative_check import gradient_disagrees


class Derivatives:
    """`fun`, `jac`, `hessp` and `hess` of one objective. Calls at the same x share their work."""

    def __init__(self, objective: Objective, x0: Vector, layout: Layout) -> None:
        self._objective, self._layout, self._n = objective, layout, x0.size
        self._point = objective.at(x0)

    @np.errstate(all="ignore")
    def _verify(self) -> None:
        """Hold autograd's gradient against f at the current x, and take differences if they disagree."""
        objective, point = self._objective, self._point
        traced = point.has_finite_gradient() and not objective.by_differences
        if traced and objective.improve(point, gradient_disagrees(point)):
            self._point = objective.at(point.x)

    @property
    def source(self) -> str:
        """Where the derivatives come from, in words."""
        return self._objective.source

    def fun(self, x: Any) -> float:
        return self._at(x).f

    @np.errstate(all="ignore")
    def jac(self, x: Any) -> Any:
        """The gradient, in the form of x. It is NaN where f is not finite."""
        return self._layout.unflatten(self._at(x).g.copy())

    @np.errstate(all="ignore")
    def hessp(self, x: Any, v: Any) -> Any:
        """The Hessian times v, which has the form of x."""
        point, v = self._at(x), self._flat(v, "v")
        return self._layout.unflatten(point.H @ v if np.isfinite(point.f) else np.full(self._n, np.nan))

    @np.errstate(all="ignore")
    def hess(self, x: Any) -> Matrix:
        """The Hessian: a `scipy.sparse.csr_array` where it is sparse, and a dense array otherwise."""
        point = self._at(x)
        matrix = point.H.matrix() if np.isfinite(point.f) else np.full((self._n, self._n), np.nan)
        return sparse.csr_array(matrix, copy=True) if sparse.issparse(matrix) else matrix.copy()

    def _at(self, x: Any) -> Point:
        x, point = self._flat(x, "x"), self._point
        if not np.array_equal(x, point.x):
            self._objective.sizes.visit(x)
            self._point = point = self._objective.at(x)
        return point

    def _flat(self, value: Any, name: str) -> Vector:
        flat = np.array(self._layout.flatten(value), dtype=float)
        if flat.size != self._n:
            raise ValueError(f"{name} must have {self._n} entries, as x0 does, but has shape {flat.shape}.")
        return flat.ravel()


def derivatives(fun: Any, x0: Any, args: Any = ()) -> Derivatives:
    """The derivatives of `fun(x, *args)`, recorded at x0 and replayed at any x.

    Returns an object with the functions `fun(x)`, `jac(x)`, `hessp(x, v)` and `hess(x)`, and with `source`,
    which says whether they come from the replay, plain autograd, JAX, PyTorch or finite differences. If data
    that `fun` reads have changed, call `derivatives` again.
    """
    layout, x = Layout.of(x0)
    objective = scalar_objective(
        fun, as_tuple(args), None, None, None, layout, x, Conditions(always_record=True)
    )
    functions = Derivatives(objective, x, layout)
    functions._verify()
    return functions
