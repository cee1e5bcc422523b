"""What the tolerances of solvers within the user's function do to f, as the tracer has estimated them."""

from typing import NamedTuple, Self

import numpy as np

from trustopt._core import DenseMatrix, Vector

SAFETY = 2.0
"""The ratio compares f at two points, and each has an error."""


class SolverErrors(NamedTuple):
    """Both are in units of f. The samples have three rows: changes in the function's value if the solvers had
    no error, if they had twice their error, and if they had errors of the same sizes with random signs."""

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


NO_SOLVER_ERRORS = SolverErrors()
