"""`scipy.optimize`, name for name. Change the import, and nothing else.

The functions below are ours, with SciPy's signatures, status codes and result types. Every other name is
SciPy's own object. docs/scipy.md lists the differences.
"""

import importlib.util
from typing import Any

import scipy.optimize as _scipy
from scipy.optimize import *  # noqa: F403

from trustopt.optimize._curve_fit import curve_fit
from trustopt.optimize._entries import least_squares, minimize
from trustopt.optimize._fmin import fmin_bfgs, fmin_cg, fmin_l_bfgs_b, fmin_ncg, fmin_slsqp, fmin_tnc
from trustopt.optimize._leastsq import leastsq

__all__ = [
    "curve_fit",
    "fmin_bfgs",
    "fmin_cg",
    "fmin_l_bfgs_b",
    "fmin_ncg",
    "fmin_slsqp",
    "fmin_tnc",
    "least_squares",
    "leastsq",
    "minimize",
]
__all__ += [name for name in _scipy.__all__ if name not in __all__]


def __getattr__(name: str) -> Any:
    """What SciPy has and does not export, such as the module `elementwise`."""
    if not name.startswith("__"):
        if hasattr(_scipy, name):
            return getattr(_scipy, name)
        if importlib.util.find_spec(f"scipy.optimize.{name}"):
            return importlib.import_module(f"scipy.optimize.{name}")
    raise AttributeError(f"module 'trustopt.optimize' has no attribute {name!r}")
