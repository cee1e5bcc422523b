"""One adaptive Gauss rule integrates the integrand's derivatives for all calls.

Limits that depend on x become part of the integrand, by a change of variable. Unlike Leibniz's rule, that
needs no value at a limit, where the integrand may be singular.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.solvers.contract import EQUATION, Batch
from trustopt._tracer.solvers.piecewise import Points, starts_of_runs
from trustopt._tracer.solvers.switches import Switches, locate
from trustopt._tracer.solvers.traces import Array

_NODES, _WEIGHTS = legendre.leggauss(16)
NODES, WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
LAST_COEFFICIENTS = (legendre.legvander(_NODES, 15)[:, -2:] * WEIGHTS[:, None] * [29, 31]).T
"""Gives the last two Legendre coefficients of the values at the nodes. They bound the rule's error."""
SHARES = np.array([NODES, NODES**2, 1 - (1 - NODES) ** 2, NODES])
SPACINGS = np.array([1 + 0 * NODES, 2 * NODES, 2 * (1 - NODES), 1 + 0 * NODES])
"""By a panel's `sides`: where its nodes lie, and the slope of that map. Once a range has had to be cut, the
nodes crowd towards its ends. That removes a singularity like 1/√t, as at the turning point of an orbit."""
TOLERANCE = 1e-5
"""For that bound, as a share of ∫|f|. On a smooth integrand the error is about its square."""
ROUGH_TOLERANCE = 1e-2
"""What must be reached where the refinement ends, as beside a strong singularity."""
MOST_ROUNDS = 12
TOWARDS_AN_END = 0.5 * 4.0 ** -np.arange(1, 6)
"""A panel at a limit or a switch is also cut at these shares of its width, since it may be singular there."""
NARROWEST = 1e-6
"""As a share of its position. A narrower panel is not cut, or rounding would put nodes onto a singularity."""
MOST_SEARCHES = 3
"""How often all panels are cut in four, if the integral differs from SciPy's: we may have missed a peak."""
SAMPLE = 0.381966
"""The share of the range at which the recorded integrand is compared with the user's."""
NEGLIGIBLE = 1e-6
"""In a vector of integrals, one below this share of the largest is not held to its own size."""


@dataclass(slots=True)
class Integral:
    value: Any
    """A number, or for `quad_vec` an array, like the `sample` of the integrand."""
    error: float
    a: float
    b: float
    breaks: Sequence[float]
    sample: Any

    def values(self, part: Hashable, count: int) -> Any:
        return self.value


def time_at(a: float, b: float, share: float) -> float:
    if math.isfinite(b - a):
        return a + share * (b - a)
    if math.isfinite(a):
        return a + math.copysign(share, b)
    return b + math.copysign(share, a) if math.isfinite(b) else share


class Ranges:
    """Maps positions from 0 to 1 onto each call's range. An infinite one is reached by t = s / (1 − |s|)."""

    def __init__(self, integrals: Sequence[Integral], are_relative: Sequence[bool]) -> None:
        a, b = np.array([[each.a for each in integrals], [each.b for each in integrals]])
        relative, self._is_finite = np.array(are_relative), np.isfinite(b - a)
        self._are_finite = bool(self._is_finite.all())
        anchor = np.where(np.isfinite(a), a, np.where(np.isfinite(b), b, 0.0))
        self._shift = np.where(relative, anchor, 0.0)
        self.stretch = np.where(relative & self._is_finite, b - a, 1.0)
        """The user's t is `shift + stretch * time`, in terms of the recorded function's time."""
        self._anchor = anchor - self._shift
        self._low = np.where(np.isinf(a), np.sign(a), 0.0)
        span = np.where(
            self._is_finite, np.where(relative, 1.0, b - a), np.where(np.isinf(b), np.sign(b), 0.0)
        )
        self._span = span - self._low
        self._integrals = integrals

    def __call__(self, calls: Array, positions: Array) -> Points:
        s = self._low[calls] + self._span[calls] * positions
        if not self._are_finite:
            s = np.where(self._is_finite[calls], s, s / (1 - np.abs(s)))
        return Points(calls, self._anchor[calls] + s, np.zeros((calls.size, 0)))

    def slopes(self, calls: Array, positions: Array) -> Array:
        """The derivative of the time by the position."""
        span = self._span[calls]
        if self._are_finite:
            return span
        return np.where(
            self._is_finite[calls], span, span / (1 - np.abs(self._low[calls] + span * positions)) ** 2
        )

    def samples(self) -> Points:
        calls = np.arange(len(self._integrals))
        times = np.array([time_at(integral.a, integral.b, SAMPLE) for integral in self._integrals])
        times = np.divide(
            times - self._shift, self.stretch, np.full(calls.size, SAMPLE), where=self.stretch != 0
        )
        return Points(calls, times, np.zeros((calls.size, 0)))

    def edges(self) -> Array:
        """The limits and the user's break points. Each is a complex number, which sorts by its call first."""
        calls = np.arange(len(self._integrals))
        breaks = [
            complex(k, (t - integral.a) / (integral.b - integral.a))
            for k, integral in enumerate(self._integrals)
            for t in integral.breaks
            if min(integral.a, integral.b) < t < max(integral.a, integral.b)
        ]
        middles = calls[np.abs(self._span) == 2] + 0.5j if not self._are_finite else []
        return np.unique(np.concatenate([calls, calls + 1j, breaks, middles]))


