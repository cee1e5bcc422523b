"""Algebraic multigrid by pyamg, as a preconditioner for Hessians like that of a diffusion on a mesh."""

import numpy as np
from scipy import sparse

from trustopt._core import EPS, DenseMatrix, Matrix, SparseMatrix, Vector
from trustopt._linalg import backends
from trustopt._linalg.cholesky import Solve

FEWEST_VARIABLES = 5000
"""With fewer variables, a factorization is cheap."""
MOST_PER_ROW = 30
"""On denser graphs the coarse levels fill up."""
COARSEST_LEVEL_SIZE = 100
SETTINGS = {
    "strength": ("classical", {"theta": 0.25, "norm": "min"}),
    "interpolation": "direct",
    "max_coarse": COARSEST_LEVEL_SIZE,
}
"""Only negative entries count as strong. On a steep minimal surface that takes a third of the iterations."""
MOST_POSITIVE = 0.25
"""The positive entries off the diagonal may add up to this fraction of the negative ones."""
SMOOTHING = 1.6
"""The weight of Jacobi's smoother, which divides by each row's sum of magnitudes. Below 2 it never diverges.
Gauss–Seidel takes fewer cycles, but each of its sweeps costs three products."""


def multigrid_work(pattern: Matrix) -> tuple[float, float] | None:
    """The counted work of building the levels and of one cycle; None if multigrid is out of the question."""
    n = pattern.shape[0]
    if isinstance(pattern, np.ndarray) or n < FEWEST_VARIABLES or pattern.nnz > MOST_PER_ROW * n:
        return None
    return (3000 + 0.25 * pattern.nnz, 150 + 0.006 * pattern.nnz) if backends.is_available("pyamg") else None


def multigrid(matrix: SparseMatrix) -> Solve | None:
    """One symmetric V-cycle on Ruge and Stüben's levels; None if the matrix does not suit them.

    Downward curvature on the coarsest level counts as upward. So the cycle is positive definite, as CG needs.
    """
    diagonal = matrix.diagonal()
    positive = matrix.data[matrix.data > 0].sum() - diagonal.sum()
    negative = -matrix.data[matrix.data < 0].sum()
    if not (diagonal.min() > 0 and positive < MOST_POSITIVE * negative):
        return None
    pyamg = backends.load("pyamg")
    if pyamg is None:
        return None
    # The method's thresholds are relative, but those of its kernels are not.
    unit = float(np.median(diagonal))
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    scaled = sparse.csr_array((matrix.data / unit, *indices), matrix.shape)
    *levels, last = pyamg.ruge_stuben_solver(scaled, **SETTINGS).levels
    if not levels or last.A.shape[0] > 10 * COARSEST_LEVEL_SIZE or not np.isfinite(last.A.data).all():
        return None
    row_sums = [abs(level.A) @ np.ones(level.A.shape[0]) for level in levels]
    if not all(sums.all() for sums in row_sums):
        return None
    coarsest, smoothers = positive_inverse(last.A.toarray()), [SMOOTHING / sums for sums in row_sums]

    def cycle(r: Vector, depth: int = 0) -> Vector:
        if depth == len(levels):
            return coarsest @ r
        level, smoother = levels[depth], smoothers[depth]
        s = smoother * r
        s += level.P @ cycle(level.R @ (r - level.A @ s), depth + 1)
        s += smoother * (r - level.A @ s)
        return s

    return lambda r: cycle(r / unit)


def positive_inverse(matrix: DenseMatrix) -> DenseMatrix:
    """The pseudo-inverse, with the absolute eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.abs(values) > len(matrix) * EPS * np.abs(values).max()
    return vectors[:, kept] / np.abs(values[kept]) @ vectors[:, kept].T
