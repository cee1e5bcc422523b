"""How `quad`, `quad_vec` and `dblquad` are watched in a plain call, and how they are recorded."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trustopt._tracer.instrument.calls import traceable
from trustopt._tracer.solvers.contract import EQUATION, Equation, Solved, callback_name
from trustopt._tracer.solvers.integrals.derivatives import (
    SAMPLE,
    Integral,
    IntegralDerivatives,
    Ranges,
    search_positions,
    time_at,
)
from trustopt._tracer.solvers.integrals.inner import inner_integral
from trustopt._tracer.solvers.piecewise import Points
from trustopt._tracer.solvers.recording import SolverRecording
from trustopt._tracer.solvers.traces import Array, Callback
from trustopt._tracer.values.proxies import plain
from trustopt._tracer.values.traced import Traced

FAILED = 1e-2
"""An integral whose estimated error is above this share of it, and above the tolerance, is no result."""


class Quad:
    def __init__(self, solver: Callable[..., Any], given: dict[str, Any]) -> None:
        self._solver, self._given = solver, given
        args = given.get("args", ())
        self._fun, self._args = given[callback_name(solver)], args if isinstance(args, tuple) else (args,)

    def _is_ordinary(self) -> bool:
        return self._given.get("weight") is None and not self._given.get("complex_func")

    def run(self) -> Solved:
        given = self._given
        result = self._solver(**given)
        if not self._is_ordinary() or np.iscomplexobj(result[0]):
            return Solved(result)
        (value, error), a, b, breaks = result[:2], float(given["a"]), float(given["b"]), given.get("points")
        try:
            sample = self._plain_integrand(time_at(a, b, SAMPLE))
        except (ArithmeticError, ValueError, TypeError):  # The solver itself did not ask for this value.
            sample = value * math.nan
        kept, size = (
            (value.copy(), np.linalg.norm(value)) if type(value) is np.ndarray else (value, abs(value))
        )
        integral = Integral(kept, error, a, b, () if breaks is None else list(breaks), sample)
        has_failed = error > FAILED * size and error > given.get("epsabs", 1.49e-8) / FAILED
        failure = "no convergence" if has_failed and given.get("epsrel", 0.0) < FAILED else ""
        return Solved(result, integral, len(result) if a != b else None, failure)

    def _plain_integrand(self, t: float) -> Any:
        return float(self._fun(t, *self._args))

    def _integrand(self, recording: SolverRecording, fun: Any, args: Sequence[Any]) -> Callback:
        """In its traced form, for this function and these arguments."""
        return lambda t, _: traceable(fun)(t, *args)

    def recorded(self, recording: SolverRecording, solved: Solved) -> Any:
        integral, limits = solved.solution, (self._given["a"], self._given["b"])
        a, b = (limit if math.isfinite(plain(limit)) else plain(limit) for limit in limits)
        is_relative = isinstance(a, Traced) or isinstance(b, Traced)
        if integral.a == integral.b and not is_relative:
            return solved.result

        def as_callback(fun: Any, args: Sequence[Any]) -> Callback:
            integrand = self._integrand(recording, fun, args)
            if not is_relative:
                return integrand
            if math.isfinite(integral.b - integral.a):
                return lambda t, y: integrand(a + (b - a) * t, y) * (b - a)
            return lambda t, y: integrand((a if math.isfinite(integral.a) else b) + t, y)

        def first() -> tuple[float, Array]:
            if is_relative and math.isfinite(integral.b - integral.a):
                return SAMPLE, np.zeros(0)
            shift = plain(a if math.isfinite(integral.a) else b) if is_relative else 0.0
            return time_at(integral.a, integral.b, SAMPLE) - shift, np.zeros(0)

        def visited() -> Points:
            ranges = Ranges([integral], [is_relative])
            return ranges(*search_positions(ranges.edges()))

        fun, args = self._fun, self._args
        if not is_relative and (trace := recording.like_others(self._solver, fun, args, as_callback, first)):
            traces = [trace]
        else:
            # At a singular, moving limit b, only the sum of the derivatives by b and by cos b is finite.
            recording.tracer.unfolds_numbers = is_relative
            traces = recording.branches(as_callback(fun, args), first, visited)
            recording.tracer.unfolds_numbers = False
        equation = Equation(IntegralDerivatives, recording.entry, {EQUATION: traces}, is_relative=is_relative)
        recording.equations.append(equation)
        value = integral.value.copy() if type(integral.value) is np.ndarray else integral.value
        return recording.read(equation, None, value), *solved.result[1:]

    def within_a_callback(self, recording: SolverRecording) -> tuple[Any, float]:
        """The traced result, where the callback of another solver makes this call."""
        if not self._is_ordinary() or self._given.get("full_output"):
            recording.recorder.refuse("there is no derivative rule for quad with these arguments")
        integrand = self._integrand(recording, self._fun, self._args)
        return inner_integral(
            recording, lambda t: integrand(t, None), self._given["a"], self._given["b"]
        ), 0.0


class QuadVec(Quad):
    def _plain_integrand(self, t: float) -> Any:
        return np.array(self._fun(t, *self._args), float)


class Dblquad(Quad):
    """The limits of the inner integral count as the first two arguments."""

    def __init__(self, solver: Callable[..., Any], given: dict[str, Any]) -> None:
        super().__init__(solver, given)
        self._args = given["gfun"], given["hfun"], *given.get("args", ())

    def _plain_integrand(self, t: float) -> Any:
        from scipy.integrate import quad

        limits = [limit(t) if callable(limit) else limit for limit in self._args[:2]]
        return quad(self._fun, *limits, (t, *self._args[2:]), full_output=True)[0]  # So it warns of nothing.

    def _integrand(self, recording: SolverRecording, fun: Any, args: Sequence[Any]) -> Callback:
        def integrand(x: Any, _: Any) -> Any:
            limits = [traceable(limit)(x) if callable(limit) else limit for limit in args[:2]]
            return inner_integral(recording, lambda y: traceable(fun)(y, x, *args[2:]), *limits)

        return integrand
