"""The inverse Hessian at the end of a run."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator, minres

from trustopt._core import Hessian, Vector, require_dense_fits
from trustopt._core.box import Mask
from trustopt._core.warnings import warn
from trustopt._objectives.objective import LARGEST_DECOMPOSED
from trustopt._result.uncertainty.decomposition import Decomposition
from trustopt._result.uncertainty.operators import UnambiguousOperator
from trustopt._result.uncertainty.sources import MatrixSource, StoredHessian, StoredMatrix

LARGEST_RESIDUAL = 1e-6
"""The relative residual above which an iterative solve has failed. It aims at far less."""
NOISY = (
    "Noise in the function keeps differences from measuring its derivatives to 10%, or maxfev left no calls "
    "to test them, so the errors are unknown. Raise maxfev, tighten the tolerances of any solver inside the "
    "function, give jac, or use confidence_intervals()."
)


class InverseHessian(UnambiguousOperator):
    """H⁻¹, computed on first use. Its entries are inf for a parameter along which f is flat.

    Only the block of the `free` variables is inverted, and the other entries are 0.
    """

    def __init__(self, free: Mask, source: MatrixSource) -> None:
        super().__init__(float, (free.size, free.size))
        self.free, self.source, self.copies_may_call = free, source, True

    @cached_property
    @np.errstate(all="ignore")
    def decomposition(self) -> Decomposition:
        """The inverse of the block of the free variables."""
        return self.source.decomposition(self.free)

    def todense(self) -> Vector:
        require_dense_fits(self.shape[0])
        block, undetermined = self.decomposition.matrix(), self.decomposition.undetermined
        block[undetermined] = block[:, undetermined] = np.inf
        block = self._or_unknown(block)
        return block if self.free.all() else self._embedded(self._embedded(block).T)

    def diagonal(self) -> Vector:
        entries = np.where(self.decomposition.undetermined, np.inf, self.decomposition.diagonal())
        return self._embedded(self._or_unknown(entries))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Vector:
        return np.array(self._entries, dtype)

    def __getitem__(self, key: Any) -> Any:
        return self._entries[key].copy()

    def __len__(self) -> int:
        return self.shape[0]

    def copy(self) -> Vector:
        return self._entries.copy()

    def __mul__(self, factor: float) -> Vector | LinearOperator:
        product = super().__mul__(factor)
        return self._entries * float(factor) if self.shape[0] <= LARGEST_DECOMPOSED else product

    __rmul__ = __mul__

    def forbid_calls_by_copies(self) -> None:
        """From now on, a pickle takes H along only if that needs no call of the user's functions."""
        self.copies_may_call = False

    def stored(self) -> StoredMatrix | None:
        """What a pickle keeps of H, if anything."""
        kept = self.source.stored(self.copies_may_call)
        return None if kept is None else {**kept, "free": self.free}

    @classmethod
    def restored(cls, n: int, stored: StoredMatrix | None) -> "InverseHessian":
        """Rebuild it from a pickle."""
        free = stored["free"] if stored and "free" in stored else np.ones(n, bool)
        return cls(free, StoredHessian(stored))

    def __reduce__(self) -> tuple[object, ...]:
        return InverseHessian.restored, (self.shape[0], self.stored())

    @cached_property
    def _entries(self) -> Vector:
        return self.todense()

    def _or_unknown(self, values: Vector) -> Vector:
        """The values, or NaN with a warning if noise leaves them uncertain."""
        if not self.decomposition.is_noisy:
            return values
        warn(NOISY, OptimizeWarning)
        return np.full(values.shape, np.nan)

    def _embedded(self, rows: Vector) -> Vector:
        """Put the rows of the free variables among rows of zeros for the others."""
        whole = np.zeros((self.free.size, *rows.shape[1:]))
        whole[self.free] = rows
        return whole

    def _matmat(self, B: Vector) -> Vector:
        rows = np.asarray(B, float)[self.free]
        if not rows.size:
            return self._embedded(rows)
        if (H := self.source.operator()) is not None:
            with self.source.revisited():
                return self._embedded(np.column_stack([self._solve_iteratively(H, b) for b in rows.T]))
        solution, undetermined = self.decomposition.solve(rows), self.decomposition.undetermined
        solution[np.ix_(undetermined, rows[undetermined].any(axis=0))] = np.inf
        return self._embedded(self._or_unknown(solution))

    def _solve_iteratively(self, H: Hessian, b: Vector) -> Vector:
        block = LinearOperator((b.size, b.size), lambda v: (H @ self._embedded(v))[self.free], dtype=float)
        solution = minres(block, b, rtol=1e-14)[0]
        if not np.linalg.norm(block @ solution - b) <= LARGEST_RESIDUAL * np.linalg.norm(b):
            raise ValueError(
                "hess_inv cannot be applied: its iterative solve did not converge. The Hessian is singular "
                "or nearly so, which means that some parameters are not determined."
            )
        return solution

    def _matvec(self, v: Vector) -> Vector:
        return self._matmat(np.reshape(v, (-1, 1)))[:, 0]

    def _adjoint(self) -> "InverseHessian":
        return self

    _transpose = _adjoint