class Panels(NamedTuple):
    """Parts of the calls' ranges, in terms of positions."""

    calls: Array
    starts: Array
    widths: Array
    sides: Array
    """1 if the panel begins at a limit or a switch, 2 if it ends at one, 3 if both, and else 0."""

    @classmethod
    def between(cls, edges: Array) -> Panels:
        inside = edges.real[1:] == edges.real[:-1]
        calls = edges.real[1:][inside].astype(int)
        return cls(calls, edges.imag[:-1][inside], np.diff(edges.imag)[inside], np.full(calls.size, 3))

    def at(self, which: Array) -> Panels:
        return Panels(*[array[which] for array in self])

    def cut(self, is_graded: bool) -> Panels:
        """Each in four. If `is_graded`, the parts grow ever narrower towards a limit or a switch."""
        shares = np.tile(np.linspace(0, 1, 5), (self.calls.size, 1))
        at_start, at_end = (self.sides[:, None] & side > 0 for side in (1, 2))
        if is_graded:
            shares = np.sort(np.hstack([shares, at_start * TOWARDS_AN_END, 1 - at_end * TOWARDS_AN_END]))
        sides = (at_start & (shares[:, :-1] == 0)) + 2 * (at_end & (shares[:, 1:] == 1))
        rows, columns = places = np.nonzero(parts := np.diff(shares))
        starts = self.starts[rows] + self.widths[rows] * shares[rows, columns]
        return Panels(self.calls[rows], starts, self.widths[rows] * parts[places], sides[places])


def search_positions(edges: Array) -> tuple[Array, Array]:
    """Where to look for the integrand's branches: all over the range, and very near its ends."""
    shares = np.concatenate(
        [[1e-9, 1e-6, 1e-4], (np.arange(64) + SAMPLE) / 64, 1 - np.array([1e-4, 1e-6, 1e-9])]
    )
    calls, starts, widths, _ = Panels.between(edges)
    return calls.repeat(shares.size), (starts[:, None] + widths[:, None] * shares).ravel()


