"""Finds a parameter that has run off to infinity, in the cases that the solver's own tests miss.

The solver recognizes a plateau from the path that led to it. A run that starts far out, or gets there in one
step, has no such path, and f is as level there as at a minimizer. SciPy's methods do not look for plateaus.
"""

import numpy as np

from trustopt._core import EPS, Vector
from trustopt._core.box import Box, Mask
from trustopt._core.state import Code, Status
from trustopt._fitting.variable_projection import VariableProjection
from trustopt._solve.outcome import Outcome

LOOSE_ERROR = 10.0
"""A parameter may have run off only if its standard error is this many times its size."""
ROUNDING = 1e3 * EPS
"""The error in the values of a model, as a fraction of the data."""
UNSETTLED_STEP = 0.3
"""A parameter has not settled if a Gauss–Newton step would change it by this fraction. On the way to
infinity the step at least doubles it, and at a minimizer the step is next to 0."""
CANCELLING_TERM = 1e3
"""A term that is this many times the data is nearly cancelled by another."""
OUTWARD_FACTORS = (1.02, 1.25, 2.0, 8.0)
"""The factors by which a parameter is taken farther out, one after another."""
RUNAWAY_GROWTH = 4.0
"""A parameter runs off if those moves make it grow by this factor, while the fit stays as good."""
STEPS_BACK = 8
"""The way back is taken in steps, since the model may underflow at the start itself."""
FAR_FROM_START = 100.0
"""A run of ours that has taken no parameter this many times beyond its start needs no second look."""
SAME_SQUARES = 1e-7
"""A change in the sum of squares by this fraction is rounding, since the linear solve is ill-conditioned."""
WORSE_SQUARES = 1e-4
"""A change by this fraction shows that the parameter matters."""
SLIGHT_EFFECT = 1e-6
"""A parameter may be lost in rounding if doubling it, with the others fitted anew, changes the curve by less
than this fraction."""
WIDE_ERROR = 0.3
"""Or if its error is this fraction of its size, since the rounding may be as large as the data's scatter."""
SLIGHT_MOVE = 3e-3
"""Over this fraction of a parameter the best curve changes in a straight line, but is rounded anew."""
LOST_IN_ROUNDING = 30.0
"""A parameter that changes the curve by less than this many times its rounding is not fixed by the data."""
LEAST_EXPONENT, SAME_EXPONENT = 0.4, 0.1
"""A coefficient runs off if it grows at least like a square root, and by the same power law near and far."""
FAR_BACK = 100.0
"""The factor by which a parameter is taken back, to see whether the rounding shrinks."""


def ending(index: int) -> Status:
    """The status of a fit in which this parameter has run off."""
    return Status(
        Code.PLATEAU,
        f"Stopped on a plateau: x[{index}] runs off to infinity, since the fit improves the farther it goes. "
        "Bound it, or fit the simpler model that the curve approaches.",
    )


