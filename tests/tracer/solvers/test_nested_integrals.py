"""Double integrals, vectors of integrals, and integrals within the callbacks of other solvers."""

import math
import warnings

import numpy as np
import pytest
from scipy import special
from scipy.integrate import dblquad, odeint, quad, quad_vec
from scipy.optimize import brentq, fsolve
from solver_models import TIGHT, assert_right

import trustopt

INF = np.inf
POINTS = np.linspace(0.4, 2, 7)


def decay(t, p):
    return p[0] * np.exp(-p[1] * t)


def area(p, upto):
    """That under `decay`."""
    return p[0] / p[1] * (1 - np.exp(-p[1] * upto))


def bell(y, x, a, b):
    return math.exp(-a * x * x - b * y * y)


def with_a_memory(p):
    def rate(y, t):
        return quad(decay, 0, t, (p,))[0]

    return odeint(rate, 0, np.r_[0, POINTS], **TIGHT)[1:, 0]


CLOSED_FORMS = {
    "rectangles": (
        lambda p: [dblquad(bell, 0, w, 0, 1, tuple(p))[0] for w in POINTS],
        lambda p: (
            np.pi / 4 * special.erf(p[0] ** 0.5 * POINTS) * special.erf(p[1] ** 0.5) / np.prod(p) ** 0.5
        ),
    ),
    "the plane": (
        lambda p: [dblquad(bell, -INF, INF, -INF, INF, tuple(p))[0]],
        lambda p: np.pi / np.prod(p) ** 0.5,
    ),
    "triangles": (
        lambda p: [dblquad(lambda y, x: decay(y, p), 0, w, 0, lambda x: x)[0] for w in POINTS],
        lambda p: (p[0] * POINTS - area(p, POINTS)) / p[1],
    ),
    "limits that move": (
        lambda p: [dblquad(lambda y, x: x * y, 0, p[0], lambda x: x, lambda x: p[1] * x)[0]],
        lambda p: (p[1] ** 2 - 1) * p[0] ** 4 / 8,
    ),
    "a root at the inner limit": (
        lambda p: [quad(lambda x: quad(lambda y: np.sqrt(p[0] * y), 0, p[1] * x)[0], 0, 1)[0]],
        lambda p: 4 / 15 * p[0] ** 0.5 * p[1] ** 1.5,
    ),
    "inner tails": (
        lambda p: [
            quad(lambda x: quad(decay, x, INF, (p,))[0], 0, 1)[0],
            quad(lambda x: quad(decay, INF, x, (p,))[0], 0, 1)[0],
            quad(lambda x: quad(lambda t: decay(-t, p), -INF, -x)[0], 0, 1)[0],
            quad(lambda x: quad(lambda t: decay(-t, p), -x, -INF)[0], 0, 1)[0],
        ],
        lambda p: area(p, 1) / p[1] * np.array([1, -1, 1, -1]),
    ),
    "an inner integral of the parameters alone": (
        lambda p: [quad(lambda x: x / quad(decay, 0, 2, (p,))[0], 0, 1)[0]],
        lambda p: 0.5 / area(p, 2),
    ),
    "constant integrands": (
        lambda p: [
            quad(lambda x: p[0] * quad(lambda y: 3, 0, 1)[0] * quad(lambda y: x, 0, p[1])[0], 0, 1)[0]
        ],
        lambda p: 1.5 * p[0] * p[1],
    ),
    "quantiles": (
        lambda p: [brentq(lambda u, q: quad(decay, 0, u, (p,))[0] - q, 0, 9, (q,)) for q in POINTS / 9],
        lambda p: -np.log1p(-POINTS / 9 * p[1] / p[0]) / p[1],
    ),
    "a sharp edge and a tail that overflows": (
        lambda p: [
            brentq(lambda u: quad(lambda t: 1 / (np.exp(20 * p[0] * (t - u)) + 1), 0, INF)[0] - p[1], 0, 9)
        ],
        lambda p: np.log(np.expm1(20 * p[0] * p[1])) / (20 * p[0]),
    ),
    "a system": (
        lambda p: fsolve(lambda u: quad(decay, 0, u[0], (p,))[0] - 0.2, 0.1, xtol=1e-12),
        lambda p: -np.log1p(-0.2 * p[1] / p[0]) / p[1],
    ),
    "an ODE": (with_a_memory, lambda p: (p[0] * POINTS - area(p, POINTS)) / p[1]),
    "a vector": (
        lambda p: quad_vec(lambda t: POINTS * decay(POINTS * t, p), 0, 1)[0],
        lambda p: area(p, POINTS),
    ),
    "a matrix up to infinity": (
        lambda p: quad_vec(lambda t: decay(t * np.array([[1, 2], [3, 4.0]]), p), p[0], INF)[0],
        lambda p: decay(p[0] * np.arange(1, 5), p) / p[1] / np.arange(1, 5),
    ),
    "vectors of one number": (
        lambda p: [quad_vec(decay, 0, w, args=(p,))[0] for w in POINTS],
        lambda p: area(p, POINTS),
    ),
    "a vector with jumps that move": (
        lambda p: quad_vec(lambda t: np.where(t < p[1] * POINTS[:2], p[0] * t, 0), 0, 2)[0],
        lambda p: p[0] * (p[1] * POINTS[:2]) ** 2 / 2,
    ),
    "a tail that overflows": (
        lambda p: [quad(lambda t: 1 / (np.exp(50 * p[0] * (t - p[1])) + 1), 0, INF)[0]],
        lambda p: np.logaddexp(0, 50 * p[0] * p[1]) / (50 * p[0]),
    ),
    "a dose of zero": (
        lambda p: [brentq(lambda u, c: u - (c / p[1]) ** p[0], -1, 9, (c,)) for c in POINTS - 0.4],
        lambda p: ((POINTS - 0.4) / p[1]) ** p[0],
    ),
}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_against_a_closed_form(name):
    model, truth = CLOSED_FORMS[name]
    assert_right(lambda p: np.array(model(p)), [0.8, 1.3], truth, 1e-6, recorded_at=[0.9, 1.1])


ROUGH = {
    "large exponents": lambda y, p: p[0] * np.exp(400 + p[1] * y) * math.exp(-400),
    "kink": lambda y, p: p[0] * abs(y - p[1] / 3),
    "branch": lambda y, p: p[0] if y < p[1] / 3 else y,
    "a peak that narrows during the run": lambda y, p: p[0] / (1 + (40 * (p[1] - 0.98) * (y - 0.3)) ** 2),
}


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_inner_integral_gets_differences(name):
    def outer(x, width, p):
        return x * quad(ROUGH[name], 0, width, (p,))[0]

    def model(p):
        return np.array([quad(outer, 0, 1, (width, p))[0] for width in POINTS[:3]])

    data = model([2.0, 1.6])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = trustopt.least_squares(lambda p: model(p) - data, [1.5, 1.0])
    assert any("an integral within a callback" in str(warning.message) for warning in caught)
    assert result.derivatives == "finite differences"
    assert result.x == pytest.approx([2.0, 1.6], rel=1e-4)
