"""Reads the run's history for signs that x is on its way to infinity, where every local test is passed."""

from collections.abc import Iterator

import numpy as np

from trustopt.stopping.candidate import Candidate
from trustopt.stopping.findings import Finding, Plateau
from trustopt.stopping.line_probe import STEEP_RISE
from trustopt.stopping.valleys import runaway_variable

ABSURD_GROWTH = 1e30
"""A variable grows by this factor only where f hardly feels it, or on the way to a well determined value."""


def running_off(c: Candidate) -> Iterator[Finding]:
    """Reports a variable that keeps doubling for ever smaller gains, or that f has never got hold of."""
    runaway = runaway_variable(c.check, c.progress.doublings, c.progress.stalled)
    if runaway is not None and not _has_only_drifted(c, runaway):
        yield Plateau(runaway, in_a_valley=True)
    if (c.nonpositive or c.idle.size or c.progress.underflowed is not None) and not c.is_exact_fit:
        yield from _undetermined_after_a_plateau(c)


def _has_only_drifted(c: Candidate, variable: int) -> bool:
    """Whether a flat direction leads this variable back to its start, with no rise in f.

    The errors of differences move a run along a family of minimizers, such as ratings that all shift alike.
    """
    back = c.progress.x0[variable] - c.point.x[variable]
    steps = (v * back / v[variable] for v in c.nonpositive if v[variable])
    return any(c.line.rise(s) <= c.line.least_rise for s in steps)


def _undetermined_after_a_plateau(c: Candidate) -> Iterator[Finding]:
    """Reports a variable that left a plateau, or grew absurdly, and is still not determined.

    Such a run often ends on another plateau, which is curved and so passes for a family of minimizers.
    """
    x0 = c.progress.x0
    growth = np.abs(c.point.x / np.where(x0 == 0, np.inf, x0))
    is_undetermined = np.full(x0.size, bool(c.nonpositive) and not c.check.is_barely_definite)
    is_undetermined[c.idle] = True
    if (deviations := c.check.deviations()) is not None:
        is_undetermined |= STEEP_RISE * c.line.least_decrease * deviations**2 > c.check.sizes**2
    growth = np.where(is_undetermined, growth, 0.0)
    if (underflowed := c.progress.underflowed) is not None and is_undetermined[underflowed]:
        yield Plateau(underflowed, from_the_start=True)
    elif growth.max() > ABSURD_GROWTH:
        yield Plateau(int(growth.argmax()), in_a_valley=True)
