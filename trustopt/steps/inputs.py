"""Checks and conversions of a user's subproblem: H in any form, g, the radius and the metric."""

from collections.abc import Callable
from math import inf
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg.blas import dasum
from scipy.sparse.linalg import LinearOperator

from trustopt._core import EUCLIDEAN, Hessian, Matrix, Metric, Scaled, Vector, require_dense_fits
from trustopt._core.names import unknown_name
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.metrics import InverseMetric, MatrixMetric
from trustopt._linalg.preconditioners import PRECONDITIONERS

MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
HessianLike: TypeAlias = MatrixLike | LinearOperator | Hessian | Callable[[Vector], ArrayLike]

ASYMMETRY = 1e-8
"""More than this, relative to the largest entry, is not rounding."""
PRODUCT_ASYMMETRY = 1e-3
"""A function may take its products by finite differences, which are symmetric only to their own accuracy."""

DEFAULT_TOLERANCE = 1e-8
"""The relative error in a subproblem's decrease that is allowed unless the user gives `tol`."""

SMALLEST_TESTED = 1e-150
"""With a smaller r, the product rᵀM⁻¹r could underflow to 0 although M is positive definite."""


def as_vector(value: object, name: str = "g") -> Vector:
    """A finite, real, non-empty 1-D array of floats."""
    vector = np.atleast_1d(_real_array(value, name))
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"{name} must be a 1-D array with at least one entry, but has shape {vector.shape}.")
    _require_finite(vector, name)
    return np.ascontiguousarray(vector)


def as_positive(value: object, name: str = "radius") -> float:
    """A positive, finite float."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real) or not 0 < float(value) < inf:
        raise ValueError(f"{name} must be a positive, finite number, but is {value!r}.")
    return float(value)


def as_tolerance(tol: object) -> float:
    """The relative error allowed in a subproblem's decrease. None is the default."""
    if tol is not None and as_positive(tol, "tol") >= 1:
        raise ValueError(f"tol must be below 1, since it is a relative error, but is {tol!r}.")
    return DEFAULT_TOLERANCE if tol is None else as_positive(tol)


def as_count(value: object, name: str, least: int = 0) -> int:
    """A whole number, which may be written as 1e4."""
    if not (isinstance(value, Real) and float(value) >= least and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {value!r}.")
    return int(float(value))


def as_symmetric(value: Any, n: int, name: str, asymmetry: float = ASYMMETRY) -> Matrix:
    """A finite, symmetric n × n matrix of floats, dense or CSR. Asymmetry from rounding is averaged away."""
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        matrix.data = _real_array(matrix.data, name)
    else:
        matrix = np.atleast_2d(_real_array(value, name))
    _require_shape(matrix.shape, n, name)
    entries = matrix.data if sparse.issparse(matrix) else matrix
    _require_finite(entries, name)
    if _equals_transpose(matrix):
        return matrix
    difference = abs(matrix - matrix.T)
    if difference.max() > asymmetry * np.abs(entries).max(initial=0):
        i, j = divmod(int(difference.argmax()), n)
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] = {matrix[i, j]:g} and {name}[{j}, {i}] = "
            f"{matrix[j, i]:g}. Give both triangles, or ({name} + {name}.T) / 2 if that is what you mean."
        )
    return matrix / 2 + matrix.T / 2


def as_hessian(H: HessianLike, n: int) -> Hessian:
    """H from an array, a sparse array, a `LinearOperator` or a function v → Hv."""
    if isinstance(H, Hessian):
        _require_shape((H.n, H.n), n, "H")
        return H
    if not callable(H):
        return Hessian.of(as_symmetric(H, n, "H"))

    def assemble() -> Matrix:
        require_dense_fits(n)
        return as_symmetric(np.array([hessian @ unit for unit in np.eye(n)]).T, n, "H", PRODUCT_ASYMMETRY)

    hessian = Hessian(n, _CheckedProduct(_as_map(H, n, "H")), assemble)
    return hessian


def as_metric(M: object, n: int, name: str = "metric") -> Metric:
    """The metric of a positive definite array or sparse array; None is the Euclidean one."""
    if M is None:
        return EUCLIDEAN
    matrix = as_symmetric(M, n, name)
    diagonal = matrix.diagonal()
    if diagonal.min() > 0:
        if np.count_nonzero(matrix.data if sparse.issparse(matrix) else matrix) == n:
            return Scaled(1 / np.sqrt(diagonal))
        if factor := Factorizer().pencil(matrix).factor(0.0):
            return MatrixMetric(matrix, factor.solve)
    raise ValueError(f"{name} must be positive definite, to define a norm, but is indefinite or singular.")


