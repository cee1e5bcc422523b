"""The engines for a function in JAX or PyTorch. A backend differentiates it, and these check the result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from trustopt._core import DENSE_LIMIT, DenseMatrix, Vector, require_dense_fits
from trustopt._objectives.libraries.backend import Backend, Prices, Products, Trace, in_batches
from trustopt._objectives.libraries.functions import Library, UserFunction
from trustopt._tracer import BRIEF, ChangedData, Snapshot, Undo, Untraceable

AT_EACH_POINT = BRIEF._replace(bytes=2**20)
"""The limits of a snapshot that costs little beside a trace."""


def _backend_for(function: UserFunction) -> Backend:
    if function.library is Library.JAX:
        from trustopt._objectives.libraries.jax_backend import JaxBackend

        return JaxBackend(function.function)
    from trustopt._objectives.libraries.torch_backend import TorchBackend

    return TorchBackend(function.function)


class _CheckedEngine:
    """Takes a derivative only from a trace that gave the same value as the user's plain call."""

    def __init__(self, function: UserFunction, undo: Undo | None = None) -> None:
        self._function, self._backend = function, _backend_for(function)
        self._undo = undo or Undo(function)
        self._largest_value = 0.0
        self._has_worked = self._may_write = False

    @property
    def source(self) -> str:
        return self._backend.name

    def release(self) -> None:
        """A backend keeps nothing that later questions could do without."""

    def _checked(self, trace: Callable[[], Trace], x: Vector, value: Vector | float) -> Trace:
        """`trace()`, in the first of the backend's ways that gives `value`. Raises `Untraceable` if none."""

        def attempt() -> Trace:
            with _as_untraceable(self._backend.name):
                traced = trace()
            if not self._agrees(traced, x, value):
                raise Untraceable(f"it returns another value while {self._backend.name} traces it")
            return traced

        self._largest_value = max(self._largest_value, float(np.abs(value).max()))
        failures: list[Untraceable] = []
        while not failures or self._backend.try_another_way():
            try:
                traced = self._undo.attempt(attempt, self._snapshot())
            except Untraceable as failure:
                self._has_worked = False
                failures.append(failure)
            else:
                self._has_worked = True
                return traced
        # A way that ran and was refused tells the user more than one that raised an error.
        refusals = [failure for failure in failures if not failure.__cause__]
        raise refusals[0] if refusals else failures[-1]

    def _snapshot(self) -> Snapshot | None:
        """A way that is untried often breaks off. One that has worked does so only on a new branch."""
        if not self._has_worked:
            snapshot = Snapshot(self._function)
            self._may_write = snapshot.may_write
            return snapshot
        is_needed = self._may_write and self._backend.calls_at_each_point
        return Snapshot(self._function, AT_EACH_POINT) if is_needed else None

    def _agrees(self, traced: Trace, x: Vector, value: Vector | float) -> bool:
        """Whether the values agree to half their digits. A compiler reorders sums, so they differ a little.

        A value near 0 may be what is left of large terms. The slopes and the earlier values show their size.
        """
        eps = float(np.finfo(traced.value.dtype).eps)
        slopes = np.abs(np.nan_to_num(traced.derivative, posinf=0, neginf=0))
        terms = np.abs(value) + slopes @ np.abs(x)
        tolerance = eps**0.5 * terms + eps * (1 + 100 * self._largest_value)
        return bool((np.abs(traced.value - value) <= tolerance).all())


class LibraryEngine(_CheckedEngine):
    """The engine of a scalar function."""

    def at(self, x: Vector, f: float) -> LibraryExpansion:
        self._undo.know(x, np.array([f]))
        return self.of_weighted_sum(x, np.ones(1), f)

    def of_weighted_sum(self, x: Vector, weights: Vector, total: float) -> LibraryExpansion:
        """The derivatives of a weighted sum of the function's values, which comes to `total` at x."""
        traced = self._checked(lambda: self._backend.expand(x, weights), x, total)
        assert traced.products is not None
        gradient = traced.derivative.astype(float)
        return LibraryExpansion(
            gradient, self._backend.prices, traced.products, self.source, traced.is_smooth
        )

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        """Always true, since each gradient comes from a trace at its own point."""
        return True


@dataclass(frozen=True)
class LibraryExpansion:
    gradient: Vector
    structure: Prices
    _products: Products
    _library: str
    is_smooth: Callable[[], bool]

    def product(self, v: Vector) -> Vector:
        size = np.abs(v).max() or 1.0  # v is scaled, or it might overflow or vanish in single precision.
        with _as_untraceable(self._library):
            return size * self._products(v[None] / size)[0].astype(float)

    def matrix(self) -> DenseMatrix:
        n = self.gradient.size
        require_dense_fits(n)
        with _as_untraceable(self._library):
            matrix = in_batches(self._products, n, self.structure.batch)
        return (matrix + matrix.T) / 2


class LibraryJacobianEngine(_CheckedEngine):
    """The engine of a vector of residuals."""

    def __init__(self, function: UserFunction) -> None:
        super().__init__(function)
        self._of_sums = LibraryEngine(function, self._undo)
        """Second derivatives have their own engine, since they may need another way of tracing."""

    def at(self, x: Vector, r: Vector) -> LibraryLinearization:
        if r.size * x.size > DENSE_LIMIT**2:
            raise MemoryError(
                f"{self.source} would give a dense {r.size} × {x.size} Jacobian. Pass a jac that returns a "
                "sparse array, or give the sum of squares to minimize, which needs only products."
            )
        self._undo.know(x, r)
        traced = self._checked(lambda: self._backend.linearize(x, r.size), x, r)
        return LibraryLinearization(x, r, traced.derivative, self._of_sums)


@dataclass(frozen=True)
class LibraryLinearization:
    _x: Vector
    _r: Vector
    _jacobian: DenseMatrix
    _of_sums: LibraryEngine

    def jacobian(self) -> DenseMatrix:
        return self._jacobian.astype(float)

    def curvature(self, w: Vector) -> LibraryExpansion:
        return self._of_sums.of_weighted_sum(self._x, w, float(w @ self._r))


@contextmanager
def _as_untraceable(library: str) -> Iterator[None]:
    """Turn the library's errors into `Untraceable`, with the first line of the message as the reason."""
    try:
        yield
    except (Untraceable, ChangedData, MemoryError):
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0][:150].rstrip(". ")
        raise Untraceable(f"under {library} it raised {type(error).__name__}: {first_line}") from error
