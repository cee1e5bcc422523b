"""Polynomials in raw dates, whose terms cancel: the fit is right, or it fails and says why."""

import numpy as np
import pytest
from functions import untraceable

from trustopt import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning", "ignore::RuntimeWarning")
ENTRIES = "traced", "jac", "black box", "residuals", "black residuals"
PHASE = np.linspace(-1, 1, 36)


def fit(powers, dates, y, entry, start=0.0):
    """The result, and its sum of squares over the least one, which centred dates give."""
    columns, x0 = dates[:, None] ** np.array(powers), np.full(len(powers), start)

    def residuals(p):
        return columns @ p - y

    def fun(p):
        return np.sum(residuals(p) ** 2)

    if "residuals" in entry:
        result = least_squares(residuals if entry == "residuals" else untraceable(residuals), x0)
    else:
        jac = (lambda p: 2 * residuals(p) @ columns) if entry == "jac" else None
        result = minimize(fun if entry == "traced" else untraceable(fun), x0, jac=jac)
    return result, fun(result.x) / np.linalg.lstsq(np.vander(PHASE, max(powers) + 1), y)[1][0]


def data(degree):
    return np.polyval(np.ones(degree + 1), PHASE) + 0.05 * np.cos(7 * np.arange(PHASE.size))


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(("degree", "dates"), [(2, 2.46e6 + 300 * PHASE), (3, 2000 + 25 * PHASE)])
def test_a_fit_that_double_precision_can_hold_is_right(degree, dates, entry, start):
    result, excess = fit(range(degree + 1), dates, data(degree), entry, start)
    assert result.success
    assert excess < 1.001


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_cubic_in_julian_dates_is_right_or_fails(entry):
    result, excess = fit(range(4), 2.46e6 + 100 * PHASE, data(3), entry)
    assert excess < 1.5 or not result.success  # Rounding alone changes f by some tenths of itself.


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_fit_that_rounding_hides_fails_and_names_the_cure(entry):
    result, _ = fit(range(5), 2.46e6 + 100 * PHASE, data(4), entry)
    assert not result.success
    assert "Centre the data" in result.message


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_repeated_term_is_a_family_of_minimizers(entry):
    result, excess = fit([0, 1, 1], 2000 + 25 * PHASE, data(1), entry)
    assert result.success
    assert excess < 1.001


def test_a_peak_that_widens_into_a_constant_is_no_fit():
    t = 2000 + 12 * PHASE
    for height in 10, 100:
        y = height * (np.exp(-((t - 2001) ** 2) / 8) + 0.02 * np.cos(5 * t))

        def fun(p, y=y):
            return np.sum((p[0] * np.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)) - y) ** 2)

        result = minimize(untraceable(fun), [1.0, 0.0, 1.0])
        assert not result.success or result.fun < 0.01 * height**2
