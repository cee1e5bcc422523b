"""The kinds of data, libraries and habits that a model may be written with, through the public functions."""

import math
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
import pytest
from model_checks import (
    COUNTS,
    GAPPY,
    TABLE,
    N,
    T,
    X,
    Y,
    assert_right_derivatives,
    differences,
)
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, optimize, special, stats

import trustopt

TRACED, BY_DIFFERENCES = [], []


def traced(f):
    TRACED.append(f)
    return f


def by_differences(f):
    BY_DIFFERENCES.append(f)
    return f


@traced
def narrow_data(p):
    return X.astype(np.float32) @ p + COUNTS.astype(np.uint8) * p[0] ** 2 + TABLE.hit.values * p[1] - Y


@traced
def lists_as_data(p):
    return (p * [1, 2, 3, 4, 5, 6] - range(6)) ** 2 + p[[0, 0, 1, 2, -1, 3]] * np.dot((1, 2), p[:2])


@traced
def pandas_columns(p):
    return (TABLE["y"] - p[0] * np.exp(-p[1] * TABLE.t / 3)) * TABLE.n + p[3:][TABLE.g]


@traced
def pandas_frame(p):
    return (TABLE[["t", "y"]] * p[:2]).sum(axis=1) ** 2 - TABLE.y


@traced
def pandas_values(p):
    return (TABLE.y - p[0] * TABLE.t ** p[1]).values + (TABLE.t * p[2]).to_numpy()


@traced
def missing_data(p):
    return (GAPPY - np.polyval(p, T / 3))[~np.isnan(GAPPY)]


@by_differences
def nan_sum(p):
    return np.nansum((GAPPY - p[0] * np.sin(p[1] * T)) ** 2) + p


@by_differences
def masked_in_the_middle(p):
    return anp.where(p > 0, anp.sqrt(p), 0.0) + anp.where(T[:6] > 0.3, p * anp.log(T[:6] - 0.3), p**2)


@traced
def fills(p):
    return anp.full((2, 6), p) * anp.full(6, p[0]) + anp.linspace(p[0], p[1], 6)


@traced
def autograd_products(p):
    return anp.ravel(anp.cross(p[:3], X[:2, :3])) + anp.ravel(
        anp.kron(p[:2].reshape(2, 1, 1), X[:3, None, :1])
    )


@traced
def autograd_norms(p):
    return anp.linalg.norm(p.reshape(2, 3), 3, axis=1, keepdims=True) * anp.trace(anp.outer(p, p))


@traced
def autograd_stacks(p):
    cube = p.reshape(2, 3)[:, :, None] * p[:2]
    return anp.trace(cube) + anp.sum(anp.dot(p[:3], cube) * anp.matmul(p[:3], cube)) + anp.gradient(p[:5])[:2]


@traced
def autograd_clip(p):
    return anp.clip(p[0], -T[:6], T[:6]) + anp.prod(p.reshape(2, 3), axis=0).sum() + anp.fmax(p, 0.1)


@traced
def beyond_autograds_rules(p):
    p = anp.asarray(p)
    return anp.interp(p, T, Y) + anp.polyval(p, T[:6]) * anp.cumprod(anp.flip(p)) + anp.median(p)


@traced
def both_numpys(p):
    return anp.concatenate([np.zeros_like(p), anp.where(p > 0, np.ones_like(p), p), anp.sin(X.dot(p))])


@traced
def methods(p):
    m = p.reshape((2, 3), order="F").transpose(1, 0).astype(float).flatten("F")
    return m.reshape(np.int64(3), -1).T.ravel() * p.std() * len(p) + p.argmax()


@traced
def rosenbrock(x):
    x = np.asarray(x)
    return 10 * (x[1:] - x[:-1] ** 2.0) ** 2.0 + (1 - x[:-1]) ** 2.0


@traced
def broyden(x):
    f = np.empty_like(x)
    f[0], f[-1] = (3 - 2 * x[0]) * x[0] - 2 * x[1], (3 - 2 * x[-1]) * x[-1] - x[-2]
    f[1:-1] = (3 - 2 * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:]
    return f


@traced
def logged(p):
    assert p.ndim == 1 and p.dtype == float and np.isfinite(p).all()
    str(p), repr(p), f"{p}"
    return p**3


@traced
def threaded(p):
    with ThreadPoolExecutor(3) as pool:
        return np.concatenate(list(pool.map(lambda k: np.tanh(np.dot(X[k::6], p)), range(6))))


@traced
def scipy_distribution(p):
    return stats.norm.logpdf(Y, p[0], np.exp(p[1]))


@traced
def scipy_logsumexp(p):
    return special.logsumexp(X * p, axis=1) + special.softmax(p)[0]


@traced
def scipy_linear_algebra(p):
    return linalg.expm(p[:4].reshape(2, 2) / 3) @ p[4:]


@traced
def scipy_rosen(p):
    return p + optimize.rosen(p) / 1000


@traced
def scipy_spline(p):
    return interpolate.CubicSpline(np.arange(6), p**2)(T)


@by_differences
def masked_array(p):
    return (np.ma.masked_invalid(GAPPY) - p[0] ** 2 * T).compressed()


@traced
def matrix_class(p):
    return np.asarray(np.matrix(X) * np.matrix(p).T) ** 2


@traced
def preallocated(p):
    r = np.zeros(3)
    for i in range(3):
        r[i] = math.sin(p[i]) * p[i + 3]
    return r


@traced
def clamped_in_place(p):
    q = p**2
    q[q < 0.5] = 0.5
    return q


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("f", TRACED + BY_DIFFERENCES)
def test_derivatives_are_right(f):
    assert_right_derivatives(f, is_traced=f in TRACED)


def test_parameters_in_a_dict():
    def f(p):
        return np.mean((np.dot(X[:, :2], p["W"]).dot(p["v"]) + p["b"] - Y) ** 2)

    def flat(z):
        return {"W": z[:4].reshape(2, 2), "v": z[4:6], "b": z[6]}

    d, z = trustopt.derivatives(f, flat(np.ones(7))), np.cos(np.arange(7))
    g, want = d.jac(flat(z)), flat(differences(lambda z: f(flat(z)), z, 1e-6))
    for key in want:
        assert_allclose(g[key], want[key], rtol=1e-6)
    assert d.source == "replayed autograd"


def test_fresh_random_numbers_are_never_frozen():
    rng = np.random.default_rng(0)
    with pytest.warns(Warning, match=r"\(it returns another value while it is traced\), so"):
        d = trustopt.derivatives(lambda p: np.dot(p, p + 1e-3 * rng.normal(size=N)), np.ones(N))
    assert d.source == "finite differences"
