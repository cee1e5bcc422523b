"""Fits a long curve that has no start. The search runs on a few thousand points, and one run on them all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trustopt._core import Vector
from trustopt._fitting.attempts import FIRST_RUN_MAXITER, Attempts
from trustopt._fitting.data import CurveData
from trustopt._fitting.model import Curve
from trustopt._fitting.parameters import Parameters
from trustopt._fitting.quality import Quality, quality_of
from trustopt._fitting.runs import Runs
from trustopt._fitting.weights import Weights
from trustopt._solve.outcome import Outcome

SAMPLE_SIZE = 4000
"""The number of points that the search uses. They show a peak that is a thousandth of the axis wide."""
LONG_CURVE = 4 * SAMPLE_SIZE
"""On fewer points than this, the search is hardly slower."""
SAME_VALUE = 1e-9
"""The model's values on a sample may differ by this fraction, since its sums may be rounded differently."""
FEWEST_CALLS = 100
"""With a lower limit on the calls, none can be spared for a sample."""


def fit_if_long(runner: Runs, curve: Curve, parameters: Parameters) -> Outcome | None:
    """Fit by way of a sample. None unless the curve is long, lacks a start, and can be sampled."""
    if curve.data.size <= LONG_CURVE or not parameters.unknown.any() or runner.calls_left < FEWEST_CALLS:
        return None
    if (sample := _sample(curve, parameters.start)) is None:
        return None
    whole = Attempts(runner, curve, parameters, curve.data.dominant_frequency)
    found = [_search(runner, sample, parameters, curve.data.dominant_frequency)]
    if quality_of(found[0], sample) is Quality.POOR and (means := _binned(curve.data)):
        # A signal that is far below the noise shows only when many points are averaged.
        found.append(_search(runner, replace(curve, data=means), parameters, means.dominant_frequency))
    starts = [outcome.x for outcome in found if outcome and outcome.success]
    if not starts:
        # The search would fail on all the points too, at a far greater cost.
        return whole.run_once(parameters.start, FIRST_RUN_MAXITER)
    start = starts[0] if len(starts) == 1 else min(starts, key=lambda p: _sum_of_squares(curve, p))
    # At the default start the model may have been flat, which shows nothing of how it treats a sample.
    return whole.run_once(start, None) if _sample(curve, start) else None


def _search(
    runner: Runs, curve: Curve, parameters: Parameters, frequency: Callable[[], float | None]
) -> Outcome | None:
    """Search for the best fit to a sample, and charge its calls to the whole fit."""
    part = runner.for_a_sample()
    outcome = Attempts(part, curve, parameters, frequency).best()
    runner.ledger.nfev += part.ledger.nfev
    return outcome


@np.errstate(all="ignore")
def _sum_of_squares(curve: Curve, p: Vector) -> float:
    return float(np.nan_to_num(np.sum((curve.values(p) - curve.target()) ** 2), nan=np.inf))


def _sample(curve: Curve, p: Vector) -> Curve | None:
    """The curve on some of its points. None unless its value at each depends on that point alone.

    A convolution or a running sum does not pass that test, which is made at the parameters p.
    """
    # At random, since every k-th point would add aliases.
    chosen = np.sort(np.random.default_rng(0).choice(curve.data.size, SAMPLE_SIZE, replace=False))
    if (data := curve.data.subset(chosen)) is None:
        return None
    sample = replace(curve, data=data)
    try:
        with np.errstate(all="ignore"):
            alone, among_all = sample.values(p), curve.values(p)[chosen]
    except Exception:  # The model may hold arrays of the full length.
        return None
    return sample if np.allclose(alone, among_all, rtol=SAME_VALUE, atol=0, equal_nan=True) else None


def _binned(data: CurveData) -> CurveData | None:
    """The weighted means of groups of neighbouring points. None unless x is a plain vector."""
    if type(data.x) is not np.ndarray or data.y.ndim > 1 or (x := data.axis()) is None:
        return None
    weights = data.weighted(np.ones(x.size)) ** 2
    x, y = data.at_observed(x), data.at_observed(data.y)
    order, firsts = np.argsort(x), np.arange(SAMPLE_SIZE) * x.size // SAMPLE_SIZE
    total, sum_x, sum_y = (np.add.reduceat((weights * values)[order], firsts) for values in (1.0, x, y))
    return CurveData(sum_x / total, sum_y / total, Weights(np.sqrt(total)), unit=data.unit)
