"""Derivatives of roots and integrals, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from scipy.integrate import quad
from solver_models import assert_right

POINTS = np.array([0.0, 0.5, 1.0, 2.5])
POSITIVE = st.floats(0.4, 3)
FEW = settings(max_examples=6, derandomize=True, deadline=None)


def lambert(p):
    """The root of u exp(p₀u) = p₁ + v."""
    return special.lambertw(p[0] * (p[1] + POINTS)).real / p[0]


def excess(u, a, b, v):
    return u * np.exp(a * u) - b - v


def slope(u, a, b, v):
    return (1 + a * u) * np.exp(a * u)


FINDERS = {
    **{
        name: lambda *args, name=name: getattr(optimize, name)(excess, 0, 9, args)
        for name in ("brentq", "brenth", "ridder", "bisect", "toms748")
    },
    "full output": lambda *args: optimize.brentq(excess, 0, 9 + args[0], args, full_output=True)[0],
    "secant": lambda *args: optimize.newton(excess, 1.0, args=args),
    "newton": lambda *args: optimize.newton(excess, args[1], slope, args, full_output=True)[0],
    "root_scalar": lambda *args: optimize.root_scalar(excess, args, bracket=(0, 9)).root,
    "root_scalar pair": lambda *args: (
        optimize.root_scalar(lambda u: (excess(u, *args), slope(u, *args)), x0=1, fprime=True).root
    ),
    "fsolve": lambda *args: optimize.fsolve(excess, 1, args)[0],
    "fixed_point": lambda a, b, v: optimize.fixed_point(lambda u: (b + v) * np.exp(-a * u), 1.0),
    **{
        name: lambda *args, name=name: optimize.root(excess, [1.0], args, name, tol=1e-11).x[0]
        for name in ("hybr", "lm", "broyden1")
    },
}


@pytest.mark.parametrize("find", FINDERS.values(), ids=FINDERS)
def test_one_rule_serves_every_root_finder(find):
    assert_right(lambda p: [find(p[0], p[1], v) for v in POINTS], [0.7, 1.3], lambert, 1e-7, [0.5, 1.0])


def test_newton_on_an_array():
    model = lambda p: optimize.newton(excess, np.ones(4), slope, (p[0], p[1], POINTS))  # noqa: E731
    assert_right(model, [0.7, 1.3], lambert, 1e-7)


def test_vectorize_and_map():
    def model(p):
        one = lambda v: optimize.brentq(excess, 0, 9, (p[0], p[1], v))  # noqa: E731
        return np.vectorize(one)(POINTS) + np.array(list(map(one, POINTS)))

    assert_right(model, [0.7, 1.3], lambda p: 2 * lambert(p), 1e-7, [0.5, 1.0])


@FEW
@given(POSITIVE, POSITIVE, st.sampled_from([1e-8, 1.0, 1e8]))
def test_a_chain_of_systems_in_any_units(a, b, unit):
    """Each call reads the last one's answer."""

    def equations(u, product, ratio):
        return [u[0] * u[1] - product, u[0] / u[1] - ratio]

    def model(p):
        found = [np.array([1.0, 1.0])]
        for _ in range(3):
            last = found[-1]
            found.append(
                optimize.fsolve(equations, last, (p[0] * last[0] / unit, p[1] * last[1]), xtol=1e-11)
            )
        return np.array(found)

    def truth(p):
        found = [np.array([1.0, 1.0])]
        for _ in range(3):
            product, ratio = p[0] * found[-1][0] / unit, p[1] * found[-1][1]
            found.append(np.sqrt([product * ratio, product / ratio]))
        return found

    assert_right(model, [a * unit, b], truth, 1e-7)


def test_an_equation_with_branches():
    def model(p):
        return [
            optimize.brentq(lambda u, v=v: (p[0] * u if u < 1 else p[0] * u**3) - p[1] - v, 0, 9)
            for v in POINTS
        ]

    def truth(p):
        ratio = (p[1] + POINTS) / p[0]
        return np.where(ratio < 1, ratio, np.cbrt(ratio))

    assert_right(model, [1.5, 0.3], truth, 1e-7, recorded_at=[0.9, 0.3])


def test_a_tie_within_the_equation_keeps_the_curvature():
    """|au|² has no kink at a = 0, although the formula for its factors has."""

    def model(p):
        return [optimize.brentq(lambda u: u + abs(p[0] * u) * abs(2 * p[0] * u) - p[1], 0, 9)]

    assert_right(model, [0.0, 1.3], lambda p: 2 * p[1] / (1 + np.sqrt(1 + 8 * p[0] ** 2 * p[1])), 1e-6)


