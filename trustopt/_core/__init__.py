"""The types that all parts share. No algorithms live here.

`subproblem.py` has the model and the step, and `state.py` what the loop passes between its parts.
"""

from trustopt._core.arrays import (
    DENSE_LIMIT,
    EPS,
    SMALL,
    TRIFLING_PRODUCT,
    Matrix,
    Vector,
    altered,
    gram,
    identical,
    is_finite,
    largest,
    matvec,
    matvec_work,
    require_dense_fits,
    to_dense,
)
from trustopt._core.hessian import Hessian, Structure, Terms
from trustopt._core.subproblem import (
    EUCLIDEAN,
    Euclidean,
    Exit,
    Factorizations,
    Metric,
    Quadratic,
    Scaled,
    Step,
    StepSolver,
    StepWithin,
    length_in,
)

__all__ = [
    "DENSE_LIMIT",
    "EPS",
    "EUCLIDEAN",
    "SMALL",
    "TRIFLING_PRODUCT",
    "Euclidean",
    "Exit",
    "Factorizations",
    "Hessian",
    "Matrix",
    "Metric",
    "Quadratic",
    "Scaled",
    "Step",
    "StepSolver",
    "StepWithin",
    "Structure",
    "Terms",
    "Vector",
    "altered",
    "gram",
    "identical",
    "is_finite",
    "largest",
    "length_in",
    "matvec",
    "matvec_work",
    "require_dense_fits",
    "to_dense",
]
