"""Points that pass every local test, although f is lower along a valley or on a far finer scale."""

import numpy as np
import pytest

import trustopt


def test_a_noisy_valley_that_hardly_slopes_is_no_minimizer():
    """From a start of ones, Morse's potential in SI units becomes nearly a constant, with few digits."""
    r = 1e-10 * np.linspace(0.6, 2.6, 25)

    def morse(p):
        return p[0] * (1 - np.exp(-p[1] * (r - p[2]))) ** 2

    truth = [7e-19, 1.9e10, 7.4e-11]
    y = morse(truth) + 0.02 * morse(truth).std() * np.random.default_rng(0).normal(size=r.size)

    def squares(p):
        return np.sum((morse(p) - y) ** 2)

    for start in [0.696592, 2.31857e-05, 3.20968e-05], np.ones(3):
        result = trustopt.minimize(squares, start, options={"maxiter": 150})
        assert not result.success or result.fun <= squares(truth)


def test_a_spike_on_one_data_point_is_no_minimizer_if_a_wider_peak_gains_a_little():
    rng = np.random.default_rng(233)
    rng.integers([5, 3, 3])
    t = np.linspace(8, 32, 40)
    y = np.exp(-((t - 20 - rng.normal()) ** 2) / 8) + 0.02 * rng.normal(size=t.size)

    def squares_and_gradient(p):
        p = np.frombuffer(p.tobytes())  # No recording can follow this.
        z = (t - p[1]) / p[2]
        shape = np.exp(-z * z / 2)
        r = p[0] * shape - y
        return r @ r, 2 * np.array([shape, p[0] * shape * z / p[2], p[0] * shape * z * z / p[2]]) @ r

    on_the_first_point = y[1:] @ y[1:]
    results = [
        trustopt.minimize(squares_and_gradient, spike, jac=True, options={"maxiter": 100})
        for spike in ([231, 7.342, 0.155], [200, 7.3, 0.16])
    ]
    has_left = [result.fun < 0.9 * on_the_first_point for result in results]
    assert any(has_left)
    assert all(left or not result.success for left, result in zip(has_left, results))


@pytest.mark.parametrize("offset", [1e12, 1e13])
def test_a_saddle_is_left_although_another_variable_has_a_huge_offset(offset):
    def f(x):
        return (x[0] - offset) ** 2 + (x[1] ** 2 - 1) ** 2

    def jac(x):
        t, y = np.frombuffer(x.tobytes())  # No recording can follow this, so H comes from differences.
        return np.array([2 * (t - offset), 4 * y * (y * y - 1)])

    result = trustopt.minimize(lambda x: f(np.frombuffer(x.tobytes())), [offset + 1, 0.0], jac=jac)
    assert result.success
    assert abs(result.x[1]) == pytest.approx(1, abs=1e-3)
