"""The outcome of a single fit on the in-step solver, with the fields that the general loop gives."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from trustopt._core import Exit, Vector
from trustopt._core.state import Status
from trustopt._objectives.robust import reweighted
from trustopt._objectives.sources.given import FromUser
from trustopt._result.uncertainty.covariance import Covariance
from trustopt._result.uncertainty.final_point import FinalPoint
from trustopt._result.uncertainty.fit_checks import CheckedFit
from trustopt._result.uncertainty.inverse import InverseHessian
from trustopt._result.uncertainty.refits import Refits
from trustopt._result.uncertainty.sources import JacobianOfFit
from trustopt._solve.errors import regression_for
from trustopt._solve.fit_problem import FitProblem
from trustopt._solve.in_step.descent import Fits, Trial
from trustopt._solve.outcome import Outcome
from trustopt._solve.runs import INTERRUPTED

METHOD = "auto: Levenberg-Marquardt, then Newton, by the solver for small fits"
DERIVATIVES = "replayed autograd"


class Called(NamedTuple):
    """A plain call of the user's function: its residuals, and their cost."""

    x: Vector
    r: Vector
    f: float


def history_row(fits: Fits, trial: Trial, f: float) -> dict[str, Any]:
    return {
        "nit": int(fits.nit),
        "f": f,
        "gnorm": float(dnrm2(fits.model.g)),
        "radius": float(trial.radius),
        "ratio": float(trial.ratio),
        "accepted": bool(trial.is_accepted),
        "step_norm": float(trial.step.norm),
        "products": 0,
        "factorizations": trial.step.factorizations,
        "exit": str(Exit.BOUNDARY if trial.step.shift else Exit.INTERIOR),
    }


def outcome_of(
    fit: FitProblem,
    start: Called,
    end: Called,
    J: Vector,
    ending: Status,
    history: list[dict[str, Any]],
    calls: int,
    jac_calls: int | None = None,
) -> Outcome:
    """J is the Jacobian at the end. `jac_calls` is given if that is the user's.

    An objective is made only if an interval needs one.
    """
    (x, r, f), box, unflatten = end, fit.box, fit.layout.unflatten
    weights = fit.loss(r) if fit.loss else None
    g = J.T.dot(weights.slope * r if weights else r)
    sides = box.sides(x) if box.is_bounded else np.zeros(x.size, int)
    free, none = sides == 0, np.zeros(x.size, bool)
    fields = {
        "cost": f,
        "fun": r,
        "jac": reweighted(J, weights) if weights else J,
        "grad": unflatten(g),
        "optimality": max(map(abs, g[free].tolist()), default=0.0),
        "x": unflatten(x.copy()),
        "active_mask": unflatten(sides),
        "nit": len(history),
        "nfev": calls,
        "njev": jac_calls or len(history) + 1,
        "nhev": 0,
        "history": history,
    }
    final = FinalPoint(lambda: fit.objective(None), x, r, (start.x, start.r))
    checked = CheckedFit(regression_for(r, fit.loss)(J, 0.0), none)
    inverse = InverseHessian(free, JacobianOfFit(lambda: checked, final))
    covariance = Covariance(inverse, box.lower == box.upper if box.is_bounded else none)
    refits = Refits(final, f, fit.refit, box)
    derivatives = DERIVATIVES if jac_calls is None else FromUser.name
    return Outcome(
        fields, ending, METHOD, derivatives, covariance, refits, calls, is_plain=ending is not INTERRUPTED
    )
