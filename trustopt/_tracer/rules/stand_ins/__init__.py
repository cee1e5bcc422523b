"""What the functions of Python, NumPy and SciPy mean for traced values, in terms of simpler calls."""

from . import distributions, geometry, linear_algebra, numerics, python, selection, signals, special
from .arrays import as_array
from .assignment import into, ufunc_method
from .complex_numbers import COMPLEX
from .registry import FLAT, MEANINGS, STAND_INS, TAKE_OVER, TAKE_SEQUENCES, attempt, by_autograd, recorded

__all__ = [
    "COMPLEX",
    "FLAT",
    "MEANINGS",
    "STAND_INS",
    "TAKE_OVER",
    "TAKE_SEQUENCES",
    "as_array",
    "attempt",
    "by_autograd",
    "distributions",
    "geometry",
    "into",
    "linear_algebra",
    "numerics",
    "python",
    "recorded",
    "selection",
    "signals",
    "special",
    "ufunc_method",
]
