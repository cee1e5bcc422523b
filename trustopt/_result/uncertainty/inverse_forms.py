"""Lets an `InverseHessian` behave as a plain operator or as an array. A pickled result may hold either."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Vector
from trustopt._result.uncertainty.inverse import InverseHessian


class ProductOperator(LinearOperator):
    """Behaves as `inverse`, except that `*` is a matrix product, as for any `LinearOperator`."""

    def __init__(self, inverse: InverseHessian) -> None:
        super().__init__(float, inverse.shape)
        self._inverse = inverse

    def todense(self) -> Vector:
        return self._inverse.todense()

    def diagonal(self) -> Vector:
        return self._inverse.diagonal()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Vector:
        return np.asarray(self._inverse, dtype)

    def __getitem__(self, key: Any) -> Any:
        return self._inverse[key]

    def _matmat(self, B: Vector) -> Vector:
        return self._inverse.matmat(B)

    def _adjoint(self) -> "ProductOperator":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return ProductOperator, (self._inverse,)


class LazyArray(NDArrayOperatorsMixin):
    """Behaves as the array `inverse.todense()`, which it computes on first use."""

    def __init__(self, inverse: InverseHessian) -> None:
        self._inverse, self.shape = inverse, inverse.shape

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Vector:
        return np.asarray(self._inverse, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: Any) -> object:
        if any(target is self for target in keywords.get("out", ())):
            del keywords["out"]  # `a *= 2` then binds a to a new array.
        arrays = (np.asarray(value) if isinstance(value, LazyArray) else value for value in inputs)
        return getattr(ufunc, method)(*arrays, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv is an array, which has no attribute {name!r}")
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        return self._inverse[key]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Vector]:
        return iter(np.asarray(self))

    def __repr__(self) -> str:
        return self._text(repr)

    def __str__(self) -> str:
        return self._text(str)

    def _text(self, show: Callable[[Vector], str]) -> str:
        """The array as text, or why there is none. Printing a result must not fail because of one field."""
        try:
            return show(np.asarray(self))
        except (MemoryError, ValueError) as refusal:
            return f"<not available: {refusal}>"

    def __reduce__(self) -> tuple[object, ...]:
        return LazyArray, (self._inverse,)
