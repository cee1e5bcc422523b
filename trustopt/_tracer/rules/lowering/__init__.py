"""Rules that translate ("lower") a call of a common function into the graph's own operations.

Importing a module adds its rules to `RULES`.
"""

from . import algebra, arithmetic, moves, reductions
from .algebra import log_determinant, sparse_dot
from .arithmetic import elementwise
from .moves import concatenated, stacked, take_at
from .registry import RULES

__all__ = [
    "RULES",
    "algebra",
    "arithmetic",
    "concatenated",
    "elementwise",
    "log_determinant",
    "moves",
    "reductions",
    "sparse_dot",
    "stacked",
    "take_at",
]
