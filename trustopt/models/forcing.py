"""Forcing terms: the relative residual at which an iterative step solver may stop."""

import math

from scipy.linalg.blas import ddot, dnrm2

from trustopt._core import Metric, Scaled, Step, Vector
from trustopt._linalg.limited_bfgs import ModelNorm

LOOSEST, TIGHTEST = 0.15, 1e-3
"""The range of the adaptive term: a looser solve costs iterations, and a tighter one saves none."""

GTOL_MARGIN = 0.3
"""A solve aims at this fraction of `gtol`, since the next gradient is only roughly the model's."""

NEARLY_EXACT = 1e-8
"""Half the digits of a float. Newton's method converges no faster with more."""


def _dual_norm(g: Vector, metric: Metric) -> float:
    """‖g‖ in the M⁻¹-norm."""
    if isinstance(metric, Scaled):
        return math.sqrt(ddot(scaled := g * metric.scale, scaled))
    return math.sqrt(abs(ddot(g, metric.solve(g))))


def gould(g: Vector, metric: Metric, step: Step | None) -> float:
    """Equation (6.4) of Gould, Lucidi, Roma and Toint (1999)."""
    return min(0.1, _dual_norm(g, metric) ** 0.1)


def tight(g: Vector, metric: Metric, step: Step | None) -> float:
    """A nearly exact solve, for problems so small that it costs nothing."""
    return NEARLY_EXACT


class AdaptiveForcing:
    """The default forcing term: half the factor by which the last step reduced ‖g‖, within [0.001, 0.15].

    So the steps become more exact only as the iteration itself speeds up, after Eisenstat and Walker (1996).
    It has no units, and never asks for much more than `gtol` needs.
    """

    def __init__(self, gtol: float | None = None) -> None:
        self._gtol = gtol or 0.0
        self._last: Vector | None = None

    def __call__(self, g: Vector, metric: Metric, step: Step | None) -> float:
        last, self._last = self._last, g
        if last is None or step is None or isinstance(metric, ModelNorm):  # That step has no inner iteration.
            return LOOSEST
        contraction = _dual_norm(g, metric) / (_dual_norm(last, metric) or math.inf)
        enough_for_gtol = GTOL_MARGIN * self._gtol / (dnrm2(g) or math.inf)
        return min(LOOSEST, max(TIGHTEST, enough_for_gtol, contraction / 2))
