"""The input checks that the two constrained subproblems share."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from trustopt._core import Matrix, Vector
from trustopt._core.names import unknown_name
from trustopt.steps.inputs import as_count, as_tolerance, as_vector


def as_rows(value: Any, n: int, name: str) -> Matrix:
    """A finite dense or CSR matrix with n columns, and perhaps no rows. A vector is one row."""
    if isinstance(value, LinearOperator) or callable(value):
        raise ValueError(f"{name} must be an array or a sparse array: unlike H, it is needed entry by entry.")
    if sparse.issparse(value):
        matrix = sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, copy=True)
        matrix.sum_duplicates()
        matrix.data = _entries(matrix.data, name)
    else:
        matrix = _entries(value, name)
        matrix = matrix.reshape(0, n) if matrix.shape == (0,) else np.atleast_2d(matrix)
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"{name} must have {n} columns, one for each entry of g, but has shape {matrix.shape}."
        )
    return matrix


def as_constraints(A: Any, vector: Any, n: int, name: str) -> tuple[Matrix, Vector]:
    """A, and the vector called `name` that has an entry for each of its rows. None for both means no rows."""
    if A is None and vector is None:
        return np.zeros((0, n)), np.zeros(0)
    A, vector = as_rows(A, n, "A"), np.atleast_1d(_entries(vector, name))
    if vector.shape != A.shape[:1]:
        raise ValueError(
            f"{name} must have one entry for each of A's {A.shape[0]} rows, but has shape {vector.shape}."
        )
    return A, vector


def read_options(options: dict[str, Any], default_maxiter: int) -> tuple[float, int]:
    """`tol` and `maxiter`."""
    for name in options:
        if name not in ("tol", "maxiter"):
            raise unknown_name("option", name, ("tol", "maxiter"))
    maxiter = default_maxiter if options.get("maxiter") is None else options["maxiter"]
    return as_tolerance(options.get("tol")), as_count(maxiter, "maxiter")


def _entries(value: Any, name: str) -> Matrix:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length.") from error
    if value is None:
        raise ValueError(f"{name} must be an array of real numbers, but is None.")
    return (as_vector(array.ravel(), name) if array.size else np.zeros(0)).reshape(array.shape)
