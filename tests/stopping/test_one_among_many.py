"""Many well-behaved variables must not hide a saddle, an inflection or a tail in a few others."""

import numpy as np
import pytest
from functions import untraceable
from scipy.optimize import Bounds

from trustopt import minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning", "ignore::RuntimeWarning")
PLATEAU = 9
SOURCES = pytest.mark.parametrize("source", ["traced", "jac"])

INFLECTION = (lambda u: u**3 + u**4 / 4, lambda u: 3 * u**2 + u**3)
WELL = (lambda u: -np.exp(-(u**2)), lambda u: 2 * u * np.exp(-(u**2)))
BELL = (lambda u: np.exp(-(u**2)), lambda u: -2 * u * np.exp(-(u**2)))
TAIL = (lambda u: np.exp(-u), lambda u: -np.exp(-u))
TWO_WELLS = (lambda u: (u**2 - 1) ** 2, lambda u: 4 * u * (u**2 - 1))
HINGE = (lambda u: np.maximum(0, 1 - u) ** 3, lambda u: -3 * np.maximum(0, 1 - u) ** 2)
CONCAVE_KINK = (lambda u: u**2 - np.abs(u), lambda u: 2 * u - np.sign(u))


def among_many(term, start, source, n=80, offset=0.0, bounded=False):
    """Minimizes a term in x[0] − offset, plus a bowl in the other variables whose least value is 0."""
    f, slope = term
    weights, centres = np.linspace(1, 6, n - 1), np.sin(np.arange(1, n))
    lower = np.append(-np.inf, np.where(np.arange(1, n) % 2, -0.3, -np.inf)) if bounded else -np.inf
    least = weights @ (np.maximum(np.append(0, centres), lower)[1:] - centres) ** 2

    def fun(x):
        return f(x[0] - offset) + np.sum(weights * (x[1:] - centres) ** 2) - least

    def jac(x):
        return np.append(slope(x[0] - offset), 2 * weights * (x[1:] - centres))

    x0, bounds = np.append(offset + start, np.full(n - 1, 3.0)), Bounds(lower, np.inf) if bounded else None
    if source == "traced":
        return minimize(fun, x0, bounds=bounds)
    return minimize(untraceable(fun), x0, jac=jac, bounds=bounds)


SETTINGS = pytest.mark.parametrize(
    "setting",
    [{}, {"offset": 2e3}, {"offset": 2.46e6}, {"bounded": True}, {"n": 10_000}],
    ids=["plain", "year", "Julian date", "bounds", "10,000"],
)


@SOURCES
@SETTINGS
@pytest.mark.parametrize(
    ("term", "start", "least"),
    [(INFLECTION, 1.0, -27 / 4), (INFLECTION, 0.0, -27 / 4), (TWO_WELLS, 0.0, 0.0), (HINGE, 0.0, 0.0)],
    ids=["down to an inflection", "from an inflection", "from a maximum", "hinge"],
)
def test_the_minimum_is_reached(term, start, least, setting, source):
    result = among_many(term, start, source, **setting)
    assert result.success, result
    assert result.fun == pytest.approx(least, abs=1e-5)


@SOURCES
@SETTINGS
@pytest.mark.parametrize("start", [4.0, 9.0, 18.0])
def test_a_start_on_the_tail_of_a_well_is_no_minimizer(start, setting, source):
    result = among_many(WELL, start, source, **setting)
    assert result.status == PLATEAU or result.fun == pytest.approx(-1)


@SOURCES
@SETTINGS
@pytest.mark.parametrize(("term", "start"), [(BELL, 0.5), (TAIL, 22.0)], ids=["bell", "far tail"])
def test_a_tail_has_no_minimizer(term, start, setting, source):
    assert not among_many(term, start, source, **setting).success


@SOURCES
def test_a_kink_is_not_blamed_on_the_gradient_where_other_variables_are_on_bounds(source):
    result = among_many(CONCAVE_KINK, 0.0, source, n=3000, bounded=True)
    assert result.success, result
    assert result.fun == pytest.approx(-1 / 4)


def test_a_tail_along_a_mixture_of_thousands_of_variables_has_no_minimizer():
    mixture = np.random.default_rng(0).normal(size=6000)
    mixture /= np.linalg.norm(mixture)
    weights = np.linspace(1, 3, mixture.size)

    def fun(x):
        along = np.sum(mixture * x)
        return np.logaddexp(0, -along) + np.sum(weights * (x - along * mixture - 1) ** 2)

    assert not minimize(fun, np.full(mixture.size, 2.0)).success


@pytest.mark.parametrize("bend", [0.0, 0.2], ids=["straight", "bent like an S"])
@pytest.mark.parametrize("n", [120, 400])
def test_a_rod_buckles_above_eulers_load(n, bend):
    """The straight rod is a saddle, whose one negative eigenvalue is tiny beside the largest."""
    h, load = 1 / (n + 1), 1.3 * np.pi**2

    def both(angles):
        turns = np.diff(np.pad(angles, 1))
        energy = turns @ turns / (2 * h) + load * h * np.sum(np.cos(angles) - 1)
        return energy, -np.diff(turns) / h - load * h * np.sin(angles)

    start = bend * np.sin(2 * np.pi * h * np.arange(1, n + 1))
    result = minimize(untraceable(both), start, jac=True)
    assert result.success, result
    assert result.fun < -0.5


@pytest.mark.parametrize("n", [30, 3000])
def test_a_free_chain_under_a_net_load_is_unbounded(n):
    load = np.sin(np.arange(n) ** 2)
    load += 1e-6 - load.mean()
    result = minimize(lambda u: np.sum(np.diff(u) ** 2) - np.sum(load * u), np.zeros(n))
    assert not result.success