class RunawayCheck:
    """Examines the point at which a fit of the weighted data `y` has ended."""

    def __init__(self, outcome: Outcome, y: Vector) -> None:
        self._outcome, self._p, self._y = outcome, outcome.x, y
        self._errors = np.where(outcome.covariance.on_bound, 0.0, outcome.covariance.errors())
        self._is_loose = ~(self._errors <= LOOSE_ERROR * np.abs(self._p))
        if isinstance(J := outcome.jacobian, np.ndarray):
            # Data with no noise give small errors even to a parameter whose effect is lost in rounding.
            effects = np.abs(self._p) * np.linalg.norm(J, axis=0)
            self._is_loose |= (effects < ROUNDING * np.linalg.norm(y)) & outcome.covariance.inverse.free

    def is_well_determined(self) -> bool:
        """Whether all errors are small, so that nothing has run off. This costs no call of the model."""
        return not self._is_loose.any()

    @np.errstate(all="ignore")
    def runaway_coefficient(self, linear: Mask, came_from_the_search: bool) -> int | None:
        """Find a linear parameter that grows to make up for the others, as a does in a·sin(kx) when k → 0.

        The data would fix it if the nonlinear parameters were held, but they do not, and it has not settled.
        """
        J, covariance = self._outcome.jacobian, self._outcome.covariance
        free = covariance.inverse.free
        linear = linear & free
        if not (isinstance(J, np.ndarray) and (linear & self._is_loose).any()):
            return None
        lengths = np.linalg.norm(J, axis=0)
        inverse = np.linalg.pinv(J[:, linear] / np.where(lengths > 0, lengths, 1.0)[linear], rcond=EPS)
        scatter = np.sqrt(covariance.variance)
        errors_if_held = np.full(linear.size, np.inf)
        errors_if_held[linear] = scatter * np.linalg.norm(inverse, axis=1) / lengths[linear]
        suspects = self._is_loose & (errors_if_held < np.abs(self._p))
        if np.isfinite(self._errors).all():
            steps = np.zeros(free.size)
            steps[free] = covariance.matrix()[np.ix_(free, free)] @ self._outcome.fields["grad"][free]
            suspects &= np.abs(steps) > UNSETTLED_STEP * covariance.variance * np.abs(self._p)
        else:
            # There is no step to go by. From the user's start, such terms may be those of a redundant model.
            cancels = np.abs(self._p) * lengths > CANCELLING_TERM * np.linalg.norm(self._y)
            suspects &= cancels & came_from_the_search
        return int(suspects.argmax()) if suspects.any() else None

    @np.errstate(all="ignore")
    def may_be_lost_in_rounding(self, p0: Vector) -> bool:
        """Whether a parameter has grown far, and hardly affects the fit. This costs no call of the model."""
        effects = np.abs(self._p) * np.sqrt(self._outcome.covariance.variance) / self._errors
        is_slight = ~(effects > SLIGHT_EFFECT * np.linalg.norm(self._y))
        is_slight |= self._errors > WIDE_ERROR * np.abs(self._p)
        return bool((is_slight & (np.abs(self._p) > FAR_FROM_START * np.abs(p0))).any())

    @np.errstate(all="ignore")
    def runaway_into_rounding(self, projection: VariableProjection, box: Box, p0: Vector) -> int | None:
        """Find a linear parameter that has grown until the model's own rounding stopped it.

        As k → 0, the rounding error of a·(1 − exp(−kx)) grows with a, and makes minima of its own. There,
        doubling k changes the best curve by little more than that error, which shrinks on the way back.
        """
        p = self._p

        def probe(index: int, factor: float) -> tuple[Vector, Vector]:
            moved = np.where(np.arange(p.size) == index, factor * p, p)
            return projection.projected(moved) if box.contains(moved) else (p, self._y * np.nan)

        def rounding(index: int, factor: float) -> float:
            less, same, more = (probe(index, factor * (1 + k * SLIGHT_MOVE))[1] for k in (-1, 0, 1))
            return float(np.linalg.norm(less - 2 * same + more))

        has_gone_far = np.abs(np.log(np.abs(p / p0))) > np.log(FAR_BACK)
        for index in map(int, np.flatnonzero(projection.nonlinear & has_gone_far & (p != 0))):
            power = -1 if abs(p[index]) > abs(p0[index]) else 1
            if not (error := rounding(index, 1.0)) > ROUNDING * np.linalg.norm(self._y):
                continue
            (here, r), (nearer, r_nearer) = probe(index, 1.0), probe(index, 2.0**power)
            # A narrow peak also changes abruptly with its centre, but its height follows no power law.
            exponent = np.log2(np.abs(here / nearer))
            far_exponent = np.log(np.abs(here / probe(index, FAR_BACK**power)[0])) / np.log(FAR_BACK)
            grows = (
                projection.linear
                & (exponent > LEAST_EXPONENT)
                & (np.abs(far_exponent - exponent) < SAME_EXPONENT)
            )
            is_lost = np.linalg.norm(r_nearer - r) < LOST_IN_ROUNDING * error
            if is_lost and grows.any() and rounding(index, FAR_BACK**power) < error / 10:
                return int(grows.argmax())
        return None

    @np.errstate(all="ignore")
    def runaway_by_probes(self, projection: VariableProjection, box: Box, p0: Vector) -> int | None:
        """Find a parameter that grows without bound as a nonlinear one moves on, away from its start p0.

        The linear ones are solved for at each probe. If the fit stays as good onward and gets worse on the
        way back, the curve is only approaching a limit. If it is as good both ways, a parameter is redundant.
        """
        p, rounding = self._p, float(ROUNDING**2 * (self._y @ self._y))

        def probe(index: int, factor: float) -> tuple[Vector, float]:
            """Multiply one parameter by `factor`. Gives the best fit there, and its sum of squares."""
            moved = np.where(np.arange(p.size) == index, factor * p, p)
            if not box.contains(moved):
                return p, np.nan
            moved, r = projection.projected(moved)
            return moved, float(r @ r)

        def grows_onward(index: int, power: int, here: Vector, least: float) -> int | None:
            """The parameter that grows as this one moves on, if the fit stays as good all the way."""
            for factor in OUTWARD_FACTORS:
                farther, squares = probe(index, factor**power)
                if not squares <= least * (1 + SAME_SQUARES) + rounding:
                    return None
                growth = np.nan_to_num(np.abs(farther) / np.maximum(np.abs(here), np.abs(p0)))
                if growth.max() > RUNAWAY_GROWTH:
                    return int(growth.argmax())
            return None

        def is_worse_back(index: int, here: Vector, least: float) -> bool:
            """Whether the fit gets worse as this parameter goes back toward its start."""
            for factor in np.geomspace(1, max(abs(p0[index] / p[index]), EPS), STEPS_BACK + 1)[1:]:
                nearer, squares = probe(index, factor)
                if not squares <= least * (1 + WORSE_SQUARES) + rounding:
                    has_underflowed = ((nearer == 0) & (here != 0) & (box.sides(nearer) == 0)).any()
                    return bool(np.isfinite(squares) and not has_underflowed)
            return False

        for index in map(int, np.flatnonzero(projection.nonlinear & self._is_loose & (p != 0))):
            here, least = probe(index, 1.0)
            power = 1 if abs(p[index]) > abs(p0[index]) else -1  # It has been growing, or shrinking.
            grown = grows_onward(index, power, here, least)
            if grown is not None and is_worse_back(index, here, least):
                return grown
        return None
