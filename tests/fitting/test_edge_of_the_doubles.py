"""Fits in units that take a sum of squares beyond the range of the doubles."""

import numpy as np
import pytest

import trustopt

TIMES = np.linspace(0, 4, 30)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


@pytest.mark.parametrize("unit", [1e-140, 1e-155, 1e-160, 1e-200])
def test_tiny_residuals_give_the_answer_or_name_the_underflow(unit):
    fit = trustopt.least_squares(lambda p: unit * (decay(TIMES, *p) - decay(TIMES, 2, 1.3)), [1.0, 1.0])
    assert fit.x == pytest.approx([2, 1.3], rel=1e-5) if fit.success else "underflow" in fit.message


def test_curve_fit_does_not_return_its_start_under_huge_sigmas():
    with pytest.raises(RuntimeError, match="underflow"):
        trustopt.curve_fit(decay, TIMES, decay(TIMES, 2, 1.3), [1, 1], sigma=np.full(30, 1e170))


def test_an_exact_fit_may_have_tiny_residuals():
    assert trustopt.least_squares(lambda p: np.array([p[0] - 1, 1e-200 * p[0]]), [1.0]).success