def as_preconditioner(given: Any, n: int, name: str = "preconditioner") -> Callable[[Hessian], Metric]:
    """What makes a point's metric: from a name, a matrix M, a map r → M⁻¹r, or an object with `solve`."""
    if isinstance(given, str):
        if given.lower() not in PRECONDITIONERS:
            raise unknown_name(name, given, PRECONDITIONERS)
        make, factorizer = PRECONDITIONERS[given.lower()], Factorizer()
        return lambda H: make(H, factorizer)
    if hasattr(given, "solve") and hasattr(given, "apply"):
        metric = given
    elif hasattr(given, "solve") or callable(given):
        metric = _inverse_metric(_as_map(getattr(given, "solve", given), n, name), name)
    else:
        metric = as_metric(given, n, name)
    return lambda H: metric


def _inverse_metric(inverse: Callable[[Vector], Vector], name: str) -> Metric:
    def solve(r: Vector) -> Vector:
        s = inverse(r)
        size = np.abs(r).max()
        if SMALLEST_TESTED < size < inf and not (r / size).dot(s) > 0:
            raise ValueError(f"{name} must be positive definite, but gave rᵀM⁻¹r = {r.dot(s):g} for some r.")
        return s

    return InverseMetric(solve)


class _CheckedProduct:
    """Wraps a user's v → Hv, and checks that it is finite and symmetric.

    The test uᵀHv = vᵀHu uses the first products, which are made anyway.
    """

    CHECKED = 4

    def __init__(self, product: Callable[[Vector], Vector]) -> None:
        self._product, self._calls = product, 0
        self._seen: list[tuple[Vector, Vector]] = []

    def __call__(self, v: Vector) -> Vector:
        image = self._product(v)
        self._calls += 1
        if not dasum(image) < inf and np.isfinite(v).all():
            _require_finite(image, "The product H @ v")
        if self._calls > self.CHECKED:
            self._seen.clear()
        elif size := np.abs(v).max():
            self._compare(v / size, image / size)
        return image

    def _compare(self, v: Vector, Hv: Vector) -> None:
        for u, Hu in self._seen:
            if abs(u @ Hv - v @ Hu) > PRODUCT_ASYMMETRY * (
                dasum(u) * abs(Hv).max() + dasum(v) * abs(Hu).max()
            ):
                raise ValueError(
                    f"H must be symmetric, but uᵀHv = {u @ Hv:g} and vᵀHu = {v @ Hu:g} for some u and v."
                )
        self._seen.append((v, Hv))


def _as_map(function: Any, n: int, name: str) -> Callable[[Vector], Vector]:
    """A user's linear map, which may overwrite its argument or return an array that it keeps."""
    if isinstance(function, LinearOperator):
        _require_shape(function.shape, n, name)
        function = function.matvec

    def apply(v: Vector) -> Vector:
        image = _real_array(function(v.copy()), f"What {name} returns")
        if image.size != n or image.ndim > 2:
            raise ValueError(
                f"{name} must map a vector of length {n} to another, but returned shape {image.shape}."
            )
        return image.flatten()

    return apply


def _equals_transpose(matrix: Matrix) -> bool:
    if isinstance(matrix, np.ndarray):
        return np.array_equal(matrix, matrix.T)
    other = matrix.tocsc()
    return all(
        np.array_equal(getattr(matrix, part), getattr(other, part)) for part in ("data", "indices", "indptr")
    )


def _real_array(value: object, name: str) -> Matrix:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in, as with its method `filled`.")
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    raise ValueError(
        f"{name} must be an array of real numbers, but is {'None' if value is None else array.dtype}."
    )


def _require_shape(shape: tuple[int, ...], n: int, name: str) -> None:
    if shape != (n, n):
        raise ValueError(
            f"{name} must have shape ({n}, {n}), to match the {n} variables, but has shape {shape}."
        )


def _require_finite(entries: Matrix, name: str) -> None:
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} must be finite, but holds {'NaN' if np.isnan(entries).any() else 'inf'}.")
