"""Metrics made from H's entries: positive definite whatever H is, and free of the units of f and x.

Source: Gould, Lucidi, Roma and Toint, "Solving the trust-region subproblem using the Lanczos method", §6.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, spilu, splu

from trustopt._core import DENSE_LIMIT, EUCLIDEAN, Hessian, Matrix, Metric, Scaled, Vector, is_finite
from trustopt._linalg.cholesky import dense_rows
from trustopt._linalg.factorization import Factor, Factorizer
from trustopt._linalg.metrics import MatrixMetric
from trustopt._linalg.sparse_cholesky import IN_ORDER, SYMMETRIC_LU, has_positive_pivots

SEMI_BANDWIDTH = 5
"""The diagonals on each side that the paper's band preconditioner keeps."""

DROP_TOLERANCE, MOST_FILL = 1e-2, 2
"""An incomplete factor drops the entries below the first, and has at most the second times H's entries."""

LEAST_SAFE_EIGENVALUE = 1e-10
"""A matrix with a unit diagonal is safely positive definite if its least eigenvalue exceeds this."""
MODIFICATION_FRACTIONS = (4.0**-6, 4.0**-4, 4.0**-3, 4.0**-2, 0.25, 1.0)
"""The fractions of the Gershgorin modification that are tried in turn."""

DOMINANCE_MARGIN = 1e-3
"""The whole modification makes each diagonal entry exceed its Gershgorin disc by this fraction of itself."""


def diagonal(H: Hessian, factorizer: Factorizer) -> Metric:
    """M = |diag H|."""
    matrix = _entries(H)
    return EUCLIDEAN if matrix is None else Scaled(1 / np.sqrt(_sizes(matrix)))


def band(H: Hessian, factorizer: Factorizer) -> Metric:
    """M is the band of H within 5 places of its diagonal, made positive definite."""
    matrix = _entries(H)
    if matrix is None:
        return EUCLIDEAN
    reach = min(SEMI_BANDWIDTH, H.n - 1)
    upper = [matrix.diagonal(k) for k in range(reach + 1)]
    part = sparse.diags_array(upper[:0:-1] + upper, offsets=range(-reach, reach + 1), format="csr")
    return _factored(part, _sizes(matrix), factorizer)


def modified_cholesky(H: Hessian, factorizer: Factorizer) -> Metric:
    """M is H itself, made positive definite by a diagonal addition."""
    matrix = _entries(H)
    if matrix is None:
        return EUCLIDEAN
    return _factored(matrix, _sizes(matrix), factorizer)


def incomplete_cholesky(H: Hessian, factorizer: Factorizer) -> Metric:
    """M = LDLᵀ, from SuperLU's threshold factorization of the modified H, with little room for fill."""
    matrix = _entries(H)
    if matrix is None:
        return EUCLIDEAN
    roots = np.sqrt(_sizes(matrix))
    unscale = sparse.diags_array(1 / roots)
    unit = unscale @ sparse.csr_array(matrix) @ unscale  # so that what is dropped does not depend on units
    dense = dense_rows(np.diff(unit.indptr))
    dense_last = np.argsort(dense, kind="stable")
    settings = IN_ORDER if dense.any() else SYMMETRIC_LU  # a dense row makes minimum degree take O(n²)
    unit = unit[dense_last][:, dense_last]

    def factor(addition: Vector) -> SuperLU | None:
        try:
            shifted = sparse.csc_array(_plus_diagonal(unit, addition))
            lu = spilu(shifted, DROP_TOLERANCE, MOST_FILL, "basic,area", **settings)
        except RuntimeError:  # a pivot of exactly 0
            return None
        return lu if has_positive_pivots(lu) else None

    lu = factor(_modification(unit, np.ones(H.n), factor))
    if lu is None:
        return Scaled(1 / roots)
    # L and U lose different entries, so only L and the pivots are used: M must be symmetric.
    order = dense_last[np.argsort(lu.perm_c)]
    position, pivots, triangle = np.argsort(order), lu.U.diagonal(), splu(lu.L, **IN_ORDER)
    half = sparse.diags_array(roots) @ sparse.csr_array(lu.L)[position] @ sparse.diags_array(np.sqrt(pivots))

    def solve(r: Vector) -> Vector:
        return triangle.solve(triangle.solve((r / roots)[order]) / pivots, "T")[position] / roots

    return MatrixMetric(sparse.csr_array(half @ half.T), solve)


PRECONDITIONERS: dict[str, Callable[[Hessian, Factorizer], Metric]] = {
    "diagonal": diagonal,
    "band": band,
    "incomplete-cholesky": incomplete_cholesky,
    "modified-cholesky": modified_cholesky,
}


def _entries(H: Hessian) -> Matrix | None:
    """H's matrix, or None if it is not finite: then the step reports the breakdown."""
    try:
        matrix = H.assemble()
    except MemoryError as error:
        raise MemoryError(
            f"A named preconditioner needs the Hessian's entries, and beyond n = {DENSE_LIMIT} they must be "
            "sparse. Give a sparse Hessian, a preconditioner of your own (a function r → M⁻¹r), or none."
        ) from error
    return matrix if is_finite(matrix) else None


def _sizes(matrix: Matrix) -> Vector:
    """|Hᵢᵢ|. Where that is negligible, the variable takes its scale from those that it is coupled to."""
    sizes = np.abs(matrix.diagonal())
    weights = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
    coupled = np.square(abs(matrix) @ weights - np.sqrt(sizes))
    sizes = np.where(sizes > LEAST_SAFE_EIGENVALUE * coupled, sizes, coupled)
    known = sizes > 0
    if not known.all():
        sizes[~known] = np.exp(np.log(sizes[known]).mean()) if known.any() else abs(matrix).max() or 1.0
    return sizes


def _plus_diagonal(matrix: Matrix, addition: Vector) -> Matrix:
    return matrix + (sparse.diags_array(addition) if sparse.issparse(matrix) else np.diag(addition))


def _modification(matrix: Matrix, sizes: Vector, factor: Callable[[Vector], object]) -> Vector:
    """A diagonal E ≥ 0 that makes H + E safely positive definite, and is 0 if H is so already.

    As in Schnabel and Eskow's factorization, a row gets no more than a small multiple of what its Gershgorin
    disc calls for. They decide pivot by pivot. We try fractions of that bound, each in a whole factorization.
    """
    entries, roots = matrix.diagonal(), np.sqrt(sizes)
    if entries.min() > 0 and factor(-LEAST_SAFE_EIGENVALUE * sizes):
        return np.zeros(len(sizes))
    flip = np.where(entries > LEAST_SAFE_EIGENVALUE * sizes, 0.0, sizes - entries)
    discs = abs(matrix) @ (1 / roots) * roots - np.abs(entries)
    deficit = np.maximum(discs - (entries + flip), 0) + DOMINANCE_MARGIN * sizes
    fraction = next(
        (fraction for fraction in MODIFICATION_FRACTIONS[:-1] if factor(flip + fraction * deficit)),
        MODIFICATION_FRACTIONS[-1],
    )
    return flip + 2 * fraction * deficit  # the first fraction that works may leave H + E nearly singular


def _factored(matrix: Matrix, sizes: Vector, factorizer: Factorizer) -> Metric:
    pencil = factorizer.pencil(matrix)

    def factor(addition: Vector) -> Factor | None:
        return pencil.with_diagonal(addition).factor(1.0)

    addition = _modification(matrix, sizes, factor)
    factors = factor(addition)
    return MatrixMetric(_plus_diagonal(matrix, addition), factors.solve) if factors else Scaled(sizes**-0.5)
