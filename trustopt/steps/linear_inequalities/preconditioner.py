"""An approximate inverse of K + λDᵀD, where K = H + AᵀWA is the barrier's Hessian.

The weights W spread over twenty powers of ten as τ falls, and that is what makes K hard to solve with. So
the rows with the heaviest weights enter exactly, and the others only by their diagonal. H enters by its
entries if they are at hand, and else as a multiple of DᵀD.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf

from trustopt._core import EPS, Indices, Matrix, Vector, to_dense
from trustopt._linalg.cholesky import Solve, dense_work, solve_with_triangle
from trustopt._linalg.factorization import Factorizer
from trustopt.steps.linear_inequalities.problem import InequalityProblem, scaled, squared

LARGEST_DENSE = 2500
"""The order of the largest dense matrix that is factored."""
SHORT_ROW = 30
"""A row with more entries would put too large a dense block in a sparse matrix."""


class Preconditioner:
    """Makes one approximate inverse for each Newton step."""

    def __init__(self, problem: InequalityProblem) -> None:
        self.p, self.n, self.factorizations = problem, len(problem.g), 0
        self._squares = squared(problem.A)
        D = problem.region.D
        self._metric = sparse.eye_array(self.n, format="csr") if D is None else D.T @ D
        self._factorizer = Factorizer()
        self._thoroughness = 1.0
        self._convexifying = -1.1 * problem.lowest.value * self._metric.diagonal()
        self._choose_layout()

    def strengthen(self) -> None:
        """After a slow solve: take in more rows, and assemble H if that now costs fewer products than not."""
        self._thoroughness *= 2
        if not self.p.H.explicit and self.n <= LARGEST_DENSE:
            self.p.H.assemble()
            self._choose_layout()

    def _choose_layout(self) -> None:
        """Put all that a sparse factorization can afford into `_curvature`, `_metric` and `_short`."""
        A, H = self.p.A, self.p.H
        self._curvature = H.assemble() if H.explicit else None
        counts = np.count_nonzero(A, axis=1) if isinstance(A, np.ndarray) else np.diff(A.indptr)
        self._short = counts <= SHORT_ROW
        self._sparse = self.n > LARGEST_DENSE or (
            self._short.all() and self._affordable(dense_work(self.n) / 4)
        )
        if self.n <= LARGEST_DENSE or self._affordable(dense_work(LARGEST_DENSE) + 20 * self.n):
            return
        self._short = counts <= 1
        if not self._affordable(dense_work(LARGEST_DENSE) + 20 * self.n):
            self._curvature, self._metric = None, sparse.diags_array(self._metric.diagonal(), format="csr")

    def _affordable(self, work: float) -> bool:
        matrices = [self._metric] if self._curvature is None else [self._metric, self._curvature]
        if not all(map(sparse.issparse, matrices)):
            return False
        rows = abs(sparse.csr_array(self.p.A[self._short]))
        return self._factorizer.plan(sum(map(abs, matrices), rows.T @ rows)).work <= work

    def __call__(self, weights: Vector, multiplier: float) -> Solve:
        lowest, largest = self.p.lowest.value, self.p.lowest.largest
        shift = multiplier + (largest / 4 if self._curvature is None else 0.0)
        exact = self._short if self._sparse else np.zeros(len(weights), bool)
        light = weights * ~exact
        heavy = self._heaviest(light, max(0.0, lowest) + shift + 1e-3 * largest)
        light[heavy] = 0
        base = sparse.diags_array(self._squares.T @ light) + shift * self._metric
        base = base if self._curvature is None else base + self._curvature
        U = scaled(self.p.A[heavy], np.sqrt(weights[heavy]))
        if not self._sparse:
            return self._dense_solve(np.asfortranarray(to_dense(base)), U)
        rows = sparse.csr_array(self.p.A[exact])
        return self._sparse_solve(sparse.csr_array(base + rows.T @ scaled(rows, weights[exact])), U)

    def _heaviest(self, weights: Vector, background: float) -> Indices:
        """The rows that stand out from the diagonal which H and all lighter rows make up."""
        order = np.argsort(-weights)
        falling = weights[order]
        below = background + np.cumsum(falling[::-1])[::-1] / self.n
        standing_out = np.flatnonzero(falling * self._thoroughness**2 > 0.7 * below)
        count = standing_out[-1] + 1 if len(standing_out) else 0
        most = min(LARGEST_DENSE, 5e7 // self.n) if self._sparse else 1.5 * self.n * self._thoroughness + 100
        return order[: int(min(count, most))]

    def _dense_solve(self, base: Matrix, U: Matrix) -> Solve:
        P = dsyrk(1.0, to_dense(U).T, 1.0, base, lower=1, overwrite_c=1) if U.shape[0] else base
        return self._definite(lambda extra: _cholesky(P, extra), P.diagonal(), self._convexifying)

    def _sparse_solve(self, base: Matrix, U: Matrix) -> Solve:
        """A solver for base + UᵀU, by Woodbury's identity."""
        pencil = self._factorizer.pencil(base)
        solve = self._definite(
            lambda extra: (factor := pencil.with_diagonal(extra).factor(1.0)) and factor.solve,
            base.diagonal() + 1e3 * squared(U).sum(axis=0),  # the identity cancels if base is far below UᵀU
            self._convexifying,
        )
        if not U.shape[0]:
            return solve
        images = solve(to_dense(U).T)
        capacitance = np.eye(U.shape[0]) + U @ images
        inner = self._definite(lambda extra: _cholesky(capacitance, extra), capacitance.diagonal(), 0.0)
        return lambda r: (first := solve(r)) - images @ inner(U @ first)

    def _definite(
        self, factor: Callable[[Vector], Solve | None], diagonal: Vector, jump: Vector | float
    ) -> Solve:
        """Factor with a trace added to the diagonal; while that fails, with `jump` or more."""
        extra = 10 * EPS * abs(diagonal)
        extra[extra == 0] = extra.max() or 1.0
        while np.isfinite(extra).all():
            self.factorizations += 1
            if solve := factor(extra):
                return solve
            extra = np.maximum(10 * extra, jump)
        raise OverflowError("The barrier's Hessian overflowed: rescale H, g and the radius.")


def _cholesky(matrix: Matrix, extra: Vector) -> Solve | None:
    shifted = matrix.copy(order="F")
    shifted[np.diag_indices_from(shifted)] += extra
    L, failed = dpotrf(shifted, lower=1, clean=0, overwrite_a=1)
    return None if failed else partial(solve_with_triangle, L)
