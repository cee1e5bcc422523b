"""The first derivatives that the user has given or asked for by name: `jac`, and complex steps."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from trustopt._core import DenseMatrix, Vector
from trustopt._objectives.function import UserCallable
from trustopt._objectives.jacobians import Jacobian
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.returns import as_real
from trustopt._objectives.sizes import Sizes
from trustopt._objectives.sources.source import D, Source, SourcePoint, V

IMAGINARY_STEP = 1e-20
"""As a fraction of the variable's size. A complex step subtracts nothing, so it loses no digits by being
short, and at this length its truncation error is far below rounding."""


class FromUser(Source[V, D]):
    """The user's own derivatives. `read` gets them for a point, and checks their shape."""

    name = "user"

    def __init__(self, read: Callable[..., Jacobian]) -> None:
        self._read = read

    def jacobian(self, point: SourcePoint[V, D]) -> Jacobian:
        return self._read(point)


class ComplexStep(Source[V, D]):
    """jac="cs": the derivative along each variable is Im f(x + ih)/h.

    That is exact to rounding, for a function that is analytic and takes a complex x.
    """

    name = "complex step"

    def __init__(self, fun: UserCallable, sizes: Sizes, ledger: Ledger) -> None:
        self._fun, self._sizes, self._ledger = fun, sizes, ledger

    def jacobian(self, point: SourcePoint[V, D]) -> DenseMatrix:
        columns = []
        for variable, step in enumerate(IMAGINARY_STEP * self._sizes.typical):
            moved = point.x.astype(complex)
            moved[variable] += 1j * step
            self._ledger.count_values()
            columns.append(_imaginary_part(self._fun(moved), "fun") / step)
        return np.array(columns).T


def complex_step_product(jac: UserCallable, sizes: Sizes) -> Callable[[Vector, Vector], Vector]:
    """A `hessp` for hess="cs": the product with v is Im g(x + itv)/t."""

    def hessp(x: Vector, v: Vector) -> Vector:
        t = IMAGINARY_STEP / (np.abs(v / sizes.typical).max() or 1.0)
        return _imaginary_part(jac(x + 1j * t * v), "jac") / t

    return hessp


def _imaginary_part(value: ArrayLike, name: str) -> Vector:
    if not np.iscomplexobj(value):
        raise ValueError(f'"cs" needs a {name} that returns complex values for a complex x. Use "3-point".')
    return as_real(np.imag(value), name).ravel()
