"""Finds a parameter that has run off, where the run that ended there could not see it.

A run knows a plateau by the way that it came. One that begins far out, at a start from the search, or gets
there in one step, has no such history, and f is as level there as at a minimizer. Nor do SciPy's methods look
for plateaus.
"""

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._core.box import Box, Mask
from trustopt._core.state import Code, Status
from trustopt._fitting.variable_projection import VariableProjection
from trustopt._solve.outcome import Outcome

LOOSE = 10.0
"""A parameter may have run off only if its standard error is this many times its size."""
ROUNDING = 1e3 * EPS
"""The error in the values of a model, as a share of the data."""
UNSETTLED = 0.3
"""On the way to infinity a Gauss–Newton step at least doubles a parameter. At a minimizer it is next to 0."""
CANCELLING = 1e3
"""A term that is this many times the data is all but cancelled by another."""
ONWARD = (1.02, 1.25, 2.0, 8.0)
"""The factors by which a parameter is taken farther out, until it or another has grown by `GROWTH`."""
GROWTH = 4.0
STEPS_BACK = 8
"""The way back is taken in steps, since the model may underflow at the start itself."""
FAR = 100.0
"""A run of ours that has taken no parameter this many times beyond its start needs no second look."""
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


class RunawayCheck:
    """The point at which a fit of the weighted data `y` has ended."""

    def __init__(self, outcome: Outcome, y: Vector) -> None:
        self._outcome, self._p, self._y = outcome, outcome.fields["x"], y
        self._errors = np.where(outcome.covariance.on_bound, 0.0, outcome.covariance.errors())
        self._is_loose = ~(self._errors <= LOOSE * np.abs(self._p))
        if isinstance(J := outcome.fields["jac"], np.ndarray):
            # Data with no noise give small errors even to a parameter whose effect is lost in rounding.
            effects = np.abs(self._p) * np.linalg.norm(J, axis=0)
            self._is_loose |= (effects < ROUNDING * np.linalg.norm(y)) & outcome.covariance.inverse.free

    def is_well_determined(self) -> bool:
        """Then nothing has run off. This costs no call of the model, and clears most fits."""
        return not self._is_loose.any()

    @np.errstate(all="ignore")
    def runaway_coefficient(self, linear: Mask, came_from_the_search: bool) -> int | None:
        """A linear parameter that grows to make up for the others, as a does in a·sin(kx) when k → 0.

        The data would fix it if the nonlinear parameters were held, but they do not, and it has not settled.
        """
        J, covariance = self._outcome.fields["jac"], self._outcome.covariance
        free = covariance.inverse.free
        linear = linear & free
        if not (isinstance(J, np.ndarray) and (linear & self._is_loose).any()):
            return None
        lengths = np.linalg.norm(J, axis=0)
        inverse = np.linalg.pinv(J[:, linear] / np.where(lengths > 0, lengths, 1.0)[linear], rcond=EPS)
        errors_if_held = np.full(linear.size, np.inf)
        errors_if_held[linear] = (
            np.sqrt(covariance.variance) * np.linalg.norm(inverse, axis=1) / lengths[linear]
        )
        suspects = self._is_loose & (errors_if_held < np.abs(self._p))
        if np.isfinite(self._errors).all():
            steps = np.zeros(free.size)
            steps[free] = covariance.matrix()[np.ix_(free, free)] @ self._outcome.fields["grad"][free]
            suspects &= np.abs(steps) > UNSETTLED * covariance.variance * np.abs(self._p)
        else:
            # There is no step to go by. From the user's start, such terms may be those of a redundant model.
            cancels = np.abs(self._p) * lengths > CANCELLING * np.linalg.norm(self._y)
            suspects &= cancels & came_from_the_search
        return int(suspects.argmax()) if suspects.any() else None

    @np.errstate(all="ignore")
    def runaway_by_probes(self, separable: VariableProjection, box: Box, p0: Vector) -> int | None:
        """A parameter that grows without bound as a nonlinear one moves on, away from its start p0.

        The linear ones are solved for at each probe. If the fit stays as good onward and gets worse on the
        way back, the curve is only approaching a limit. If it is as good both ways, a parameter is redundant.
        """
        p, rounding = self._p, float(ROUNDING**2 * (self._y @ self._y))

        def probe(index: int, factor: float) -> tuple[Vector, float]:
            moved = np.where(np.arange(p.size) == index, factor * p, p)
            if not box.contains(moved):
                return p, np.nan
            moved, r = separable.projected(moved)
            return moved, float(r @ r)

        def grows_onward(index: int, power: int, here: Vector, least: float) -> int | None:
            for factor in ONWARD:
                farther, squares = probe(index, factor**power)
                if not squares <= least * (1 + LEVEL) + rounding:
                    return None
                growth = np.nan_to_num(np.abs(farther) / np.maximum(np.abs(here), np.abs(p0)))
                if growth.max() > GROWTH:
                    return int(growth.argmax())
            return None

        def is_worse_back(index: int, here: Vector, least: float) -> bool:
            for factor in np.geomspace(1, max(abs(p0[index] / p[index]), EPS), STEPS_BACK + 1)[1:]:
                nearer, squares = probe(index, factor)
                if not squares <= least * (1 + WORSE) + rounding:
                    has_underflowed = ((nearer == 0) & (here != 0) & (box.sides(nearer) == 0)).any()
                    return bool(np.isfinite(squares) and not has_underflowed)
            return False

        for index in map(int, np.flatnonzero(separable.nonlinear & self._is_loose & (p != 0))):
            here, least = probe(index, 1.0)
            grown = grows_onward(index, 1 if abs(p[index]) > abs(p0[index]) else -1, here, least)
            if grown is not None and is_worse_back(index, here, least):
                return grown
        return None
