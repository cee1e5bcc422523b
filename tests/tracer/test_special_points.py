"""Derivatives where the usual formula cancels or divides by 0, and rules that are wrong without a word."""

import math

import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defvjp, primitive
from autograd.tracer import getval
from far_from_the_recording import differences, expand
from numpy.testing import assert_allclose
from scipy import special
from scipy.spatial.transform import Rotation

from trustopt._core.box import Box
from trustopt._tracer import Differentiator, Untraceable, VectorDifferentiator

SMOOTH_AT_ZERO = {
    "modulus": lambda x: np.abs(x[0] + 1j * x[1]) ** 2,
    "modulus times itself": lambda x: abs(x) @ abs(x),
    "scaled": lambda x: np.sum((3 * abs(x) / 3) ** 2),
    "square": lambda x: np.square(np.linalg.norm(x)),
    "norm twice": lambda x: 2 * (0.5 * np.linalg.norm(x) * np.linalg.norm(x)),
    "norm of moduli": lambda x: np.linalg.norm(abs(x)) ** 2,
    "complex norm": lambda x: np.linalg.norm(x * 1j) ** 2,
    "fft": lambda x: np.mean(abs(np.fft.fft(x)) ** 2),
    "hypot": lambda x: math.hypot(*x) ** 2,
    "root": lambda x: math.sqrt(x @ x) ** 2,
    "spread": lambda x: np.std([*x, *-x]) ** 2 * 2,
    "even function": lambda x: 2 * np.sum(np.cosh(abs(x))),
    "sinc": lambda x: -6 * np.sum(np.sinc(x / np.pi)),
    "product": lambda x: np.prod([x[0], x[0], 1.0]) + np.prod(x[[1, 1]]),
}


@pytest.mark.parametrize("name", SMOOTH_AT_ZERO)
@pytest.mark.parametrize("x", [[0, 0], [1e-9, -1e-200]])
def test_a_hessian_of_twice_the_identity(name, x):
    expansion = expand(SMOOTH_AT_ZERO[name], x)
    assert_allclose(expansion.gradient, 2 * np.array(x), atol=1e-20)
    assert_allclose(expansion.matrix(), 2 * np.eye(2), atol=1e-13)


@pytest.mark.parametrize(
    ("f", "at", "slope", "curvature"),
    [
        (special.log_ndtr, -1e6, 1e6 + 1e-6, -1 + 1e-12),  # −t²/2 − log t
        (special.log_ndtr, -1e3, 1e3 + 1e-3 - 2e-9, -1 + 1e-6 - 6e-12),
        (special.erfcx, 1e7, -1e-14 / math.sqrt(math.pi), 2e-21 / math.sqrt(math.pi)),
        (np.expm1, -50, math.exp(-50), math.exp(-50)),
        (lambda t: np.logaddexp(0, t), 50, 1, math.exp(-50)),
        (np.tanh, 30, 4 * math.exp(-60), -8 * math.exp(-60)),
        (np.arcsinh, 1e100, 1e-100, -1e-200),
        (special.exprel, 0, 1 / 2, 1 / 3),
        (lambda t: special.boxcox(math.e, t), 0, 1 / 2, 1 / 3),
        (special.j1, 0, 1 / 2, 0),
        (special.i0, 0, 0, 1 / 2),
        (lambda t: special.xlogy(0, t) + t, 0, 1, 0),
    ],
)
def test_tails_and_removable_singularities(f, at, slope, curvature):
    expansion = expand(lambda x: f(x[0]), [at])
    assert_allclose([expansion.gradient[0], expansion.matrix()[0, 0]], [slope, curvature], rtol=1e-12)


@pytest.mark.parametrize(("n", "rank"), [(2, 1), (3, 2), (3, 0), (4, 4), (4, 3), (4, 2), (5, 1)])
@pytest.mark.parametrize("shape", [(), (1,)], ids=["one", "stack"])
def test_the_determinant_at_any_rank(n, rank, shape):
    def f(x):
        return np.sum(np.linalg.det(x.reshape(*shape, n, n)))

    left, right = np.random.default_rng(0).normal(size=(2, n, rank))
    x = (left @ right.T).ravel()
    expansion = expand(f, x)  # it is affine in each entry, so long differences are exact
    assert_allclose(expansion.gradient, differences(f, x, 1), atol=1e-11)
    assert_allclose(expansion.matrix(), differences(lambda z: differences(f, z, 1), x, 1), atol=1e-11)


def test_no_rotation_at_all():
    def f(x):
        return Rotation.from_rotvec(x).apply([1.0, 2.0, 3.0]) @ [3, -1, 1]

    x = np.zeros(3)
    assert_allclose(expand(f, x).gradient, differences(f, x), atol=1e-8)
    assert_allclose(expand(f, x).matrix(), differences(lambda z: differences(f, z, 1e-4), x, 1e-4), atol=1e-6)


def test_a_start_on_a_special_case_gets_the_slope_of_the_general_one():
    def f(x):
        return x[1] + (1.0 if x[0] == 0 else (math.e ** x[0] - 1) / x[0])

    expansion = expand(f, [0, 1])
    assert_allclose(expansion.gradient, [1 / 2, 1], rtol=1e-6)
    assert_allclose(expansion.matrix()[0, 0], 1 / 3, rtol=0.01)


def test_a_wrong_rule_that_the_start_hides():
    cube = primitive(lambda x: x**3)
    defvjp(cube, lambda ans, x: lambda g: 2.9 * g * x**2)
    with pytest.raises(Untraceable, match=r"rule for .* disagrees"):
        expand(lambda x: anp.sum(cube(x)), [0, 0])
    with pytest.raises(Untraceable, match=r"rule for .* disagrees"):
        VectorDifferentiator(cube).at(np.zeros(2), np.zeros(2))


def test_a_hessian_that_is_silently_zero():
    softplus = primitive(lambda z: np.logaddexp(0, z))
    defvjp(softplus, lambda ans, z: lambda g: g * special.expit(getval(z)))
    expansion = expand(lambda x: anp.sum(softplus(x)), [0, 0])
    assert_allclose(expansion.gradient, 0.5)
    with pytest.raises(Untraceable, match="wrong second derivatives"):
        expansion.matrix()


def test_the_tests_stay_within_the_bounds():
    visited = []

    def f(x):
        visited.append(x.copy())
        return x[0] ** 2 if x[0] < 0 else x[0] + x[1] ** 2

    differentiator = Differentiator(f, domain=Box(np.array([-0.01, 0.99]), np.array([0.0, 1.0])))
    expand(f, [0, 1], differentiator)
    assert len(visited) > 2
    assert (np.array(visited) <= [0, 1]).all() and (np.array(visited) >= [-0.01, 0.99]).all()


def test_a_warm_start_is_noticed():
    last = [1.0]

    def f(x):
        while abs(last[0] ** 2 - x[0]) > 1e-14:
            last[0] = (last[0] + x[0] / last[0]) / 2
        return last[0] + x[1]

    with pytest.raises(Untraceable, match="warm start"):
        expand(f, [2, 1])
    assert type(last[0]) is np.float64
