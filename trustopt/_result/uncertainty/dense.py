"""Inverses of Hessians and of JᵀJ by dense decompositions, which show what is not determined.

Each matrix is first scaled to a unit diagonal, so that "singular" means the same in any units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dgesdd, dpotrf, dtrtri

from trustopt._core import EPS, Matrix, Vector, is_finite
from trustopt._core.box import Mask

FLAT = 1e-13
"""An eigenvalue below this fraction of the largest is lost in rounding, even if the matrix is exact."""
INVOLVED = 1e-8
"""A parameter takes part in a direction if its squared component there is above this."""
NOISY_HESSIAN, NOISY_JACOBIAN = 1e-4, 1e-6
"""Relative errors beyond these come from noise in the function, or from single precision."""
MARGIN_OVER_NOISE = 10
"""An eigenvalue or a singular value must be this many times its error, to be known to 10%."""
SMALL_INFLATION = 1e5
"""If correlations raise the variances by less than this factor, JᵀJ itself gives them to ten digits."""
SQUARES_IN_RANGE = 1e-250, 1e250
"""Sums of squares between these have lost nothing to underflow or overflow."""
HEAVY_ROW = 1e3
"""A row of J that is this many times the median row has a weight of its own, as a pinned point does."""


@dataclass(frozen=True)
class DenseInverse:
    """The inverse of a symmetric matrix on its range, and the parameters that it says nothing about."""

    on_range: Vector
    undetermined: Mask
    """The parameters that take part in a direction along which f is flat."""
    downhill: Mask
    """Those that take part in one along which f curves downward."""
    is_noisy: bool = False
    flat_directions: int = 0

    @classmethod
    def unknown(cls, n: int) -> "DenseInverse":
        """Stands for the inverse of a matrix that is not finite."""
        return cls(np.full((n, n), np.nan), np.zeros(n, bool), np.ones(n, bool))

    def solve(self, B: Vector) -> Vector:
        return self.on_range @ B

    def diagonal(self) -> Vector:
        return self.on_range.diagonal().copy()

    def matrix(self) -> Vector:
        return self.on_range.copy()


def diagonal_roots(matrix: Matrix) -> Vector:
    """The factors that scale a symmetric matrix to a unit diagonal."""
    root = np.sqrt(np.abs(matrix.diagonal()))
    root[root == 0] = 1.0
    return root


def invert_hessian(H: Vector, error: float) -> DenseInverse:
    """Invert H by its eigenvalues, without those that are below its relative `error`."""
    if not is_finite(H):
        return DenseInverse.unknown(len(H))
    # The scaled eigenvalues lie between 1/inflation and n, so none is then near its error.
    most_inflation = min(SMALL_INFLATION, 1 / (MARGIN_OVER_NOISE * max(FLAT, error) * max(len(H), 1)))
    if H.size and (plain := _if_well_conditioned(H, most_inflation)):
        return plain
    root = diagonal_roots(H)
    values, vectors = np.linalg.eigh(H / root / root[:, None])
    flat = max(FLAT, error) * np.abs(values).max(initial=1.0)
    kept = np.abs(values) > flat
    half = vectors[:, kept] / root[:, None]
    inverse = (half / values[kept]) @ half.T
    return DenseInverse(
        on_range=(inverse + inverse.T) / 2,
        undetermined=_involved(vectors[:, ~kept]),
        downhill=_involved(vectors[:, values < -flat]),
        is_noisy=error > NOISY_HESSIAN and bool((np.abs(values) < MARGIN_OVER_NOISE * flat).any()),
        flat_directions=int(np.count_nonzero(~kept)),
    )


def invert_gram(J: Vector, error: float) -> DenseInverse:
    """(JᵀJ)⁻¹ from the singular values of J, which have twice the digits of the eigenvalues of JᵀJ."""
    n, error = J.shape[1], max(error, 100 * EPS)
    if error <= NOISY_JACOBIAN and (inverse := _if_well_conditioned_gram(J)):
        return inverse
    if not is_finite(J):
        return DenseInverse.unknown(n)
    lengths = column_lengths(J)
    sigma, V = _singular_pairs(J / lengths)
    if not is_finite(sigma):
        return DenseInverse.unknown(n)
    ratios = sigma / max(sigma[0], 1.0)
    is_barely_above_error = (error < ratios) & (ratios < MARGIN_OVER_NOISE * error)
    is_noisy = error > NOISY_JACOBIAN and bool(is_barely_above_error.any())
    rank = int(np.count_nonzero(ratios > error))
    if (is_noisy or rank < n) and (weighted := _with_heavy_rows(J, error, rank - is_noisy)):
        return weighted
    return _from_half(V[:, :rank] / sigma[:rank] / lengths[:, None], V[:, :rank], is_noisy)


@np.errstate(all="ignore")
def _if_well_conditioned_gram(J: Vector) -> DenseInverse | None:
    return _if_well_conditioned(J.T.dot(J), SMALL_INFLATION)


def _if_well_conditioned(matrix: Vector, most_inflation: float) -> DenseInverse | None:
    """Invert a positive definite matrix by Cholesky's method, which is much faster than its eigenvalues.

    None unless the factors by which correlations raise the variances add up to less than `most_inflation`.
    """
    L, failed = dpotrf(matrix, 1)
    squares, (least, most) = matrix.diagonal(), SQUARES_IN_RANGE
    if failed or not least < min(squares.tolist()) <= max(squares.tolist()) < most:
        return None
    half = dtrtri(L, 1)[0]
    inverse, none = half.T.dot(half), np.zeros(len(half), bool)
    return DenseInverse(inverse, none, none) if inverse.diagonal().dot(squares) < most_inflation else None


def _with_heavy_rows(J: Vector, error: float, rank: int) -> DenseInverse | None:
    """Invert JᵀJ where rows of a huge weight dwarf the others. None unless that raises the `rank`.

    Weights do not change the rank, so it is judged without them. Householder's QR with sorted rows and
    pivoted columns then keeps the digits of every row (Cox and Higham, 1998).
    """
    sizes = np.abs(J)
    typical = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in sizes.T])
    rows = (sizes / typical).max(axis=1)
    cap = HEAVY_ROW * np.median(rows)
    if not 0 < cap < rows.max() < np.inf:
        return None
    usual = cap / HEAVY_ROW
    capped = J * (usual / np.where(rows > cap, rows, usual))[:, None]  # Each heavy row gets the usual size.
    lengths = column_lengths(capped)
    sigma, V = _singular_pairs(capped / lengths)
    V = V[:, sigma > MARGIN_OVER_NOISE * error * sigma[0]]
    if V.shape[1] <= rank:
        return None
    basis = V if V.shape[1] < len(V) else np.eye(len(V))
    scaled = (J / lengths)[np.argsort(-rows)] @ basis
    if not is_finite(scaled):  # The usual rows have all but underflowed, as in the tails of a spike.
        return None
    R, order = linalg.qr(scaled, mode="r", pivoting=True)
    if not R.diagonal().all():
        return None
    half = linalg.solve_triangular(R[: len(order)], basis[:, order].T, trans="T").T
    return _from_half(half / lengths[:, None], V, False)


def _from_half(half: Vector, determined: Vector, is_noisy: bool) -> DenseInverse:
    """The inverse is half·halfᵀ, and the orthonormal columns of `determined` span its range."""
    undetermined = 1 - np.sum(determined**2, axis=1) > INVOLVED
    n, rank = determined.shape
    return DenseInverse(half @ half.T, undetermined, np.zeros(n, bool), is_noisy, n - rank)


def _singular_pairs(A: Vector) -> tuple[Vector, Vector]:
    """The singular values, NaN if LAPACK fails, and the right singular vectors as columns."""
    _, sigma, Vt, failed = dgesdd(A, full_matrices=False)
    return (sigma * np.nan if failed else sigma), Vt.T


def _involved(directions: Vector) -> Mask:
    """The parameters that take part in any of these orthonormal columns."""
    return np.sum(directions**2, axis=1) > INVOLVED


def column_lengths(J: Vector) -> Vector:
    """The norm of each column, or 1 for a column of zeros. BLAS's norm never overflows or underflows."""
    return np.array([dnrm2(column) or 1.0 for column in J.T])


def triangular_factor(J: sparse.csr_array) -> Vector:
    """The R of J = QR, which has the same JᵀJ. Only a few rows of J are dense at a time."""
    m, n = J.shape
    R, rows = np.empty((0, n)), max(2 * n, 1000)
    for start in range(0, m, rows):
        R = linalg.qr(np.vstack((R, J[start : start + rows].toarray())), mode="r")[0][:n].copy()
    return R