@FEW
@given(POSITIVE, POSITIVE, st.sampled_from([1e-6, 1.0, 1e6]))
def test_integrals_with_limits_that_depend_on_x(a, b, unit):
    def model(p):
        return [quad(lambda t: math.exp(-((t / p[0]) ** 2)), -p[1], v * unit)[0] / unit for v in POINTS]

    def truth(p):
        return (
            p[0] * np.sqrt(np.pi) / 2 * (special.erf(POINTS * unit / p[0]) + special.erf(p[1] / p[0])) / unit
        )

    assert_right(model, [a * unit, b * unit], truth, 1e-7, recorded_at=[unit, unit])


INTEGRALS = {
    "to infinity": (
        lambda p: quad(lambda t: t ** p[0] * np.exp(-p[1] * t), 0, np.inf),
        lambda p: special.gamma(p[0] + 1) / p[1] ** (p[0] + 1),
    ),
    "from infinity": (
        lambda p: quad(lambda t: np.exp(p[0] * t), -np.inf, p[1]),
        lambda p: np.exp(p[0] * p[1]) / p[0],
    ),
    "back from infinity": (
        lambda p: quad(lambda t: np.exp(-p[0] * t), np.inf, p[1]),
        lambda p: -np.exp(-p[0] * p[1]) / p[0],
    ),
    "whole line": (
        lambda p: quad(lambda t: np.exp(p[1] * t - p[0] * t * t), -np.inf, np.inf),
        lambda p: np.sqrt(np.pi / p[0]) * np.exp(p[1] ** 2 / 4 / p[0]),
    ),
    "backwards": (
        lambda p: quad(lambda t, a, b: b * np.cos(a * t), 30, 0, (p[0], p[1])),
        lambda p: -p[1] * np.sin(30 * p[0]) / p[0],
    ),
    "empty": (
        lambda p: quad(lambda t: np.exp(p[0] * t), 1.3, p[1]),
        lambda p: (np.exp(p[0] * p[1]) - np.exp(p[0] * 1.3)) / p[0],
    ),
    "singular at a limit that moves": (
        lambda p: quad(lambda t: p[0] * t / np.sqrt(p[1] - t), 0, p[1]),
        lambda p: p[0] * 4 / 3 * p[1] ** 1.5,
    ),
    "singular power": (lambda p: quad(lambda t: p[1] * t ** (p[0] - 1), 0, 1), lambda p: p[1] / p[0]),
    "narrow peak": (
        lambda p: quad(lambda t: p[1] / (1e-4 + (t - p[0]) ** 2), -5, 5, points=[p[0]]),
        lambda p: 100 * p[1] * (np.arctan(100 * (5 - p[0])) + np.arctan(100 * (5 + p[0]))),
    ),
    "jump that moves": (
        lambda p: quad(lambda t: p[1] * t if t < p[0] ** 2 else t * t, 0, 2),
        lambda p: p[1] * p[0] ** 4 / 2 + (8 - p[0] ** 6) / 3,
    ),
    "kink that moves": (
        lambda p: quad(lambda t: max(t - p[0], 0) * np.exp(-p[1] * t), 0, np.inf),
        lambda p: np.exp(-p[0] * p[1]) / p[1] ** 2,
    ),
    "fixed jump and a limit that moves": (
        lambda p: quad(lambda t: p[0] * t * (t > 0.5), 0, p[1]),
        lambda p: p[0] * (p[1] ** 2 - 0.25) / 2,
    ),
}


@pytest.mark.parametrize(("integral", "truth"), INTEGRALS.values(), ids=INTEGRALS)
def test_hard_integrals(integral, truth):
    assert_right(lambda p: [integral(p)[0]], [0.7, 1.3], truth, 5e-5, recorded_at=[0.8, 1.1], step=5e-4)


def test_an_integrand_that_is_zero_has_a_derivative_that_is_not():
    def model(p):
        return [quad(lambda t: p[0] * np.exp(-p[1] * t * t), -9, 11)[0]]

    assert_right(model, [0.0, 8.0], lambda p: p[0] * np.sqrt(np.pi / p[1]), 1e-7)


def test_a_root_as_the_limit_of_an_integral():
    def model(p):
        end = optimize.brentq(lambda u: u**3 - p[1], 0, 9)
        return [quad(lambda t: np.exp(p[0] * t), 0, end)[0]]

    assert_right(model, [0.7, 1.3], lambda p: np.expm1(p[0] * np.cbrt(p[1])) / p[0], 1e-7)