class IntegralDerivatives:
    def __init__(self, batch: Batch) -> None:
        function = self._function = batch.functions[EQUATION]
        integrals: list[Integral] = batch.solutions
        ranges = self._ranges = Ranges(integrals, [equation.is_relative for equation in batch.equations])
        values = self._values = np.array([each.value for each in integrals], float).reshape(
            len(integrals), -1
        )
        errors = np.array([each.error for each in integrals])[:, None]
        samples = np.array([each.sample for each in integrals], float).reshape(values.shape)
        self.holds = function.reproduces(ranges.samples(), samples * ranges.stretch[:, None])
        edges, calls = ranges.edges(), np.zeros(0, int)
        if function.has_decisions:
            calls, before, after = locate(function, ranges, *search_positions(edges))
            edges = np.union1d(edges, calls + 0.5j * (before + after))
        totals = self._integrated(edges, errors)
        self.errors, jacobian = (totals[..., 0] - values).ravel(), totals[..., 1:]
        self.ties = function.ties(self._points)
        self._switches = None
        if calls.size:
            switches = Switches(function, ranges(calls, before), ranges(calls, after), self._largest)
            if switches.which.size:
                self._switches = switches
                moves = switches.jumps[..., None] * switches.times.by_parameters[:, None]
                np.add.at(jacobian, switches.times.points.calls, moves)
        self.jacobian = jacobian.reshape(values.size, -1)

    def _integrated(self, ends: Array, expected_errors: Array) -> Array:
        """The integral of each call and of its derivatives. Only coarse panels are cut and repeated."""
        panels, expected = Panels.between(ends), self._values
        kept: list[tuple[Array, Array]] = []
        totals, sizes = np.zeros((2, *expected.shape, self._function.width + 1))
        self._largest = np.zeros(expected.shape)
        for attempt in range(MOST_ROUNDS):
            calls, starts, widths, _ = panels
            integrals, magnitudes, errors, times, weights = self._by_gauss(panels)
            sums, scales = totals + self._by_call(calls, integrals), sizes + self._by_call(calls, magnitudes)
            scales += NEGLIGIBLE * scales.max(axis=1, keepdims=True)
            excess = np.fmax(errors / scales[calls], 0.0).max(axis=(1, 2)) / TOLERANCE
            is_coarse = excess > 1
            if attempt < MOST_SEARCHES:
                differs = np.abs(sums[..., 0] - expected) > 10 * (
                    expected_errors + TOLERANCE * scales[..., 0]
                )
                is_coarse |= differs.any(axis=1)[calls]
            can_be_cut = (widths > NARROWEST * starts) & (attempt + 1 < MOST_ROUNDS)
            if (excess[~can_be_cut] > ROUGH_TOLERANCE / TOLERANCE).any():
                raise Unrecordable("the derivative of its integral does not converge")
            done = ~(is_coarse & can_be_cut)
            kept.append(
                (calls[done].repeat(NODES.size), np.array([times[done].ravel(), weights[done].ravel()]))
            )
            if done.all():
                break
            totals += self._by_call(calls[done], integrals[done])
            sizes += self._by_call(calls[done], magnitudes[done])
            panels = panels.at(~done).cut(is_graded=attempt > 1)
        calls, nodes = (np.concatenate(parts, axis=-1) for parts in zip(*kept))
        order = np.argsort(calls, kind="stable")
        self._points = Points(calls[order], nodes[0, order], np.zeros((calls.size, 0)))
        self._weights = nodes[1, order]
        return sums

    def _by_gauss(self, panels: Panels) -> tuple[Array, ...]:
        """For each panel: the integrals, those of the magnitudes, their errors, and the nodes and weights."""
        calls, starts, widths, sides = panels
        owners = calls.repeat(NODES.size)
        positions = (starts[:, None] + widths[:, None] * SHARES[sides]).ravel()
        points = self._ranges(owners, positions)
        linear = self._function.linear(points)
        lengths = self._ranges.slopes(owners, positions) * (widths[:, None] * SPACINGS[sides]).ravel()
        values = np.concatenate([linear.value[..., None], linear.by_parameters], axis=2)
        if not np.isfinite(values.sum()):
            # Far in a tail exp(t) overflows, and 1 / (1 + exp(t)) is then 0 with slopes that are NaN.
            has_vanished = (linear.value == 0) & np.isnan(values).any(axis=2) & (self._values[owners] != 0)
            values[has_vanished], lengths[has_vanished.all(axis=1)] = 0.0, 0.0
        if self._function.has_decisions:
            np.maximum.at(self._largest, owners, np.abs(linear.value))
        terms = (values * lengths[:, None, None]).reshape(calls.size, NODES.size, -1)
        sums = WEIGHTS @ terms, WEIGHTS @ np.abs(terms), np.abs(LAST_COEFFICIENTS @ terms).sum(axis=1)
        weights = lengths.reshape(calls.size, -1) * WEIGHTS
        return (
            *[each.reshape(-1, *values.shape[1:]) for each in sums],
            points.times.reshape(weights.shape),
            weights,
        )

    def _by_call(self, calls: Array, terms: Array) -> Array:
        sums = np.zeros((len(self._largest), *terms.shape[1:]))
        if calls.size:
            starts = starts_of_runs(calls)
            sums[calls[starts]] = np.add.reduceat(terms, starts)
        return sums

    def curvature(self, weights: Array) -> Array:
        points, width = self._points, self._function.width
        weights = weights.reshape(self._values.shape)
        at_nodes = weights[points.calls] * self._weights[:, None]
        total = self._function.curvature(points, at_nodes, np.zeros((points.calls.size, 0, width)))
        if self._switches:
            calls = self._switches.times.points.calls
            total += self._switches.curvature(np.zeros((calls.size, 0, width)), weights[calls])
        return total
