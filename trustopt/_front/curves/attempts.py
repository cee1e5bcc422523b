"""The runs of one call of `curve_fit`: from its start, and if that leads nowhere, from better ones."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from trustopt._box import Box, Mask
from trustopt._core import Matrix, Vector
from trustopt._front import minpack
from trustopt._front.curves.data import Curve
from trustopt._front.curves.start import Separable
from trustopt._front.fits.conventions import StartNotFinite, solve_like_scipy
from trustopt._front.fits.handover import solve_in_scipy
from trustopt._front.fits.keywords import SCIPYS
from trustopt._front.fits.problem import Fit
from trustopt._front.outcome import Outcome
from trustopt._objectives.ledger import Ledger
from trustopt._state import Code, Halt
from trustopt._warnings import warn

PATIENCE = 100
"""The iterations after which a fit is taken to be running off, and other starts get their turn."""
IDLE, GOOD, EXCELLENT = 0.9, 0.1, 1e-3
"""Shares of the data's variance that a fit leaves unexplained. An idle one is little better than the mean."""
SAME_COST = 1e-6
"""Two runs that end at one minimum agree in their costs to this share."""
EXACT_DATA = 0.01
"""A last step that gains this share of the cost shows data with next to no noise. Only those can fix more
than six digits of a parameter."""
FINAL = (Code.MAXFEV, Code.CALLBACK, Code.WRONG_GRADIENT)
"""Endings that no other start would change."""


class Doubt(IntEnum):
    """How much a run's result calls for another start."""

    NONE = 0
    """The fit is as good as the data allow."""
    PATTERN = 1
    """It is close, but leaves a pattern in its residuals."""
    POOR = 2


