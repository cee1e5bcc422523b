"""Finds a parameter that has run off, where the run that ended there could not see it.

A run knows a plateau by the way that it came. One that begins far out, at a start from the search, has no
such history, and f is as level there as at a minimizer. Nor do SciPy's methods look for plateaus.
"""

import numpy as np

from trustopt._box import Box
from trustopt._core import EPS, Vector
from trustopt._front.curves.start import Separable
from trustopt._state import Code, Status

LOOSE = 10.0
"""A parameter may have run off only if its standard error is this many times its size."""
ONWARD = (1.25, 2.0, 8.0)
"""The factors by which a parameter is taken farther out."""
LEVEL = 1e-7
"""A change in the sum of squares by this share is rounding, since the linear solve is ill-conditioned."""
WORSE = 1e-4
"""A change by this share shows that the parameter matters."""


def ending(index: int) -> Status:
    return Status(
        Code.PLATEAU,
        f"Stopped on a plateau: x[{index}] runs off to infinity, since the fit improves the farther it goes. "
        "Bound it, or fit the simpler model that the curve approaches.",
    )


def may_have_run_off(p: Vector, p0: Vector, errors: Vector) -> bool:
    """A test that costs no call of the model, and clears most fits."""
    return not (errors <= LOOSE * np.maximum(np.abs(p), np.abs(p0))).all()


@np.errstate(all="ignore")
def runaway(separable: Separable, box: Box, p: Vector, p0: Vector, errors: Vector, y: Vector) -> int | None:
    """A parameter that grows without bound as the fit improves, or None if there is none.

    Each nonlinear parameter that the data hardly determine is moved away from its start, with the linear ones
    solved for. If the fit stays as good while some parameter grows, and is worse on the way back, then the
    curve is only approaching a limit. Were it as good both ways, the parameter would just be redundant.
    """

    def squares_with(index: int, value: float) -> tuple[Vector, float]:
        moved, r = separable.projected(np.where(np.arange(p.size) == index, value, p))
        return moved, float(r @ r)

    rounding = float((1e3 * EPS) ** 2 * (y @ y))
    for index in map(int, np.flatnonzero(separable.nonlinear & ~(errors < np.abs(p)) & (p != 0))):
        here, least = squares_with(index, p[index])
        power = 1 if abs(p[index]) > abs(p0[index]) else -1
        for factor in ONWARD:
            value = p[index] * factor**power
            farthest, squares = squares_with(index, value) if _allows(box, index, value) else (here, np.nan)
            if not squares <= least * (1 + LEVEL) + rounding:
                break
        else:
            growth = np.abs(farthest) / np.maximum(np.abs(here), np.abs(p0))
            is_worse_back = squares_with(index, p0[index])[1] > least * (1 + WORSE) + rounding
            if np.nanmax(growth) > ONWARD[-1] / 2 and is_worse_back:
                return index if power == 1 else int(np.nanargmax(growth))
    return None


def _allows(box: Box, index: int, value: float) -> bool:
    return bool(box.lower[index] <= value <= box.upper[index])
