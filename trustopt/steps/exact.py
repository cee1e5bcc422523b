"""The global solution, from one eigendecomposition where H is small and from factorizations elsewhere.

Source: Yuan, "Matrix computation problems in trust region algorithms for optimization", (2.3) to (2.9).
"""

from dataclasses import dataclass
from numbers import Real

from scipy.linalg.blas import dasum
from scipy.linalg.lapack import dsyevd

from trustopt._core import Step, StepWithin, to_dense
from trustopt._linalg.secular import diagonal_decrease, solve_diagonal
from trustopt._linalg.space import finite
from trustopt.steps.method import Method, Subproblem
from trustopt.steps.more_sorensen import MoreSorensen

MOST_DECOMPOSED = 24
"""Up to this n, one eigendecomposition is cheaper than a few factorizations."""
MOST_FACTORIZATIONS = 100
"""The default limit for one step. A handful are usually enough."""

TINY_EIGENVALUE, TINY_DIAGONAL = 1e-9, 1e-6
"""Relative to ‖H‖. With both, H is badly scaled, and its small eigenvalues have lost too many digits."""


@dataclass(frozen=True)
class Exact(Method):
    """Moré and Sorensen's step, hard case included.

    `tol` bounds the relative error in the decrease; at 0.1, ‖s(λ)‖ within about 10% of the radius is enough.
    `maxiter` limits the factorizations of one step.
    """

    name = "exact"
    factored = True
    tol: float = 1e-9
    maxiter: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.tol, Real) or not 0 <= self.tol < 1:
            raise ValueError(f"tol must be a number from 0 up to 1, but is {self.tol!r}.")

    def prepare(self, problem: Subproblem) -> StepWithin:
        if problem.n <= MOST_DECOMPOSED and not problem.offset and (within := _by_eigenvectors(problem)):
            return within
        return MoreSorensen(
            problem, self.tol, MOST_FACTORIZATIONS if self.maxiter is None else self.maxiter
        ).within


def _by_eigenvectors(problem: Subproblem) -> StepWithin | None:
    """Solve in the basis of H's eigenvectors. None if H is so badly scaled that factors do better."""
    H = to_dense(problem.matrix)
    if problem.scale is not None:
        H = H * problem.scale * problem.scale[:, None]
    finite(dasum(H.ravel()) + dasum(problem.g))
    w, vectors, failed = dsyevd(H)
    problem.factorizations += 1
    sizes = list(map(abs, w.tolist()))
    if failed or (
        min(sizes) < TINY_EIGENVALUE * max(sizes)
        and any(0 < abs(d) < TINY_DIAGONAL * max(sizes) for d in H.diagonal())
    ):
        return None
    a = problem.g.dot(vectors)

    def within(radius: float) -> Step:
        y, multiplier, exit = solve_diagonal(w, a, radius)
        return problem.step(vectors.dot(y), diagonal_decrease(w, a, y), exit, multiplier, 1)

    return within
