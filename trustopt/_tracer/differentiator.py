"""The tracer's two entry points, for a scalar function and for a vector of residuals."""

from __future__ import annotations

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.audit import agree, replayed
from trustopt._tracer.expansions import Expansion, Linearization
from trustopt._tracer.failures import Unrecordable, Untraceable
from trustopt._tracer.graph.affine import affine_variables
from trustopt._tracer.graph.nodes import Mask
from trustopt._tracer.process import quietly
from trustopt._tracer.source import DerivativeSource

CONFIRMATION_RTOL = 1e-7
"""The tolerance between two gradients at one x.

Two tapes add in different orders, and near a minimizer the gradient has lost half its digits.
"""


class Differentiator(DerivativeSource):
    """The derivatives of a scalar function, for the length of one run."""

    _scalar = True

    def at(self, x: Vector, f: float) -> Expansion:
        """The derivatives at x, where a plain call has returned the finite `f`.

        Raises `Untraceable` rather than give wrong ones.
        """
        x = np.array(x, dtype=float)
        return Expansion(self, x, self.locate(x, np.asarray(f, dtype=float).ravel()).derivatives)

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
