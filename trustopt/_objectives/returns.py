"""Checks on what the user's functions return. Each gives a copy, since a function may reuse its buffer."""

import numpy as np
from autograd.tracer import isbox
from scipy import sparse

from trustopt._core import Matrix, Vector
from trustopt._objectives.foreign import as_floats, as_plain, mask_of


def as_real(value: object, name: str) -> Vector:
    """Any array of real numbers, as a new float array. A masked or missing entry is NaN."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.copy()
    if isbox(value):
        raise TypeError(
            f"{name} returned a value that autograd is tracing: minimize cannot be differentiated."
        )
    array = as_plain(value)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} returned complex numbers. Return their real and imaginary parts, or their modulus."
        )
    try:
        if value is None or array.dtype.kind in "SU":
            raise TypeError
        return np.array(as_floats(array if mask_of(value) is None else value))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return numbers, but returned {value!r:.60}.") from None


def as_scalar(value: object) -> float:
    """The value of `fun`, which may be any array with one entry."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError("fun must return a scalar value, not a pair. If the pair is (f, g), pass jac=True.")
    array = as_real(value, "fun")
    if array.size != 1:
        raise ValueError(
            f"fun must return a scalar value, but returned shape {array.shape}. "
            "If these are residuals, use least_squares."
        )
    return float(array.item())


def as_vector(value: object, n: int, name: str) -> Vector:
    """n numbers, which may come as a row or a column. `name` is that of the function, for the error."""
    array = as_real(value, name)
    if array.shape == (n,):
        return array
    if array.size != n or array.squeeze().ndim > 1:
        raise ValueError(
            f"{name} must return shape ({n},), one value a variable, but returned {array.shape}."
        )
    return array.reshape(n)


def as_matrix(value: object, shape: tuple[int, int], name: str) -> Matrix:
    """A dense or CSR array of this shape. A single row or column may come as a vector."""
    matrix: Matrix
    if not isinstance(value, np.ndarray) and sparse.issparse(value):
        matrix = sparse.csr_array(value, dtype=float, copy=True)
    else:
        matrix = as_real(value, name)
        if matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
            matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(f"{name} must return shape {shape}, but returned {matrix.shape}.")
    return matrix
