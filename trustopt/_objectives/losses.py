"""Robust losses, which let a large residual count for less than its square.

As in SciPy, the cost is ½c²Σρ(rᵢ²/c²), where c is `f_scale`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from trustopt._core import Vector
from trustopt._core.names import unknown_name

Rho: TypeAlias = Callable[[Vector], ArrayLike]
"""Gives ρ(z), ρ′(z) and ρ″(z) as three rows."""


def _huber(z: Vector) -> ArrayLike:
    """ρ(z) = z up to 1, and 2√z − 1 beyond."""
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / root**3, 0.0)


def _soft_l1(z: Vector) -> ArrayLike:
    """ρ(z) = 2(√(1 + z) − 1)."""
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3  # 2(root − 1) would cancel for a small z.


def _cauchy(z: Vector) -> ArrayLike:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Vector) -> ArrayLike:
    return np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2


LOSSES: dict[str, Rho] = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy, "arctan": _arctan}


class Weights(NamedTuple):
    """A robust cost, and its derivatives with respect to each residual."""

    cost: float
    slope: Vector
    """The first derivative divided by the residual: the weight of iteratively reweighted least squares."""
    curvature: Vector
    """The second derivative. It is 0 or negative for an outlier."""


@dataclass(frozen=True)
class Loss:
    """A function ρ with its scale c. Calling it on the residuals gives the cost and its derivatives."""

    rho: Rho
    scale: float

    def __call__(self, r: Vector) -> Weights:
        z = (r / self.scale) ** 2
        rows = np.asarray(self.rho(z), float)
        if rows.shape != (3, r.size):
            raise ValueError(
                f"loss must return shape (3, {r.size}), its value and two derivatives, not {rows.shape}."
            )
        # A bounded ρ would hide an infinite residual, which marks a point outside the domain.
        cost = self.scale**2 * float(rows[0].sum()) / 2 if z.max() < math.inf else math.nan
        return Weights(cost, rows[1], rows[1] + 2 * z * rows[2])


def read_loss(loss: str | Rho, f_scale: float) -> Loss | None:
    """The loss that SciPy's two arguments describe, or None for the plain sum of squares."""
    if not callable(loss) and loss not in ("linear", *LOSSES):
        raise unknown_name("loss", loss, ("linear", *LOSSES))
    if loss == "linear":
        return None
    if not (isinstance(np.asarray(f_scale)[()], Real) and 0 < f_scale < math.inf):
        raise ValueError(f"f_scale must be a positive number, the size of a usual residual, not {f_scale!r}.")
    return Loss(loss if callable(loss) else LOSSES[loss], float(f_scale))
