"""Derivatives at the special points that show no tie or branch in a recording, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt
from trustopt import optimize

pytestmark = pytest.mark.filterwarnings("ignore:autograd gave NaN")


def assert_hessian(f, x, expected, tolerance=1e-5):
    """The Hessian and a product are right at x, whether or not f was recorded there."""
    x, expected = np.array(x, float), np.array(expected, float)
    v, atol = np.arange(1.0, x.size + 1), tolerance * np.abs(expected).max()
    for x0 in (x, x + 0.3 * v * (np.abs(x).max() or 1)):
        assert_allclose(trustopt.derivatives(f, x0).hess(x), expected, rtol=0, atol=atol)
        assert_allclose(trustopt.derivatives(f, x0).hessp(x, v), expected @ v, rtol=0, atol=v.sum() * atol)


def symmetric(x):
    return np.array([[x[0], x[1]], [x[1], x[2]]])


@pytest.mark.parametrize("values", [np.linalg.eigvalsh, lambda a: np.linalg.svd(a, compute_uv=False)])
@pytest.mark.parametrize(("unit", "gap"), [(1, 0), (1, 1e-14), (1e-9, 1e-14), (1e7, 1e-14)])
def test_sum_of_squares_of_equal_eigenvalues(values, unit, gap):
    x = unit * np.array([1, gap, 1])
    assert_hessian(lambda x: np.sum(values(symmetric(x)) ** 2), x, np.diag([2, 4, 2]))


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-8])
def test_matrix_exponential_by_eigenvectors(gap):
    def first_row(x):
        values, vectors = np.linalg.eigh(symmetric(x))
        return ((vectors * np.exp(values)) @ vectors.T)[0].sum()

    assert_hessian(first_row, [1, gap, 1], np.e / 2 * np.array([[2, 1, 0], [1, 2, 1], [0, 1, 0]]))


@pytest.mark.parametrize("x", [[0, 0], [1e-14, -2e-14], [0, 1e-30]])
def test_origin_of_polar_coordinates(x):
    def f(x):
        r, angle = np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])
        return (r * np.cos(angle) - 1) ** 2 + 3 * (r * np.sin(angle) - 2) ** 2

    assert_hessian(f, x, np.diag([2, 6]))


def test_real_if_close_keeps_the_slope_of_an_imaginary_part_of_zero():
    assert_hessian(lambda x: np.abs(np.real_if_close(1 + x[0] + 1j * x[1])) ** 2, [0, 0], 2 * np.eye(2))
    d = trustopt.derivatives(lambda x: np.imag(np.real_if_close(x[0] + 3j * (x[1] - 0.7))), [0.2, 0.7])
    assert_allclose(d.jac([0.2, 0.7]), [0, 3], atol=1e-8)


def test_real_if_close_of_a_real_result_is_traced():
    d = trustopt.derivatives(lambda x: np.sum(np.real_if_close(np.fft.ifft(np.fft.fft(x))) ** 3), [1.0, 2, 4])
    assert_allclose(d.hess([0.3, 0.5, 0.9]), np.diag([1.8, 3, 5.4]), atol=1e-12)
    assert d.source == "replayed autograd"


def huber(xp, r):
    inner = xp.clip(xp.abs(r), None, 1.0)
    return (inner**2 / 2 + xp.abs(r) - inner).sum()


@pytest.mark.parametrize("centre", [0.0, 0.37])
def test_removable_kinks_in_pytorch(centre):
    torch = pytest.importorskip("torch")
    x = [centre, centre]
    assert_hessian(lambda x: (torch.as_tensor(x - centre).abs() ** 2).sum(), x, 2 * np.eye(2))
    assert_hessian(lambda x: huber(torch, torch.as_tensor(x) - centre), x, np.eye(2))


def test_removable_kink_in_jax():
    jnp = pytest.importorskip("jax.numpy")

    def square(x):
        return jnp.sum(jnp.maximum(x, 0) ** 2 + jnp.minimum(x, 0) ** 2)

    assert_allclose(trustopt.derivatives(square, np.zeros(2)).hess(np.zeros(2)), 2 * np.eye(2), atol=1e-4)


def test_errors_after_scipys_newton_method_on_a_kink():
    torch = pytest.importorskip("torch")
    result = optimize.minimize(lambda x: huber(torch, torch.as_tensor(x) - 1), np.ones(2), method="Newton-CG")
    assert_allclose(result.standard_errors(), 1, rtol=1e-5)


@pytest.mark.parametrize("width", [1e-6, 1e-9, 1e-12])
def test_a_narrow_feature_keeps_its_own_curvature(width):
    torch = pytest.importorskip("torch")

    def f(x):
        x = torch.as_tensor(x)
        return (x**2 + torch.sqrt(x**2 + width**2)).sum()

    assert_allclose(trustopt.derivatives(f, [1.0]).hess([0.0]), [[2 + 1 / width]], rtol=1e-5)


def test_an_ordinary_point_keeps_its_exact_hessian_for_one_more_call():
    calls = []

    def f(x):
        calls.append(1)
        return np.sum(np.linalg.eigvalsh(symmetric(x)) ** 2)

    d, x = trustopt.derivatives(f, [1.0, 2, 3]), np.array([2.0, 0.5, -1])
    d.jac(x)
    calls.clear()
    d.jac(x)
    usual = len(calls)
    assert_allclose(d.hess(x), np.diag([2, 4, 2]), atol=1e-13)
    d.hessp(x, x)
    assert len(calls) == 3 * usual + 1


@pytest.mark.parametrize("size", [np.abs, lambda r: np.maximum(r, -r)], ids=["abs", "maximum"])
def test_a_residual_of_zero_on_a_kink_is_an_observation(size):
    y = np.array([1.0, 2, 3, 0, 4])
    result = trustopt.least_squares(lambda mean: size(mean[0] - y), [2.0])
    assert_allclose(result.standard_errors(), y.std(ddof=1) / np.sqrt(y.size))


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_a_function_of_smooth_operations_is_called_at_no_other_points_for_its_hessian(library):
    xp, points = pytest.importorskip(library), set()

    def f(x):
        if isinstance(x, np.ndarray):
            points.add(x.tobytes())
        x = xp.asarray(x)
        return ((x[1:] - x[:-1] ** 2) ** 2).sum() + xp.exp(x[0]) / x.shape[0]

    d, x = trustopt.derivatives(f, [1.0, 2.0]), np.array([0.5, 0.25])
    d.jac(x)
    before = set(points)
    assert_allclose(d.hess(x), [[2 + np.exp(0.5) / 2, -2], [-2, 2]], rtol=1e-5)
    assert points == before and x.tobytes() in points
