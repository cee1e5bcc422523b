"""The tracer's two entry points, for a scalar function and for a vector of residuals."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.audit import agree, has_value, replayed
from trustopt._tracer.expansions import Expansion, Linearization
from trustopt._tracer.failures import Unrecordable, Untraceable, replaying
from trustopt._tracer.graph.affine import affine_variables
from trustopt._tracer.graph.nodes import Mask
from trustopt._tracer.process import quietly
from trustopt._tracer.purity import is_pure
from trustopt._tracer.replay.assembly import PointDerivatives
from trustopt._tracer.replay.replay import ArrayTape, Tape
from trustopt._tracer.source import DerivativeSource

CONFIRMATION_RTOL = 1e-7
"""The tolerance between two gradients at one x.

Two tapes add in different orders, and near a minimizer the gradient has lost half its digits.
"""
WORTH_REPLACING = 100.0
"""The least counted work of a call that is worth leaving out. Less is lost in that of an iteration."""


class Differentiator(DerivativeSource):
    """The derivatives of a scalar function, for the length of one run."""

    _scalar = True
    _replacement: ArrayTape | None = None
    """The tape that stands in for calls of the function, if one does."""
    _ahead: tuple[Vector, PointDerivatives] | None = None
    """The latest x at which that has given the value with the gradient, and all that it found there."""

    def at(self, x: Vector, f: float) -> Expansion:
        """The derivatives at x, where a plain call has returned the finite `f`.

        Raises `Untraceable` rather than give wrong ones.
        """
        x = np.array(x, dtype=float)
        return Expansion(self, x, self.locate(x, np.asarray(f, dtype=float).ravel()).derivatives)

    def replace_calls(self) -> float | None:
        """Lets the tape stand in for calls, if they are slow and nothing else depends on them.

        If so, returns the tape's value at the latest point.
        """
        tape = self._tapes[0].tape if self._tapes else None
        if type(tape) is not ArrayTape or self._latest_value is None:
            return None
        recording = tape.recording
        is_suspect = recording.may_leak or recording.foreign_rules or recording.solver_errors
        is_slow = recording.mean_work * len(recording.nodes) >= WORTH_REPLACING
        if is_suspect or recording.guards or not (is_slow and is_pure(self._fun)):
            return None
        self._replacement = tape
        return self._latest_value.item()

    @property
    def replaces_calls(self) -> bool:
        """Whether a tape stands in for calls, and still gives the derivatives."""
        return bool(self._tapes) and self._tapes[0].tape is self._replacement

    def replayed_value(self, x: Vector, with_gradient: bool) -> float:
        """That tape's value, or NaN if it fails at x. `with_gradient` also prepares for `at` there."""
        assert self._replacement is not None
        self._ahead = None
        with suppress(Unrecordable), replaying():
            if not with_gradient:
                return self._replacement.value(x).item()
            x = x.copy()  # The point keeps it.
            self._ahead = x, self._replacement.at(x)
            return self._ahead[1].value.item()
        return math.nan

    @np.errstate(all="ignore")
    def is_own_value(self, x: Vector, replayed_f: float, f: float) -> bool:
        """Whether a value of that tape is the f that a call has returned, to within rounding."""
        assert self._replacement is not None
        return has_value(self._replacement, x, np.array([replayed_f]), np.array([f]))

    def _point_of(self, tape: Tape, x: Vector) -> PointDerivatives | None:
        ahead, self._ahead = self._ahead, None
        if ahead and tape is self._replacement and np.array_equal(ahead[0], x):
            return ahead[1]
        return replayed(tape, x)

    def release(self) -> None:
        self._ahead = None

    @quietly
    def confirm(self, x: Vector, gradient: Vector) -> bool:
        """Whether the gradient holds. If not, no tape is reused from then on.

        A function that looks at plain values is recorded again, since one may have been frozen in a slope.
        """
        if not self._tapes:  # the gradient came from a trace at x itself
            return True
        has_zero_slope_at_the_start = not gradient.all() and not self._has_moved
        if has_zero_slope_at_the_start and not self._has_no_hidden_term(x):
            return False
        if self._special_x is not None and np.array_equal(x, self._special_x):
            return True  # a replay at x would only repeat what the limit has replaced
        with np.errstate(all="ignore"):
            try:
                tape = self._tapes[0].tape
                point = replayed(tape, x)
                if point is None or tape.recording.unboxes:
                    recording = self._record(x)
                    if point is None or recording.output is not tape.recording.output:
                        tape, point = self._compiled(recording, x)
            except (Unrecordable, Untraceable):
                return True  # there is no second opinion, and the tape has matched f at x
            exact = point.gradient
            reference = np.where(np.isnan(exact), gradient, exact)
            agreed = agree(
                gradient, reference, CONFIRMATION_RTOL, lambda k: tape.jittered_gradient(x, k) - exact
            )
        if not agreed:
            self.distrust_tapes()
        return agreed

    def _has_no_hidden_term(self, x: Vector) -> bool:
        """Tests the tape against f at a point near x.

        A term that the tape lacks would show in f once its variable moves. But with a slope of 0, it never
        would move.
        """
        try:
            self.auditor.audit(self._tapes[0].tape, x, always_call_f=True)
        except Untraceable:
            self._tapes = []  # The audit will raise again at the next point.
        return bool(self._tapes)


class VectorDifferentiator(DerivativeSource):
    """The derivatives of a vector of residuals, for the length of one run."""

    _scalar = False

    def at(self, x: Vector, r: Vector) -> Linearization:
        """The derivatives at x, where a plain call has returned the finite `r`.

        Raises `Untraceable` rather than give wrong ones.
        """
        return Linearization(self, np.array(x, dtype=float), np.asarray(r, dtype=float).ravel())

    def linear_parameters(self) -> Mask:
        """A mask of a largest set of parameters in which the residuals are jointly affine. Call `at` first.

        It is read from the latest tape, so it holds for as long as the other parameters keep its branches.
        """
        if not self._tapes:
            return np.zeros(self._budget.variables, bool)
        return affine_variables(self._tapes[0].tape.recording)
