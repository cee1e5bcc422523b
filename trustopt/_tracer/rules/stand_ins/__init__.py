"""What the functions of Python, NumPy and SciPy mean for traced values, in terms of simpler calls."""

from . import distributions, geometry, linear_algebra, numerics, python, selection, signals, special, threads
from .arrays import as_array
from .assignment import call_with_out, ufunc_method
from .complex_numbers import COMPLEX
from .registry import (
    KEEP_SEQUENCES,
    NUMPY_EQUIVALENTS,
    REPLACEMENTS,
    STAND_INS,
    ZERO_DERIVATIVE,
    by_autograd,
    call_or_decline,
    stepping_into,
)

__all__ = [
    "COMPLEX",
    "KEEP_SEQUENCES",
    "NUMPY_EQUIVALENTS",
    "REPLACEMENTS",
    "STAND_INS",
    "ZERO_DERIVATIVE",
    "as_array",
    "by_autograd",
    "call_or_decline",
    "call_with_out",
    "distributions",
    "geometry",
    "linear_algebra",
    "numerics",
    "python",
    "selection",
    "signals",
    "special",
    "stepping_into",
    "threads",
    "ufunc_method",
]
