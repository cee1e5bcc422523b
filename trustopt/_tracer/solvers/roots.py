"""Roots, by the implicit function theorem: if F(u, p) = 0, then du/dp = −F_u⁻¹ F_p for any solver's u."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trustopt._tracer.instrument.calls import traceable
from trustopt._tracer.solvers.contract import EQUATION, Batch, Equation, Solved, callback_name
from trustopt._tracer.solvers.piecewise import Points
from trustopt._tracer.solvers.recording import SolverRecording
from trustopt._tracer.solvers.traces import Array, Callback
from trustopt._tracer.values.proxies import plain

MOST_UNKNOWNS = 3000
"""Of one system, whose Jacobian is dense."""
NEGLIGIBLE_RESIDUAL = 1e-7
"""Beside the terms of the equations. MINPACK often reports a lack of progress at a good root."""
SLACK = 100.0
"""A root of one equation may be off by this many times the solver's tolerance."""


@dataclass(slots=True)
class Root:
    x: Any
    residual: Array | None = None
    """The equations' values there, if the solver tells them."""
    tolerance: Any = 0.0
    """Or else how far x may be from the root."""

    def values(self, part: Hashable, count: int) -> Any:
        return self.x


class RootDerivatives:
    def __init__(self, batch: Batch) -> None:
        function = self._function = batch.functions[EQUATION]
        roots: list[Root] = batch.solutions
        count = len(roots)
        x = np.array([root.x for root in roots], float).reshape(count, -1)
        self._points = points = Points(np.arange(count), np.zeros(count), x)
        linear = function.linear(points, seeds=self._seeds(x.shape[1]))
        self._matrices = linear.by_state
        solved = -self._solve(np.concatenate([linear.by_parameters, linear.value[..., None]], axis=2))
        self._sensitivities = solved[..., :-1]
        self.jacobian, self.errors = self._sensitivities.reshape(x.size, -1), solved[..., -1].ravel()
        self.ties = function.ties(points)
        expected = _rows([0.0 if root.residual is None else root.residual for root in roots], x.shape)
        tolerances = _rows([root.tolerance for root in roots], x.shape)
        allowed = function.tolerance * (function.term_sizes(points, linear) + np.abs(expected))
        allowed += SLACK * tolerances * np.abs(linear.by_state[..., 0])
        self.holds = not (np.abs(linear.value - expected) > allowed).any()

    def _seeds(self, size: int) -> Array:
        return np.eye(size)

    def _solve(self, sides: Array, transposed: bool = False) -> Array:
        if self._matrices.shape[2] == 1:
            return sides / self._matrices
        try:
            return np.linalg.solve(self._matrices.swapaxes(1, 2) if transposed else self._matrices, sides)
        except np.linalg.LinAlgError:
            return sides * np.nan

    def curvature(self, weights: Array) -> Array:
        multipliers = -self._solve(weights.reshape(*self._points.states.shape, 1), transposed=True)
        return self._function.curvature(self._points, multipliers[..., 0], self._sensitivities)


def _rows(entries: list[Any], shape: tuple[int, ...]) -> Array:
    """A row for each call, from a number or a vector."""
    if len({getattr(entry, "shape", ()) for entry in entries}) > 1:
        entries = [np.broadcast_to(entry, shape[1:]) for entry in entries]
    return np.array(entries, float).reshape(shape[0], -1)


class SeparateRootDerivatives(RootDerivatives):
    """For `newton` on an array, where each element has an equation of its own."""

    def _seeds(self, size: int) -> Array:
        return np.ones((1, size))


class RootFinder:
    """For `brentq` and its kin, which return a number, or with `full_output` a pair."""

    rule: type[RootDerivatives] = RootDerivatives

    def __init__(self, solver: Callable[..., Any], given: dict[str, Any]) -> None:
        self._solver, self._given = solver, given

    def run(self) -> Solved:
        given = self._given
        result = self._solver(**given)
        x, failure = result, ""
        if isinstance(result, tuple):
            x, failure = result[0], "" if result[1].converged else result[1].flag
        tolerance = given.get("xtol", 2e-12) + given.get("rtol", 1e-15) * abs(x)
        return Solved(result, Root(x, None, tolerance), None, failure)

    def recorded(self, recording: SolverRecording, solved: Solved) -> Any:
        fun, args, x = self._given[callback_name(self._solver)], self._arguments(), solved.solution.x
        shape, returns_a_pair = getattr(x, "shape", ()), self._returns_derivatives()

        def as_callback(fun: Any, args: Sequence[Any]) -> Callback:
            fun = traceable(fun)

            def callback(_: Any, state: Any) -> Any:
                u = state[0] if shape == () else state if state.shape == shape else state.reshape(shape)
                return self._equations(fun(u, *args)[0] if returns_a_pair else fun(u, *args), u)

            return callback

        def first() -> tuple[float, Array]:
            return 0.0, np.array(x, float).ravel()

        recording.is_at_a_root = True
        trace = recording.like_others((self._solver, shape, returns_a_pair), fun, args, as_callback, first)
        trace = trace or recording.tracer.trace(as_callback(fun, args), *first())
        recording.is_at_a_root = False
        if trace.output.size != trace.state.size:
            recording.recorder.refuse("its root finder has more or fewer equations than unknowns")
        recording.equations.append(equation := Equation(self.rule, recording.entry, {EQUATION: [trace]}))
        return self._with_root(
            solved.result, recording.read(equation, None, x.copy() if isinstance(x, np.ndarray) else x)
        )

    def _arguments(self) -> tuple[Any, ...]:
        args = self._given.get("args", ())
        return args if isinstance(args, tuple) else (args,)

    def _returns_derivatives(self) -> bool:
        """Whether the function returns a tuple, with its value first."""
        return False

    def _equations(self, value: Any, u: Any) -> Any:
        """What is 0 at the solution u, where the function has this value."""
        return value

    def _with_root(self, result: Any, root: Any) -> Any:
        if not isinstance(result, tuple):
            return root
        return result._replace(root=root) if hasattr(result, "_replace") else (root, *result[1:])


