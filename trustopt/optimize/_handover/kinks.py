"""Decides whether a success of SciPy's stands, when our own run has gone on from it and stalled.

That happens on a kink, as of an absolute value. No derivative can show a minimizer there, so Nelder and
Mead's simplex looks for a lower f. SciPy's methods often end well short of one, and then it finds it.
"""

import numpy as np
from scipy.optimize import minimize

from trustopt._core import SMALL, Vector
from trustopt._core.state import Halt
from trustopt._objectives.objective import Objective

NEAR_ENOUGH = 1e-4
"""SciPy's success stands if f can be lowered by at most this fraction, both of itself and of its decrease."""
FIRST_SIMPLEX, LAST_SIMPLEX = 0.05, 1e-6
"""Its sizes at the start and at the end, relative to the variables'."""
CALLS_FOR_EACH = 150
"""The limit on the search's calls, for each variable."""


@np.errstate(all="ignore")
def scipy_was_near_enough(objective: Objective, first_f: float, scipys_f: float, x: Vector, f: float) -> bool:
    """Whether neither our run, which ended with f at x, nor the simplex gets much below `scipys_f`."""
    enough = scipys_f - NEAR_ENOUGH * min(abs(scipys_f), first_f - scipys_f)
    if not (f >= enough and x.size <= SMALL):
        return False
    box, sizes = objective.domain, objective.sizes.at(x)

    def value(move: Vector) -> float:
        return np.nan_to_num(objective.try_at(box.project(x + move * sizes)).f, nan=np.inf)

    inwards = np.where(box.upper - x < x - box.lower, -FIRST_SIMPLEX, FIRST_SIMPLEX)
    options = {
        "initial_simplex": np.vstack([np.zeros(x.size), np.diag(inwards)]),
        "xatol": LAST_SIMPLEX,
        "fatol": np.inf,
        "maxfev": CALLS_FOR_EACH * x.size,
    }
    try:
        return bool(minimize(value, np.zeros(x.size), method="Nelder-Mead", options=options).fun >= enough)
    except Halt:
        return False
