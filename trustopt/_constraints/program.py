"""The contract between a constrained problem and the method that solves it.

    minimize f(x)   subject to   cᵢ(x) = 0 for the first rows,   cᵢ(x) ≥ 0 for the others,   x in a box.

The Lagrangian is f − yᵀc, so the multipliers y of the inequalities are never negative.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from trustopt._core import EPS, Indices, Matrix, Vector, is_finite
from trustopt._core.box import Box, Mask

ULPS = 4
ROUNDING = ULPS * EPS
"""The error of a computed sum, relative to the sum of the sizes of its terms."""
FEASIBILITY = 1e-8
"""A row holds if changing the variables by this share of themselves would make up for its violation."""
OFFSET_DISCOUNT = 8 * ULPS
"""An offset is rounded once, by at most half a float's spacing, so it needs none of the margins of a sum."""


class Offsets(NamedTuple):
    """For a variable like a date, a value near x and the scale on which it varies. Else 0 and 0."""

    origin: Vector
    lengths: Vector

    @classmethod
    def none(cls, n: int) -> "Offsets":
        return cls(np.zeros(n), np.zeros(n))

    def extended(self, n: int) -> "Offsets":
        """For n variables, of which these are the first."""
        return Offsets(*(np.append(part, np.zeros(n - part.size)) for part in self))

    def magnitudes(self, x: Vector) -> Vector:
        """|x| without the offsets."""
        return np.maximum(np.abs(x - self.origin), self.lengths)

    def rounded(self, x: Vector, variables: Indices | slice = slice(None)) -> Vector:
        """What rounding errors are in proportion to: |x|, in which an offset counts for less."""
        origin = self.origin[variables]
        return np.abs(x - origin) + np.abs(origin) / OFFSET_DISCOUNT


class Sample:
    """f and c at one x, with their first derivatives on demand. Outside a function's domain f is NaN."""

    def __init__(self, program: "Program", x: Vector, f: float, c: Vector) -> None:
        self.program, self.x, self.c = program, x, c
        self.f = f if is_finite(c) else np.nan

    @property
    def of_user(self) -> "Sample":
        """The sample of the user's own problem that this one stands for."""
        return self

    @property
    def magnitudes(self) -> Vector:
        """|x| without the offsets. Steps and tolerances are in proportion to it."""
        return self.program.offsets.magnitudes(self.x)

    @cached_property
    def _derivatives(self) -> tuple[Vector, Matrix]:
        return self.program.derivatives(self)

    @property
    def g(self) -> Vector:
        """The gradient of f."""
        return self._derivatives[0]

    @property
    def A(self) -> Matrix:
        """The Jacobian of c."""
        return self._derivatives[1]

    @cached_property
    def abs_A(self) -> Matrix:
        return abs(self.A)

    @cached_property
    def violations(self) -> Vector:
        """By how much each row misses its condition: 0 or more."""
        violations, equalities = np.maximum(-self.c, 0.0), self.program.equalities
        violations[:equalities] = np.abs(self.c[:equalities])
        return violations

    @cached_property
    def f_noise(self) -> float:
        """The error in f. The terms that it is summed from are judged by its gradient."""
        terms = abs(self.f) + float(np.abs(self.g) @ self.program.offsets.rounded(self.x))
        return float(max(ULPS * self.program.precision[0] * terms, self.program.noise[0]))

    @cached_property
    def c_noise(self) -> Vector:
        """The error in each row, in the same way."""
        terms = np.abs(self.c) + self.abs_A @ self.program.offsets.rounded(self.x)
        return np.maximum(ULPS * self.program.precision[1:] * terms, self.program.noise[1:])

    @property
    def has_derivatives(self) -> bool:
        """Whether they have been computed."""
        return "_derivatives" in vars(self)

    def is_regular(self) -> bool:
        """Whether the values and the first derivatives are all finite."""
        return bool(np.isfinite(self.f)) and is_finite(self.g) and is_finite(self.A)

    def forget_derivatives(self) -> None:
        """The program has found a better source for them."""
        for name in ("_derivatives", "abs_A", "f_noise", "c_noise"):
            vars(self).pop(name, None)


class Program(Protocol):
    """A problem in the form above, for one run."""

    box: Box
    """No function is called outside it."""
    equalities: int
    """The number of the rows that are equations."""
    always_feasible: Mask
    """The rows without which f may not be called. Where one is violated, f is NaN."""
    precision: Vector
    """The machine precision in which f and each row are computed."""
    offsets: Offsets
    """There are none until the method has found some."""

    @property
    def noise(self) -> Vector:
        """The errors that were measured in f and in each row. They are 0 until a run has had trouble."""

    @property
    def has_estimates(self) -> bool:
        """Whether a part of the last Hessian was a guess, which will do for steps but not for a verdict."""

    @property
    def has_kink(self) -> bool:
        """Whether the last Hessian was measured across a kink, so that it holds only over a tiny distance."""

    def at(self, x: Vector) -> Sample:
        """The values at an x within the box."""

    def derivatives(self, sample: Sample) -> tuple[Vector, Matrix]:
        """g and A. Parts read them from the sample, which keeps them."""

    def hessian(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Matrix:
        """The Hessian of f_weight·f − yᵀc, or an estimate of it."""

    def set_sizes(self, sizes: Vector) -> None:
        """Tell the program the variables' typical sizes, by which it chooses the steps of its differences."""

    def gradient_error(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Vector | float:
        """The error that differences leave in each entry of the gradient of f_weight·f − yᵀc."""

    def improve(self, sample: Sample, y: Vector, held: Mask, has_trouble: bool) -> bool:
        """Make sure of the derivatives at a point where the run may end, and say if any has changed.

        Estimated second derivatives give way to measured ones, except along the variables that are `held`.
        If the run `has_trouble`, the functions are also searched for noise.
        """


class SmoothForm(Program, Protocol):
    """A relaxation of a program with kinks. Its variables and its rows begin with those of the original."""

    def start(self, x: Vector, sizes: Vector) -> tuple[Sample, Vector]:
        """The sample that goes with the original's x, and the sizes of all the variables."""

    def is_on_a_kink(self, sample: Sample, active: Mask) -> bool:
        """Whether the original has a kink at a solution with these active rows."""
