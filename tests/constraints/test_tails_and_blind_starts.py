"""Constrained runs along a tail, and from starts that say nothing of the problem's scale."""

import numpy as np
import pytest

import trustopt
from trustopt._core.state import Code

CENTRE = np.array([1.0, 2.0])
POSITIVE = [(0, None)] * 2
BOTH_WAYS = pytest.mark.parametrize("jac", [None, "2-point"])


def solve(fun, x0, kind, constraint, jac="2-point", bounds=None):
    constraints = {"type": kind, "fun": constraint, "jac": None if callable(jac) else jac}
    return trustopt.minimize(fun, np.array(x0, float), jac=jac, bounds=bounds, constraints=constraints)


def peak(x):
    return -np.exp(-np.sum((x - CENTRE) ** 2))


@BOTH_WAYS
def test_an_underflowed_peak_is_no_minimum_on_a_circle(jac):
    result = solve(peak, [300, 300], "eq", lambda x: x @ x - 1800, jac)
    assert result.status == Code.PLATEAU


@BOTH_WAYS
def test_a_constant_finds_a_point_on_a_circle(jac):
    result = solve(lambda x: 0.0, [300, 200], "eq", lambda x: x @ x - 1800, jac)
    assert result.success and result.x @ result.x == pytest.approx(1800)


@pytest.mark.parametrize(("kind", "jac"), [("ineq", None), ("eq", None), ("ineq", "2-point")])
def test_a_hyperbola_has_no_point_nearest_to_its_asymptote(kind, jac):
    result = solve(lambda x: 1 + x[0], [1, 1], kind, lambda x: x[0] * x[1] - 1, jac, POSITIVE)
    assert result.status == Code.PLATEAU and "x[1]" in result.message


def test_a_black_box_on_an_exponential_tail_is_a_plateau():
    result = solve(lambda x: 1 + x[0], [1, 1], "ineq", lambda x: x[0] - np.exp(-x[1]))
    assert result.status == Code.PLATEAU


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: 1 + x[0] + 1e-8 * x[1], 1 + 2e-4),
        (lambda x: 1 + (x[0] - 1e-3) ** 2, 1),
        (lambda x: 1 + np.maximum(x[0] - 1e-2, 0) ** 3, 1),
    ],
)
def test_a_minimizer_far_along_a_hyperbola_is_no_tail(fun, least):
    result = solve(fun, [1, 1], "ineq", lambda x: x[0] * x[1] - 1, None, POSITIVE)
    assert result.success and result.fun == pytest.approx(least, abs=1e-9)


def test_a_well_with_straight_sides_is_resolved_at_a_distant_date():
    date = 1.7e9
    result = solve(lambda x: np.hypot(1, x - date - 2).sum(), [1, 1], "ineq", lambda x: 3 - np.sum(x - date))
    assert result.success and result.x - date == pytest.approx([1.5, 1.5], abs=1e-4)


def test_a_wide_quartic_maximum_at_zero_is_left():
    scale = 2.0**20

    def fun(x):
        u, v = float(x[0]) / scale, float(x[1]) / scale
        return 1e10 * (2 * u**6 / 3 - u**4 + (v - 2) ** 2 - 1)

    def jac(x):
        u, v = float(x[0]) / scale, float(x[1]) / scale
        return 1e10 / scale * np.array([4 * u**5 - 4 * u**3, 2 * (v - 2)])

    constraint = {"type": "ineq", "fun": lambda x: 1 - x[1] / scale, "jac": lambda x: [0, -1 / scale]}
    result = trustopt.minimize(fun, [0, 0.3 * scale], jac=jac, constraints=constraint)
    assert result.success and np.abs(result.x) == pytest.approx([scale, scale], rel=1e-5)


def test_a_wave_from_its_crest_at_zero_ends_in_a_trough_nearby():
    result = solve(lambda x: np.cos(x[0]) + (x[1] - 2) ** 2 - 1, [0, 0.3], "ineq", lambda x: 1 - x[1])
    assert result.success and result.fun == pytest.approx(-1) and abs(result.x[0]) < 100


@pytest.mark.parametrize("scale", [1e-12, 1e-20])
def test_a_tiny_black_box_starts_from_zero(scale):
    result = solve(lambda x: np.cosh(x / scale - CENTRE).sum(), [0, 0], "ineq", lambda x: 2 - x.sum() / scale)
    assert result.success and result.x / scale == pytest.approx([0.5, 1.5], abs=1e-5)
