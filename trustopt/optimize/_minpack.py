"""Translates between our terms and those of MINPACK, which SciPy's `leastsq` and `curve_fit` use."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqp3, dormqr

from trustopt._core import Vector, is_finite, to_dense
from trustopt._result.result import Result
from trustopt._solve.arguments import Keywords, UserCallable
from trustopt._tracer import Transparent

IER_OF_SUCCESS = {1: 4, 2: 1, 3: 2, 4: 3}
"""MINPACK's `ier` for each status of `least_squares`."""
IMPROPER_INPUT, LIMIT, NO_PROGRESS = 0, 5, 6
"""Its `ier` for three ways to fail."""
DEFAULT_TOLERANCE = 1.49012e-8
"""SciPy's default for `ftol` and `xtol`."""
WELL_CONDITIONED = 1e-4
"""Above this ratio of J's singular values, even forward differences give the step to a few digits."""
REDUNDANT = 1e-7
"""Below this ratio, a singular value is no more than the error of those differences."""
UNCORRELATED, FEWEST_TO_CORRELATE = 2, 20
"""Residuals look like noise if neighbours are correlated by less than this many standard errors. It takes
some points to tell."""
FAR_OUT = 30
"""A parameter that has grown by this factor may be on its way to infinity."""
LARGEST_IGNORED_EPSFCN = 1e-9
"""`epsfcn` is the relative error of the function. Up to this, it asks for steps no longer than our own first
ones, which then adapt to each variable. A fixed fraction of x fails for a variable near 0, and for a date."""


def as_keywords(given: Keywords) -> dict[str, Any]:
    """Translate `epsfcn`, `diag`, `factor` and tolerances of 0 into keywords of `least_squares`."""
    keywords = {name: value for name, value in given.items() if not (name.endswith("tol") and value == 0)}
    if (epsfcn := keywords.pop("epsfcn", None) or 0.0) > LARGEST_IGNORED_EPSFCN:
        keywords["diff_step"] = math.sqrt(epsfcn)
    if (diag := keywords.pop("diag", None)) is not None:
        keywords["x_scale"] = 1 / np.asarray(diag, float)
    if (factor := keywords.pop("factor", None)) is not None and not factor > 0:
        raise ValueError(f"factor must be positive, not {factor!r}.")
    return keywords


def ier(status: int) -> int:
    """MINPACK's code for a status of SciPy's `least_squares`."""
    if status == 0:
        return LIMIT
    return IER_OF_SUCCESS.get(status, NO_PROGRESS)


def tolerance_met(result: Result, x0: Vector, given: Keywords) -> int | None:
    """The `ier` that MINPACK's own tests give at the end of a run, or None if they do not hold there.

    Libraries set `maxfev` with those tests in mind, and ours take more calls. The tests count only if J is
    well conditioned, since only then does the Gauss–Newton step tell how far the minimizer is. Parameters
    that are plainly redundant do no harm, unless they have run far out, as on the way to infinity.
    Nor do those with no slope, such as the edges of a box, if the residuals look like noise. A pattern in
    them would suggest a term that has missed the data.
    """
    is_free = result.active_mask * result.grad >= 0
    J, r = to_dense(result.jac), result.fun
    if r[1:] @ r[:-1] < UNCORRELATED * (r @ r) / math.sqrt(r.size) and r.size >= FEWEST_TO_CORRELATE:
        is_free &= J.any(axis=0)
    J, x = J[:, is_free], result.x[is_free]
    lengths = np.linalg.norm(J, axis=0)
    if not (J.size and is_finite(J) and lengths.all()):
        return None
    step, _, rank, sigma = np.linalg.lstsq(J / lengths, r, rcond=WELL_CONDITIONED)
    has_run_off = (np.abs(x) > FAR_OUT * np.where(x0 == 0, 1.0, np.abs(x0))[is_free]).any()
    if rank < x.size and (has_run_off or sigma[rank] > REDUNDANT * sigma[0]):
        return None
    ftol, xtol = (given.get(name, DEFAULT_TOLERANCE) for name in ("ftol", "xtol"))
    gain = float(np.sum((J @ (step / lengths)) ** 2))
    if gain <= ftol * (r @ r):
        return 1
    # The test on x counts only for exact data, where the step would remove most of the residual. With other
    # data, one large parameter, such as a date, could make any step look short.
    is_exact = gain >= (r @ r) / 2 and np.abs(step).max() <= xtol * np.median(np.abs(x * lengths))
    return 2 if is_exact else None


def infodict(result: Result, nfev: int) -> dict[str, object]:
    """SciPy's `infodict`, with the pivoted QR factors of J as MINPACK lays them out, and our `result`."""
    entries = {"nfev": nfev, "njev": result.njev, "fvec": result.fun, "result": result}
    if not is_finite(J := to_dense(result.jac)):
        return entries
    packed, order, reflectors = dgeqp3(J)[:3]
    rank = reflectors.size
    qtf = dormqr("L", "T", packed[:, :rank], reflectors, result.fun[:, None], 1)[0][:rank, 0]
    return entries | {"fjac": np.tril(packed.T), "ipvt": order - 1, "qtf": qtf}


@dataclass(frozen=True)
class EnoughResiduals(Transparent):
    """Calls the residuals, and refuses fewer of them than there are variables, as MINPACK does."""

    function: UserCallable
    n: int

    def __call__(self, *arguments: object) -> object:
        r = self.function(*arguments)
        is_list_of_numbers = isinstance(r, list | tuple) and (not r or np.ndim(r[0]) == 0)
        m = len(r) if is_list_of_numbers else np.size(r)  # A list of traced numbers has no `np.size`.
        if m < self.n:
            raise TypeError(
                f"Improper input: func input vector length N={self.n} must not exceed func output vector "
                f"length M={m}. For a scalar objective, use minimize."
            )
        return r


@dataclass(frozen=True)
class Jacobian:
    """Calls `Dfun`, and transposes its result if that has a row for each variable (`by_columns`)."""

    Dfun: UserCallable
    by_columns: bool

    def __call__(self, x: Vector, *args: object) -> Vector:
        given = np.asarray(self.Dfun(x, *args))
        J = given.T if self.by_columns else given
        if x.size == 1:
            J = J.reshape(-1, 1)
        if J.ndim != 2 or J.shape[1] != x.size:
            side = "row" if self.by_columns else "column"
            raise TypeError(
                f"Dfun must return a {side} for each of the {x.size} variables, not shape {given.shape}."
            )
        return J
