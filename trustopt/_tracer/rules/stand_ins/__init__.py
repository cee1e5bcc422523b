"""Stand-ins: the functions of Python, NumPy and SciPy, written in terms of simpler ones that can be recorded.

Importing a module adds its stand-ins to the tables in registry.py.
"""

from . import (
    distributions,
    draws,
    factorizations,
    fourier,
    geometry,
    interpolation,
    linear_algebra,
    numerics,
    python,
    selection,
    signals,
    special,
    threads,
)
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
    "draws",
    "factorizations",
    "fourier",
    "geometry",
    "interpolation",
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
