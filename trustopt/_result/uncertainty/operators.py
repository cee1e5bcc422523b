"""An operator whose arithmetic cannot be mistaken for that of an array."""

from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Vector


class UnambiguousOperator(LinearOperator):
    """For SciPy's operators `*` is the matrix product, and for arrays it is not. Here it takes only a number.

    The sums and products of such operators are of the same kind. A sum with an array is an array.
    """

    def __mul__(self, factor: float) -> Vector | LinearOperator:
        if not (np.isscalar(factor) or getattr(factor, "shape", None) == ()):
            _refuse("*")
        return _Derived(self.dot(float(factor)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Vector | LinearOperator:
        return self * (1 / divisor)

    def __neg__(self) -> Vector | LinearOperator:
        return self * -1

    def __pow__(self, power: float) -> NoReturn:
        _refuse("**")

    def __add__(self, other: ArrayLike | LinearOperator) -> Vector | LinearOperator:
        if isinstance(other, LinearOperator):
            return _Derived(super().__add__(other))
        return self.todense() + np.asarray(other)

    __radd__ = __add__

    def __sub__(self, other: ArrayLike | LinearOperator) -> Vector | LinearOperator:
        return self + (-other if isinstance(other, LinearOperator) else -np.asarray(other))

    def __rsub__(self, other: ArrayLike) -> Vector:
        return np.asarray(other) - self.todense()

    def __matmul__(self, other: ArrayLike | LinearOperator) -> Vector | LinearOperator:
        product = self.dot(other)
        return _Derived(product) if isinstance(product, LinearOperator) else product

    def __rmatmul__(self, other: ArrayLike) -> Vector:
        return self.T.dot(np.transpose(other)).T

    __call__ = __matmul__

    def todense(self) -> Vector:
        return self.matmat(np.eye(self.shape[1]))


class _Derived(UnambiguousOperator):
    """A sum, a product or a multiple."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(float, operator.shape)
        self._operator = operator

    def _matmat(self, B: Vector) -> Vector:
        return self._operator.matmat(B)

    def _adjoint(self) -> "_Derived":
        return _Derived(self._operator.H)

    _transpose = _adjoint


def _refuse(symbol: str) -> NoReturn:
    raise TypeError(
        f"{symbol} is ambiguous for hess_inv, which is an operator. Use @ for a matrix product, "
        f"or hess_inv.todense() {symbol} ... to work entry by entry."
    )