class Newton(RootFinder):
    def run(self) -> Solved:
        given = self._given
        x, *report = result = self._solver(**given | {"full_output": True})
        converged = report[0].all() if len(report) > 1 else report[0].converged
        tolerance = np.ravel(given.get("tol", 1.48e-8) + given.get("rtol", 0.0) * np.abs(x))
        root = Root(copy.copy(x), None, tolerance) if np.isrealobj(x) else None
        return Solved(
            result if given.get("full_output") else x, root, None, "" if converged else "no convergence"
        )

    def recorded(self, recording: SolverRecording, solved: Solved) -> Any:
        self.rule = SeparateRootDerivatives if np.size(solved.solution.x) > 1 else RootDerivatives
        return super().recorded(recording, solved)

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(self._given.get("args", ()))


class RootScalar(RootFinder):
    def run(self) -> Solved:
        given, result = self._given, self._solver(**self._given)
        x = result.root
        tolerance = (given.get("xtol") or 1.48e-8) + (given.get("rtol") or 1e-15) * np.abs(x)
        root = Root(x, None, tolerance) if np.isrealobj(x) and not np.ndim(x) else None
        return Solved(result, root, None, "" if result.converged else result.flag)

    def _returns_derivatives(self) -> bool:
        return self._given.get("fprime") is True or self._given.get("fprime2") is True

    def _with_root(self, result: Any, root: Any) -> Any:
        result = copy.copy(result)
        result.root = root
        return result


class FixedPoint(RootFinder):
    def run(self) -> Solved:
        x = self._solver(**self._given)
        residual = self._given["func"](x.copy(), *self._arguments()) - x
        is_supported = np.isrealobj(x) and x.size <= MOST_UNKNOWNS
        return Solved(x, Root(x.copy(), np.ravel(plain(residual))) if is_supported else None)

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(self._given.get("args", ()))

    def _equations(self, value: Any, u: Any) -> Any:
        return value - u


class Fsolve(RootFinder):
    def run(self) -> Solved:
        x, info, status, message = result = self._solver(**self._given | {"full_output": True})
        if not self._given.get("full_output"):
            result = x
            if status != 1:  # as SciPy does when it is not asked for the full output
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        failure = "" if status == 1 or _is_negligible(info["fvec"], info["r"], x) else message
        root = Root(x.copy(), info["fvec"].copy()) if x.size <= MOST_UNKNOWNS else None
        return Solved(result, root, status == 1 if isinstance(result, tuple) else None, failure)


class GeneralRoot(RootFinder):
    """`scipy.optimize.root`."""

    def run(self) -> Solved:
        result = self._solver(**self._given)
        x, residual = result.x, np.array(result.fun).ravel()
        if residual.size != x.size or x.size > MOST_UNKNOWNS or np.iscomplexobj(x):
            return Solved(result)
        method, is_root = self._method(), bool(result.success)
        if method == "lm":  # It reports success at any minimum of the squares.
            is_root = _is_negligible(residual, np.tril(result.fjac), x)
        elif method == "hybr":
            is_root = is_root or _is_negligible(residual, result.r, x)
        failure = "" if is_root else "no root was found"
        return Solved(result, Root(x.copy(), residual), bool(result.success), failure)

    def _method(self) -> str:
        return self._given.get("method", "hybr").lower()

    def _returns_derivatives(self) -> bool:
        jac = self._given.get("jac")
        return bool(jac) and not callable(jac) and self._method() in ("hybr", "lm")

    def _with_root(self, result: Any, root: Any) -> Any:
        return type(result)({**result, "x": root})


def _is_negligible(residual: Array, triangle: Array, x: Array) -> bool:
    """`triangle` has the entries of R, where the Jacobian is QR."""
    terms = np.abs(triangle).max() * np.abs(x).max()
    return bool(np.abs(residual).max() <= NEGLIGIBLE_RESIDUAL * terms < np.inf)
