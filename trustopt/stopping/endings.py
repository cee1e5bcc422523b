"""The statuses with which the tests for a minimizer end a run."""

import numpy as np

from trustopt._core import EPS
from trustopt._core.state import Code, Point, Status
from trustopt._objectives.objective import Objective
from trustopt.stopping.findings import Plateau

FEW_DOUBLES = 1e4
"""If f changes much over fewer doubles than this, their spacing may be what has stopped a run."""

WRONG_GRADIENT = Status(
    Code.WRONG_GRADIENT,
    "The gradient does not match fun: along a test direction, jac and the values of fun give different "
    "slopes. Check jac with scipy.optimize.check_grad, or leave it out.",
)
CREEPING = Status(
    Code.STALLED,
    "Stalled: f is all but 0 beside its value at x0, yet x still creeps along a valley, and is not shown "
    "to be a minimizer. To find out, start again from this x.",
)
LOST_IN_ROUNDING = Status(
    Code.PLATEAU,
    "Stopped in a valley that is too ill-conditioned for double precision: the variables' effects cancel so "
    "closely that rounding hides whether f decreases along it, so x is not shown to be a minimizer. Centre "
    "the data, as by subtracting their mean from dates, or use fewer parameters.",
)
OWN_TEST_NOT_MET = Status(
    Code.STALLED, "Stalled: x is a minimizer, but the test given as `stop` was not met."
)


def is_success(outcome: object) -> bool:
    return isinstance(outcome, Status) and outcome.code == Code.CONVERGED


def success(reason: str, caveat: str = "") -> Status:
    return Status(Code.CONVERGED, f"Optimization terminated successfully: {reason}.{caveat}")


def stalled(point: Point) -> Status:
    if np.min(narrowing := Objective.of(point).sizes.narrowing) < FEW_DOUBLES * EPS:
        return Status(
            Code.STALLED,
            f"Stalled: x[{np.argmin(narrowing)}] is so large beside the distance over which f changes that "
            "double precision cannot resolve it, so x is not shown to be a minimizer. Subtract its offset.",
        )
    return Status(
        Code.STALLED,
        f"Stalled: the steps no longer lower f, yet x is not shown to be a minimizer (‖g‖ = "
        f"{np.linalg.norm(point.g):.2g}). f may be noisy or have a kink here, x may be at the edge of f's "
        "domain, or a derivative may be wrong.",
    )


def on_a_plateau(plateau: Plateau) -> Status:
    if plateau.from_the_start:
        return Status(
            Code.PLATEAU,
            f"Stopped on a plateau: f does not respond to x[{plateau.variable}] near its start, as when a "
            "term underflows, so x is not shown to be a minimizer. Start where it affects f.",
        )
    what = "runs off along a valley, where f" if plateau.in_a_valley else "has ceased to affect f, which"
    return Status(
        Code.PLATEAU,
        f"Stopped on a plateau: x[{plateau.variable}] {what} levels off without reaching a minimum. "
        "Try another start, bounds or a penalty.",
    )
