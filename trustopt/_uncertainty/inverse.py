"""The inverse Hessian at the end of a run."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import linalg, sparse
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator, minres, splu

from trustopt._box import Mask
from trustopt._core import Hessian, Vector, is_finite, require_dense_fits, to_dense
from trustopt._objectives.objective import LARGEST_DECOMPOSED
from trustopt._state import Halt
from trustopt._warnings import warn

INVOLVED = 1e-8
"""A parameter takes part in a direction if its squared component there is above this."""


class Spectrum(NamedTuple):
    """Of a symmetric matrix scaled to a unit diagonal, which makes "singular" mean the same in any units."""

    values: Vector
    vectors: Vector
    root: Vector
    """The square roots of the diagonal."""
    flat: float
    """An eigenvalue no larger than this may be 0."""

    def inverse_on_range(self) -> Vector:
        kept = np.abs(self.values) > self.flat
        half = self.vectors[:, kept] / self.root[:, None]
        inverse = (half / self.values[kept]) @ half.T
        return (inverse + inverse.T) / 2

    def covariance(self) -> Vector:
        """The inverse, with inf for a parameter along which f is flat, and NaN if f curves downward."""
        inverse = self.inverse_on_range()
        if self.values.min(initial=np.inf) > self.flat:
            return inverse
        for directions, mark in (
            (np.abs(self.values) <= self.flat, np.inf),
            (self.values < -self.flat, np.nan),
        ):
            if directions.any():
                involved = np.sum(self.vectors[:, directions] ** 2, axis=1) > INVOLVED
                inverse[involved] = inverse[:, involved] = mark
        return inverse


def unknown_spectrum(n: int) -> Spectrum:
    """Of a matrix that is not finite. All that follows from it is NaN."""
    return Spectrum(-np.ones(n), np.eye(n), np.full(n, np.nan), 0.0)


class InverseHessian(LinearOperator):
    """H⁻¹, computed on first use. Where H is singular, it is an inverse on H's range.

    Only the block of the `free` variables is inverted, and the other entries are 0.
    """

    is_cheap = False
    """Whether the matrix is at hand, or costs little and no call of the user's function."""

    def __init__(
        self,
        free: Mask,
        hessian: Callable[[], Hessian],
        limits: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        super().__init__(float, (free.size, free.size))
        self.free, self._make, self._limits = free, hessian, limits
        self._is_known, self._may_call = False, True

    @cached_property
    def _hessian(self) -> Hessian:
        return self._make()

    def todense(self) -> Vector:
        require_dense_fits(self.shape[0])
        return self._matmat(np.eye(self.shape[0]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Vector:
        return np.asarray(self.todense(), dtype)

    def __getitem__(self, key: Any) -> Any:
        return self._entries[key].copy()

    def diagonal(self) -> Vector:
        n = self.shape[0]
        if n <= LARGEST_DECOMPOSED:
            return self._entries.diagonal().copy()
        return np.array([self._matvec(np.eye(1, n, i)[0])[i] for i in range(n)])

    def covariance(self) -> Vector:
        """Of the free variables. Above the size that is decomposed, nothing is marked as undetermined."""
        if self.shape[0] > LARGEST_DECOMPOSED:
            return self.todense()[np.ix_(self.free, self.free)]
        values, _, _, flat = self._spectrum
        if self._hessian.error > 1e-4 and (values > flat).any() and flat > values[values > flat].min() / 10:
            warn("Noise in f leaves the standard errors uncertain by 10% or more.", OptimizeWarning)
        return self._spectrum.covariance()

    def variances(self) -> Vector:
        """The diagonal of `covariance`."""
        is_large = self.shape[0] > LARGEST_DECOMPOSED
        return self.diagonal()[self.free] if is_large else self.covariance().diagonal()

    def forbid_calls_by_copies(self) -> None:
        """From now on, a pickle takes H along only if it has been computed."""
        self._may_call = False

    def stored(self) -> dict[str, Any] | None:
        """What a pickle keeps; None if H has no matrix of a reasonable size within the run's limits."""
        if not (self._is_known or self._may_call):
            return None
        try:
            with nullcontext() if self._is_known else self._limits(), np.errstate(all="ignore"):
                H = self._hessian
                if H.n > LARGEST_DECOMPOSED and not _is_storable(H):
                    return None
                kept = {"matrix": H.matrix(), "error": H.error, "free": self.free}
        except (Halt, ArithmeticError, ValueError):  # A failed run may have ended outside f's domain.
            return None
        self._is_known = True
        return kept

    @classmethod
    def restored(cls, n: int, stored: dict[str, Any] | None) -> "InverseHessian":
        def hessian() -> Hessian:
            if stored is None:
                raise ValueError(
                    "This result was copied or pickled without its Hessian, which was large and dense, or "
                    "needed more calls of f than were allowed. Run minimize again from res.x to get one."
                )
            H = Hessian.of(stored["matrix"])
            H.error = stored["error"]
            return H

        return cls((stored or {}).get("free", np.ones(n, bool)), hessian)

    def __reduce__(self) -> tuple[Any, ...]:
        return InverseHessian.restored, (self.shape[0], self.stored())

    @cached_property
    def _entries(self) -> Vector:
        return self.todense()

    @cached_property
    @np.errstate(all="ignore")
    def _spectrum(self) -> Spectrum:
        H = self._hessian
        matrix, self._is_known = to_dense(H.matrix())[np.ix_(self.free, self.free)], True
        if not is_finite(matrix):
            return unknown_spectrum(len(matrix))
        root = np.sqrt(np.abs(matrix.diagonal()))
        root[root == 0] = 1.0
        values, vectors = np.linalg.eigh(matrix / root / root[:, None])
        return Spectrum(values, vectors, root, max(1e-12, H.error) * np.abs(values).max(initial=1.0))

    @cached_property
    def _solve(self) -> Callable[[Vector], Vector]:
        H, free = self._hessian, self.free
        if H.n <= LARGEST_DECOMPOSED:
            return self._spectrum.inverse_on_range().__matmul__
        if _is_storable(H):
            matrix = H.matrix()[free][:, free]
            return (
                splu(matrix.tocsc()).solve if sparse.issparse(matrix) else lambda B: linalg.solve(matrix, B)
            )
        operator = LinearOperator((free.sum(),) * 2, lambda v: (H @ self._embedded(v))[free], dtype=float)

        def solve(b: Vector) -> Vector:
            solution, failed = minres(operator, b, rtol=1e-12)
            if failed:
                warn("hess_inv is inexact: its iterative solve did not converge.", OptimizeWarning)
            return solution

        return lambda B: np.column_stack([solve(b) for b in B.T])

    def _embedded(self, rows: Vector) -> Vector:
        whole = np.zeros((self.free.size, *rows.shape[1:]))
        whole[self.free] = rows
        return whole

    def _matmat(self, B: Vector) -> Vector:
        rows = np.asarray(B, float)[self.free]
        return self._embedded(self._solve(rows) if rows.size else rows)

    def _matvec(self, v: Vector) -> Vector:
        return self._matmat(np.reshape(v, (-1, 1)))[:, 0]

    def _adjoint(self) -> "InverseHessian":
        return self


def _is_storable(H: Hessian) -> bool:
    return H.explicit or (H.structure is not None and H.structure.pattern() is not None)


def as_array(inverse: InverseHessian) -> "Vector | LazyArray":
    """H⁻¹ in the form that SciPy's BFGS gives it. Where it is costly, it waits for its first use."""
    return inverse.todense() if inverse.is_cheap and inverse.stored() else LazyArray(inverse)


class LazyArray(NDArrayOperatorsMixin):
    """Behaves as the array `inverse.todense()`, which it computes on first use."""

    def __init__(self, inverse: InverseHessian) -> None:
        self._inverse, self.shape = inverse, inverse.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Vector:
        return np.array(self._inverse._entries, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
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
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(np.asarray(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyArray, (self._inverse,)
