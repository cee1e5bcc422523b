"""Pictures of fits, comparisons and trust regions. Each function takes `ax=`, and returns its Axes.

They need matplotlib, from the `plot` extra.
"""

from trustopt.plots.fits import fit, profile
from trustopt.plots.histories import convergence, history
from trustopt.plots.plane import path, subproblem
from trustopt.plots.profiles import data_profile, performance_profile

__all__ = [
    "convergence",
    "data_profile",
    "fit",
    "history",
    "path",
    "performance_profile",
    "profile",
    "subproblem",
]
