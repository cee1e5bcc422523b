"""Where the gradient of a scalar objective comes from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from trustopt._core import EPS, Vector, is_finite
from trustopt._core.state import Point
from trustopt._objectives.automatic import Automatic
from trustopt._objectives.differences.first import Curvatures
from trustopt._objectives.engine import Engine, Expansion
from trustopt._objectives.function import Function, precision_of
from trustopt._objectives.returns import as_real, as_vector
from trustopt._objectives.sizes import Sizes

IMAGINARY_STEP = 1e-20
"""As a share of the size. A complex step subtracts nothing, so it may be too short for truncation to show."""


class ScalarPoint(Point):
    """A point of a scalar objective, with what one derivative leaves there for the next."""

    paired: Vector | None = None
    """The gradient that came with f, under jac=True."""
    expansion: Expansion | None = None
    """The engine's derivatives, once they have given the gradient."""
    curvatures: Curvatures | None = None
    """Or the central differences that gave it."""


class GradientSource(Protocol):
    @property
    def name(self) -> str: ...

    def at(self, point: ScalarPoint) -> Vector:
        """The gradient at a point where f is finite."""

    def improve(self, point: ScalarPoint, disagrees: bool) -> bool:
        """See `Objective.improve`."""


class _Final:
    def improve(self, point: ScalarPoint, disagrees: bool) -> bool:
        return False


@dataclass
class UserGradient(_Final):
    """jac is a function. The one source that needs no value of f."""

    jac: Callable[[Any], Any]
    precision: float = EPS
    name = "user"

    def at(self, point: ScalarPoint) -> Vector:
        value = self.jac(point.x.copy())
        self.precision = precision_of(value)
        return as_vector(value, point.x.size, "jac")


class PairedGradient(_Final):
    """jac=True: the gradient came with f."""

    name = "user"

    def at(self, point: ScalarPoint) -> Vector:
        assert point.paired is not None
        return point.paired


@dataclass
class ComplexStep(_Final):
    """jac="cs": exact to rounding, for a function that is analytic and takes a complex x."""

    function: Function
    sizes: Sizes
    name = "complex step"

    def at(self, point: ScalarPoint) -> Vector:
        return complex_step(self.function, point.x, self.sizes).ravel()


def complex_step(function: Function, x: Vector, sizes: Sizes) -> Vector:
    """The derivative along each variable, as rows: Im f(x + ih)/h."""
    rows = []
    for i, h in enumerate(IMAGINARY_STEP * sizes.typical):
        moved = x.astype(complex)
        moved[i] += 1j * h
        function.ledger.count_values()
        rows.append(imaginary_part(function.fun(moved), "fun") / h)
    return np.array(rows)


def imaginary_part(value: Any, name: str) -> Vector:
    if not np.iscomplexobj(value):
        raise ValueError(f'"cs" needs a {name} that returns complex values for a complex x. Use "3-point".')
    return as_real(np.imag(value), name).ravel()


@dataclass
class AutomaticGradient:
    """No jac. Leaves autograd's expansion on the point, for the Hessian."""

    automatic: Automatic[Engine]

    @property
    def name(self) -> str:
        return self.automatic.name

    def at(self, point: ScalarPoint) -> Vector:
        differences = self.automatic.differences
        point.expansion = expansion = point.expansion or self.automatic.expand(point.x, point.f)
        if expansion is None:
            rows, point.curvatures = differences.derivatives(point.x, point.f)
            return rows[:, 0]
        g = expansion.gradient
        if not is_finite(g) and not self.automatic.is_singular_bound(point.x, ~np.isfinite(g)):
            self.automatic.note_patch()
            broken = np.flatnonzero(~np.isfinite(g))
            g = g.copy()
            g[broken] = differences.derivatives(point.x, point.f, broken)[0][:, 0]
            point.expansion = None
        return g

    def improve(self, point: ScalarPoint, disagrees: bool) -> bool:
        engine = self.automatic.engine
        if engine and point.expansion is not None and not engine.confirm(point.x, point.g):
            return True
        return self.automatic.improve(point.x, point.f, disagrees)
