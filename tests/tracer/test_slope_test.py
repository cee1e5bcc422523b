"""The derivative by each variable is tested, however small its effect is beside that of the others."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defvjp, primitive
from far_from_the_recording import expand
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import trustopt
from trustopt._tracer import Untraceable
from trustopt._tracer.generic_points import irregular, nearby
from trustopt._tracer.slope_test import Segment


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 30, 3000]), st.sampled_from([0, 0.5, 1.1, -1]))
def test_one_wrong_slope_is_found_with_few_calls(seed, n, factor):
    rng, calls = np.random.default_rng(seed), []
    units, weights = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-3, 2, n)

    def f(x):
        calls.append(None)
        return np.array([weights @ np.exp(x / units)])

    segment = Segment.between(units, nearby(units))
    centre, slopes = f(segment.middle), irregular(1) * weights / units * np.exp(segment.middle / units)
    assert not segment.refutes(f, centre, slopes)
    assert len(calls) <= 25
    slopes[rng.integers(n)] *= factor
    assert segment.refutes(f, centre, slopes)


@given(st.integers(0, 10**6), st.sampled_from([1e-12, 1e-7, 1e-4, 1e-2]))
def test_noise_and_kinks_refute_nothing(seed, noise):
    rng = np.random.default_rng(seed)
    A, b, x = rng.normal(size=(300, 4)), rng.normal(size=300), rng.normal(size=4)

    def f(x):
        return np.array([abs(A @ x - b).sum() + noise * rng.normal()])

    segment = Segment.between(x, nearby(x))
    slopes = irregular(1) * (np.sign(A @ segment.middle - b) @ A)
    assert not segment.refutes(f, f(segment.middle), slopes)


def test_a_wrong_rule_beside_a_large_term():
    cube = primitive(lambda x: x**3)
    defvjp(cube, lambda ans, x: lambda g: 2 * g * x**2)
    with pytest.raises(Untraceable, match="disagrees"):
        expand(lambda x: anp.sum(x[1:] ** 2) + cube(x[0]), [1, *[300] * 99])


@pytest.mark.parametrize("method", [None, "lm", "trf"])
@pytest.mark.parametrize(
    "tidy",
    [lambda a: np.round(a, 11), lambda a: np.floor(a * 1e11) / 1e11, lambda a: (a * 1e11).astype(int) / 1e11],
)
@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_rounding_does_not_change_an_error_bar(method, tidy):
    t = np.linspace(1, 2, 20)
    y = 4 * t + 0.1 * np.cos(9 * t * t)
    (b,), covariance = trustopt.curve_fit(lambda t, b: b * tidy(b * t), t, y, [1.5], method=method)
    variance = np.sum((b * b * t - y) ** 2) / 19
    assert_allclose(covariance[0, 0], variance / np.sum((2 * b * t) ** 2), rtol=0.01)


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
class TestOtherLibraries:
    def test_a_detached_factor_in_a_fit(self):
        torch = pytest.importorskip("torch")
        t = torch.linspace(1, 2, 5, dtype=torch.float64)
        fit = trustopt.least_squares(lambda p: p[0] * p[0].detach() * t - 4 * t, t[:1].clone())
        assert_allclose(np.ravel(fit.jac), 4 * t.numpy(), rtol=1e-5)

    def test_a_detached_factor_that_is_zero_at_the_start(self):
        torch = pytest.importorskip("torch")
        x = torch.ones(2, dtype=torch.float64)
        assert_allclose(trustopt.derivatives(lambda x: (x - 1) @ (x - 1).detach(), x).hess(x), 2 * np.eye(2))

    def test_a_start_on_a_branch_of_its_own(self):
        torch = pytest.importorskip("torch")

        def f(x):
            safe = torch.where(x == 0, 1.0, x)
            return torch.where(x == 0, 1.0, torch.expm1(safe) / safe).sum()

        x = torch.zeros(2, dtype=torch.float64)
        functions = trustopt.derivatives(f, x)
        assert_allclose(functions.jac(x), 0.5, rtol=1e-6)
        assert "differences" not in functions.source
