"""What the tolerances of solvers within the user's function do to f, as the tracer has estimated them."""

from typing import NamedTuple, Self

import numpy as np

from trustopt._core import DenseMatrix, Vector

SAFETY = 2.0
"""The ratio compares f at two points, and each has an error."""
MARGIN, MOST_JACOBIAN_ERROR = 10.0, 1e-5
"""A Jacobian is taken to have this many times the error of the values, up to the limit. It has its own error
control, so a loose solver does not make it as rough as the values."""


class SolverErrors(NamedTuple):
    """The noise and the bias that the solvers leave in f.

    They are estimated from three rows of samples: the changes in the function's value if the solvers had no
    error, if they had twice their error, and if they had errors of the same sizes with random signs.
    """

    noise: float = 0.0
    """A smaller change in f may be due to the solvers alone."""
    bias: float = 0.0
    """About the most by which the exact f at this function's minimizer exceeds its own minimum."""

    @classmethod
    def of_scalar(cls, samples: DenseMatrix) -> Self:
        return cls(SAFETY * float(np.abs(samples).max()), abs(float(samples[:2].sum())) / 2)

    @classmethod
    def of_residuals(cls, samples: DenseMatrix, influence: Vector) -> Self:
        """An error e in the residuals changes f by rᵀe + ½‖e‖²."""
        bias = float(samples[0] @ samples[0]) / 2
        linear = max(np.abs(samples @ influence).max(), np.linalg.norm(samples[0] * influence))
        return cls(SAFETY * (float(linear) + bias), bias)

    def of_jacobian(self, J: DenseMatrix) -> float:
        """The relative error of a Jacobian in typical sizes, which blurs what the data determine.

        If a change of scale leaves the exact solution as it is, J's slope that way is the residuals' error.
        """
        typical_change = float(np.median(np.linalg.norm(J, axis=0)))
        return min(MARGIN * (2 * self.bias) ** 0.5 / (typical_change or np.inf), MOST_JACOBIAN_ERROR)


NO_SOLVER_ERRORS = SolverErrors()
