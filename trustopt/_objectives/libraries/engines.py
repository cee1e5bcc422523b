"""The engines for a function of another library. Its backend differentiates; the checks are here."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from trustopt._core import DENSE_LIMIT, Matrix, Vector, require_dense_fits
from trustopt._objectives.libraries.backend import Backend, Local, Prices, in_batches
from trustopt._objectives.libraries.functions import Library, UserFunction
from trustopt._tracer import Untraceable, attempted


def _backend(function: UserFunction, of_squares: bool) -> Backend:
    if function.library is Library.JAX:
        from trustopt._objectives.libraries.jax_backend import JaxBackend

        return JaxBackend(function.function, of_squares)
    from trustopt._objectives.libraries.torch_backend import TorchBackend

    return TorchBackend(function.function, of_squares)


class _Checked:
    """Takes a derivative only from a trace that gave the same value as the user's plain call."""

    def __init__(self, function: UserFunction, of_squares: bool = False) -> None:
        self._backend = _backend(function, of_squares)
        self._function, self._largest = function, 0.0
        self._has_worked = False

    @property
    def source(self) -> str:
        return self._backend.name

    def release(self) -> None:
        """A backend keeps nothing that later questions could do without."""

    def _checked(self, trace: Callable[[], Local], x: Vector, value: Vector | float) -> Local:
        def attempt() -> Local:
            with _as_untraceable(self._backend.name):
                local = trace()
            if not self._agrees(local, x, value):
                raise Untraceable(f"it returns another value while {self._backend.name} traces it")
            return local

        self._largest = max(self._largest, float(np.abs(value).max()))
        failures: list[Untraceable] = []
        while not failures or self._backend.try_another_way():
            try:
                # Copying the function's data at every point would cost as much as the trace.
                local = attempt() if self._has_worked else attempted(self._function, x, attempt)
                self._has_worked = True
                return local
            except Untraceable as failure:
                self._has_worked = False
                failures.append(failure)
        # A way that ran and was refused says more than one that raised.
        raise next((failure for failure in failures if not failure.__cause__), failures[-1])

    def _agrees(self, local: Local, x: Vector, value: Vector | float) -> bool:
        """To half the digits, since a compiler reorders sums. Near 0, earlier values tell the terms' size."""
        eps = float(np.finfo(local.value.dtype).eps)
        terms = np.abs(value) + np.abs(np.nan_to_num(local.derivative, posinf=0, neginf=0)) @ np.abs(x)
        return bool((np.abs(local.value - value) <= eps**0.5 * terms + eps * (1 + 100 * self._largest)).all())


class LibraryEngine(_Checked):
    """For a scalar function; or with `of_squares`, for ½‖r‖² of a function that returns r."""

    def at(self, x: Vector, f: float) -> "LibraryExpansion":
        local = self._checked(lambda: self._backend.expand(x), x, f)
        assert local.products is not None
        return LibraryExpansion(
            local.derivative.astype(float), self._backend.prices, local.products, self.source
        )

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        """Each gradient was checked as it was made."""
        return True


@dataclass(frozen=True)
class LibraryExpansion:
    gradient: Vector
    structure: Prices
    _products: Callable[[Matrix], Matrix]
    _name: str

    def product(self, v: Vector) -> Vector:
        size = np.abs(v).max() or 1.0  # Single precision has too narrow a range for every v.
        with _as_untraceable(self._name):
            return size * self._products(v[None] / size)[0].astype(float)

    def matrix(self) -> Matrix:
        n, batch = self.gradient.size, self.structure.batch
        require_dense_fits(n)
        with _as_untraceable(self._name):
            matrix = in_batches(self._products, n, batch)
        return (matrix + matrix.T) / 2


class LibraryJacobianEngine(_Checked):
    def at(self, x: Vector, r: Vector) -> "LibraryLinearization":
        if r.size * x.size > DENSE_LIMIT**2:
            raise MemoryError(
                f"{self.source} would give a dense {r.size} × {x.size} Jacobian. Pass a jac that returns a "
                "sparse array, or give the sum of squares to minimize, which needs only products."
            )
        return LibraryLinearization(
            self._checked(lambda: self._backend.linearize(x, r.size), x, r).derivative
        )


@dataclass(frozen=True)
class LibraryLinearization:
    _jacobian: Matrix

    def jacobian(self) -> Matrix:
        return self._jacobian.astype(float)


@contextmanager
def _as_untraceable(library: str) -> Iterator[None]:
    try:
        yield
    except (Untraceable, MemoryError):
        raise
    except Exception as error:
        words = str(error).strip().partition("\n")[0][:150].rstrip(". ")
        raise Untraceable(f"under {library} it raised {type(error).__name__}: {words}") from error