class Attempts:
    """`keywords` are those of `leastsq` or `least_squares`. A limit among them is for all runs together."""

    def __init__(
        self, curve: Curve, box: Box, method: str | None, jac: Any, keywords: Mapping[str, Any]
    ) -> None:
        self._curve, self._box, self._jac = curve, box, jac
        self._keywords: dict[str, Any] = minpack.as_keywords(keywords) | {"method": method}
        self._callback = self._keywords.pop("callback", None)
        self._counts_differences = "max_nfev" not in keywords and method is None and not box.is_bounded
        limits = self._keywords.pop("max_nfev", None), self._keywords.pop("maxfev", None)
        self.ledger = Ledger(next(filter(None, limits), math.inf))
        if method == "lm":
            self._keywords.setdefault("x_scale", "jac")

    def best(self, p0: Vector, guessed: bool) -> Outcome:
        """A `guessed` start is the default one, so even a run that succeeds from it may be a poor fit."""
        fit = Fit.read(self._curve.residuals, self._jac, p0, None, self._keywords, self._box)
        try:
            first = self._solve(fit, PATIENCE)
        except StartNotFinite:
            first = None
        if first and (first.ending.code in FINAL or (first.success and not (guessed and self._doubt(first)))):
            return self._judged(first)

        best, is_cut_short = first if first and first.success else None, False
        try:
            for start in self._better_starts(fit, search=guessed and self._doubt(first) is Doubt.POOR):
                with suppress(StartNotFinite):
                    found = self._solve(replace(fit, x0=start), 2 * PATIENCE)
                    to_beat = (
                        best.f * (1 - SAME_COST) if best else first.f * (1 + SAME_COST) if first else math.inf
                    )
                    best = found if found.success and found.f <= to_beat else best
                if self._doubt(best) < Doubt.POOR:
                    break
        except Halt:
            is_cut_short = True
        if not (best or first):
            raise _NoStart(
                f"Optimal parameters not found: the model is not finite at p0 = {p0}. Give another p0."
            )
        if not best and first and first.ending.code == Code.MAXITER and self._left() >= 1:
            return self._judged(self._solve(fit, None))
        result = self._judged(best or first)
        if is_cut_short and best and self._doubt(best) is Doubt.POOR:
            warn(
                "The fit is a poor one, and the limit on calls ended the search for a better start. "
                "Raise maxfev, or give a p0 whose curve is near the data.",
                OptimizeWarning,
            )
        return result

    def _left(self) -> float:
        return self.ledger.maxfev - self.ledger.nfev

    def _solve(self, fit: Fit, maxiter: int | None) -> Outcome:
        if (left := self._left()) < 1:
            raise Halt(Code.MAXFEV, "")
        max_nfev = int(left) if left < math.inf and not self._counts_differences else None
        fit = replace(fit, keywords=replace(fit.keywords, max_nfev=max_nfev))
        if fit.keywords.method in SCIPYS:
            result = solve_in_scipy(
                fit, self._keywords | ({"max_nfev": max_nfev} if max_nfev else {}), self._callback
            )
        else:
            options = {"maxiter": maxiter, "maxfev": left if self._counts_differences else None}
            result = solve_like_scipy(fit, options, self._callback, EXACT_DATA)
        self.ledger.nfev += result.fields["nfev"] if self._counts_differences else result.points
        return result

    def _better_starts(self, fit: Fit, search: bool) -> Iterator[Vector]:
        curve, linear = self._curve, self._linear_by_tape(fit)
        separable = Separable(curve.values, curve.target(), self._box, self.ledger)
        return separable.starts(fit.x0, curve.data.x, linear, search)

    def _linear_by_tape(self, fit: Fit) -> Mask | None:
        self.ledger.count_values()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # The first run has said all that there is to say.
            return fit.objective(None).linear_parameters(fit.x0)

    def _doubt(self, result: Outcome | None) -> Doubt:
        if (
            not (result and result.success)
            or not np.isfinite(result.covariance.ignoring_bounds().errors()).all()
        ):
            return Doubt.POOR
        r, y = result.fields["fun"], self._curve.target()
        unexplained = (r @ r) / (np.sum((y - y.mean()) ** 2) or math.inf)
        if unexplained < EXCELLENT or (unexplained < IDLE and not _has_a_pattern(r, self._curve.data.x)):
            return Doubt.NONE
        return Doubt.PATTERN if unexplained < GOOD else Doubt.POOR

    def _judged(self, result: Outcome | None) -> Outcome:
        assert result is not None
        if result.success and (result.f == 0 or _responds(result.fields["jac"]) or self._box.is_bounded):
            return result
        if result.ending.code == Code.STALLED and _is_within_its_errors(result):
            warn(
                "The fit stalled, as it does where the model has a kink or is noisy. It is within two "
                "standard errors of the best that its derivatives promise.",
                OptimizeWarning,
            )
            return result
        cause = (
            "the model does not respond to its parameters here." if result.success else result.ending.message
        )
        is_limit = result.ending.code in (Code.MAXFEV, Code.MAXITER)
        cure = "Raise maxfev, or give" if is_limit else "Give"
        with np.printoptions(precision=4, threshold=12):
            raise RuntimeError(
                f"Optimal parameters not found: {cause} The last parameters were {result.fields['x']}. "
                f"{cure} a p0 whose curve is near the data."
            )


class _NoStart(RuntimeError, ValueError):
    """SciPy raises the one without bounds, and the other with them."""


def _responds(J: Matrix) -> bool:
    return not isinstance(J, np.ndarray) or bool(J.any())


def _has_a_pattern(r: Vector, x: Any) -> bool:
    """Whether neighbouring residuals are correlated by more than three standard errors."""
    if np.shape(x) == r.shape:
        r = r[np.argsort(np.asarray(x))]
    return bool(r[1:] @ r[:-1] > min(3 / math.sqrt(r.size), 0.4) * (r @ r))


def _is_within_its_errors(result: Outcome) -> bool:
    """The Gauss–Newton step is √(gᵀCg)/s² standard errors long, for the covariance C and the variance s²."""
    covariance = result.covariance
    free = covariance.inverse.free
    g, C = result.fields["grad"][free], covariance.matrix()[np.ix_(free, free)]
    return bool(np.isfinite(C).all() and g @ C @ g < (2 * covariance.variance) ** 2)
