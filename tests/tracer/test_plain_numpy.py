"""Calls in plain NumPy and SciPy give exact derivatives away from the recorded point, or say why not."""

import copy

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from functions import untraceable
from numpy.testing import assert_allclose
from scipy import sparse, special

from trustopt._tracer import Differentiator, Untraceable, VectorDifferentiator
from trustopt._tracer.source import Mode

N = 6
RNG = np.random.default_rng(0)
A, C, T = RNG.normal(size=(8, N)), RNG.uniform(0.2, 0.9, N), np.linspace(0, 1, 7)
S = sparse.csr_array(A * (A > 0))
FRAME = pd.DataFrame(A)
MASK = np.arange(N) % 2 == 0


def mat(x):
    return x.reshape(2, 3)


def spd(x):
    return np.dot(mat(x).T, mat(x)) + np.diag([1.0, 2, 4])


def assigned(x):
    r = np.zeros_like(x)
    r[1:] = x[:-1] ** 2
    r[0] = x[2] * x[3]
    r[2:4] += np.sin(x[:2])
    r *= x
    return r


def assigned_to_a_copy(x):
    y = np.array(x)
    y[0] = 1.0
    y[3] *= x[1]
    return np.exp(y * x)


def copied_and_updated(x):
    y, z = np.array(x), copy.deepcopy({"x": x})["x"]
    x = copy.copy(x)
    z *= z
    return y * z + x


def seen_through_a_view(x):
    r = np.zeros_like(x)
    view = np.atleast_2d(r)
    r[:] = x**2
    return view


def accumulated(x):
    total = np.zeros(7)
    for k in range(N):
        total += np.sin(x[k] * T + k)
    return total


def scattered(x):
    total = np.zeros_like(x)
    np.add.at(total, [0, 0, 1, 3, 3, 3], x**2)
    return total


def filled_diagonal(x):
    m = np.zeros_like(np.outer(x, x))
    np.fill_diagonal(m, x)
    return m @ x


CALLS = {
    "dot": lambda x: np.dot(A, x) * x.dot(C) * np.dot([x[0], 2.0], x[:2]),
    "dot method": lambda x: np.exp(A.dot(x) / 4) + A.dot(x).mean() + C.dot(x),
    "dot method, twice": lambda x: A.T.dot(A.dot(x)).dot(x) + A[:, :2].dot(mat(x)),
    "dot method, sparse in effect": lambda x: np.eye(N, k=1).dot(x) * x,
    "copy": lambda x: x.copy() * np.copy(x) + (+x).real * x[0].item(),
    "asarray": lambda x: np.exp(np.asarray(x)) * np.asarray(x)[::-1] + A[:N] @ np.asarray(x),
    "array of scalars": lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0], 3.0]),
    "array of rows": lambda x: np.array([x, x**2]).T @ x[:2],
    "rotation": lambda x: np.array([[np.cos(x[0]), -np.sin(x[0])], [np.sin(x[0]), 1]]) @ mat(x),
    "tolist": lambda x: sum(t**3 for t in x.tolist()),
    "r_": lambda x: np.r_[0.0, x, x[0] * x[1]] ** 2,
    "joins": lambda x: np.concatenate([[1.0], x, [x[0] ** 2], np.hstack([x[1], x]), np.append(x, 2)]),
    "stacks": lambda x: np.stack([x, C], axis=1) * np.column_stack([x, x]) * np.vstack([C, x]).T,
    "flat join": lambda x: np.concatenate([mat(x), x], axis=None),
    "where": lambda x: np.where(x > 0.5, x**2, np.where(MASK, x[0], 0)),
    "select": lambda x: np.select([x < 0.3, x < 0.6], [x**2, x[0]], default=x[1] ** 3),
    "clip": lambda x: np.clip(x, 0.3, 0.7) + x.clip(min=0.5) + np.clip(C, x[0] / 2, None),
    "diff": lambda x: np.diff(x, prepend=0) * np.diff(x, 2).sum() + np.diff(x, append=x[:1]),
    "outer": lambda x: np.outer(x, C) * np.subtract.outer(x, x) + np.inner(x, x) + np.vdot(x, C),
    "moments": lambda x: np.mean(x) * np.std(x) + np.var(mat(x), axis=0, ddof=1) + np.ptp(x) + np.prod(x),
    "average": lambda x: np.average(C, weights=x) + np.average(mat(x), axis=1, weights=x[:3]),
    "masked sum": lambda x: np.sum(x**2, where=MASK) + np.mean(x, where=x > x.min()),
    "nan": lambda x: np.nansum(x + np.where(MASK, np.nan, 1)) + np.nanmean(x) + np.nan_to_num(x, nan=1),
    "reduce": lambda x: np.add.reduce(mat(x)) * np.maximum.reduce(x) + np.multiply.accumulate(x)[3:],
    "norms": lambda x: [np.linalg.norm(x - 0.5, p) for p in (None, 1, 2, 3, np.inf)],
    "row norms": lambda x: mat(x) / np.linalg.norm(mat(x), axis=1, keepdims=True),
    "solve": lambda x: np.linalg.solve(spd(x), x[:3]) + np.linalg.inv(spd(x)) @ C[:3],
    "determinants": lambda x: np.linalg.det(spd(x)) / 50 + np.linalg.slogdet(spd(x))[1] + np.trace(spd(x)),
    "factors": lambda x: np.linalg.cholesky(spd(x)) + np.linalg.eigvalsh(spd(x)),
    "one triangle": lambda x: (
        np.linalg.cholesky(np.tril(spd(x)))
        + np.linalg.cholesky(np.stack([np.triu(spd(x)), spd(x**2)]), upper=True)
    ),
    "powers": lambda x: np.linalg.matrix_power(spd(x), -2) + np.linalg.multi_dot([x[:2], mat(x), spd(x)]),
    "polyval": lambda x: np.polyval(x, T) + np.polyval([1, 2, 3], x[0]),
    "polynomial": lambda x: np.polynomial.polynomial.polyval(T, x) + np.polynomial.chebyshev.chebval(T, x),
    "einsum": lambda x: np.einsum("ij,j,j->i", A, x, x) + np.tensordot(A, x, 1),
    "einsum diagonal": lambda x: np.einsum("ii->i", spd(x)) + np.einsum("ii", spd(x)),
    "interp": lambda x: np.interp(1.5 * x - 0.3, T, T**2) + np.interp(C, T[:N], x),
    "knots": lambda x: np.interp(3 * T, np.cumsum(x), x**2),
    "table": lambda x: (5 * x - (5 * x).astype(int)) * T[(5 * x).astype(int)],
    "trapezoid": lambda x: np.trapezoid(x**2, np.cumsum(x)) + np.trapezoid(mat(x), dx=0.1, axis=0),
    "gradient": lambda x: np.gradient(x, np.cumsum(C)) + np.ravel(np.gradient(mat(x), 0.5, 2)[0]),
    "convolve": lambda x: np.concatenate([np.convolve(x[:4], x, m) for m in ("full", "same", "valid")]),
    "correlate": lambda x: np.correlate(x, [1.0, -2, 1], "same"),
    "sort": lambda x: np.sort(x) + np.ravel(np.sort(mat(x), axis=0)) * x[np.argsort(x)],
    "quantiles": lambda x: np.median(x) + np.percentile(x, [10, 80]) * np.median(mat(x), axis=1),
    "cumprod": lambda x: np.cumprod(x) + mat(x).cumprod(axis=1).ravel() + np.cumsum(x),
    "moves": lambda x: np.flip(x) * np.roll(x, 1) * np.take(x, [0, 0, 1, 2, 5, 4]) + np.tile(x[:2], 3),
    "insert": lambda x: np.insert(np.delete(x, 2), 0, 1.0) * x,
    "block": lambda x: np.block([[mat(x), np.eye(2)]]) * np.meshgrid(x[:5], x[:2])[1],
    "pad": lambda x: np.pad(x, 1) * np.pad(x, 1, mode="edge") + np.pad(x, (2, 0), constant_values=1),
    "cross": lambda x: np.cross(mat(x), x[:3] ** 2) + np.kron(x[:2, None], x[3:]),
    "cov": lambda x: np.cov(mat(x)) + np.corrcoef(x, C) + np.cov(mat(x).T, rowvar=False, bias=True),
    "bincount": lambda x: np.bincount([0, 2, 2, 1, 0, 0], weights=x**2),
    "linspace": lambda x: np.linspace(x[0], x[1] ** 2, 5) * np.full_like(x, x[2])[:5],
    "like": lambda x: np.maximum(np.ones_like(x) / 2, x) + np.exp(np.zeros_like(x)),
    "fft": lambda x: np.abs(np.fft.fft(x)) ** 2 + np.fft.irfft(np.fft.rfft(x) * C[:4]),
    "ufuncs": lambda x: np.cbrt(x - 1) + np.float_power(x, 2) * np.heaviside(x - 0.5, 0) + x // 0.3,
    "safe division": lambda x: np.divide(x, C * MASK, out=np.zeros_like(x), where=MASK),
    "special": lambda x: special.gammaln(x) + special.expit(x) * special.erf(x) + special.betaln(x, 2),
    "probit": lambda x: special.ndtr(x) + special.log_ndtr(-9 * x) + special.log_expit(x) + special.psi(x),
    "other special": lambda x: special.erfc(x) * special.j0(x) + special.logit(x),
    "entropy": lambda x: special.xlogy(MASK, x * MASK) + special.entr(x) + special.rel_entr(C, x),
    "sparse": lambda x: (S @ x) * S.dot(x**2) + (S.T @ (S @ x)) @ x + (x @ S.T),
    "sparse formats": lambda x: sum(S.asformat(k) @ x**2 for k in ("csc", "coo", "dia", "lil", "bsr")),
    "sparse matrix class": lambda x: (sparse.csr_matrix(S) * x) ** 2,
    "sparse times a matrix": lambda x: S[:, :2] @ mat(x) ** 2 + (mat(x) @ S[:, :3].T).T.sum(),
    "pandas": lambda x: np.dot(FRAME, x) * FRAME[0] + np.where(FRAME[1] > x[0], x[1], FRAME[2]),
    "pandas product": lambda x: np.exp(FRAME @ x / 4) - FRAME.dot(x),
    "assigned": assigned,
    "assigned to a copy": assigned_to_a_copy,
    "accumulated": accumulated,
    "copied and updated": copied_and_updated,
    "seen through a view": seen_through_a_view,
    "scattered": scattered,
    "filled diagonal": filled_diagonal,
}


def differences(fun, x, h=1e-6):
    return np.array([(fun(x + h * e) - fun(x - h * e)) / (2 * h) for e in np.eye(x.size)]).T


def expand(f, x, differentiator=None):
    x = np.array(x, float)
    return (differentiator or Differentiator(f)).at(x, f(x.copy()))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CALLS)
def test_derivatives_equal_differences(name):
    def r(x):
        value = CALLS[name](x)
        return np.ravel(anp.array(value) if type(value) is list else value)

    def f(x):
        return np.sum((r(x) - 0.3) ** 3)

    x0, x = np.random.default_rng(1).uniform(0.15, 0.85, (2, N))
    vector, scalar = VectorDifferentiator(r), Differentiator(f)
    vector.at(x0, r(x0))
    assert_allclose(vector.at(x, r(x)).jacobian(), differences(r, x), rtol=1e-6, atol=1e-6)
    expand(f, x0, scalar)
    expansion, hessian = expand(f, x, scalar), differences(lambda z: expand(f, z, scalar).gradient, x)
    assert_allclose(expansion.gradient, differences(f, x), rtol=1e-6, atol=1e-6)
    assert_allclose(expansion.matrix(), hessian, rtol=1e-5, atol=1e-5)
    assert_allclose(expansion.product(C), hessian @ C, rtol=1e-5, atol=1e-5)
    assert scalar.confirm(x, expansion.gradient)
    assert scalar.source == vector.source == "replayed autograd"
    assert scalar.mode is Mode.REPLAY


@pytest.mark.parametrize("product", [lambda D, x: D @ x, lambda D, x: D.toarray().dot(x)])
def test_a_constant_matrix_keeps_its_sparsity(product):
    D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(199, 200)).tocsr()
    x = np.cos(np.arange(200))
    H = expand(lambda x: np.sum(product(D, x) ** 4), x).matrix()
    assert H.nnz == 598
    assert_allclose(H.toarray(), (D.T @ sparse.diags_array(12 * (D @ x) ** 2) @ D).toarray(), atol=1e-12)


def test_the_dot_method_is_recorded_as_one_product():
    X = np.random.default_rng(1).normal(size=(500, N))

    def f(x):
        return np.log1p(np.exp(X.dot(x))).sum()

    differentiator = Differentiator(f)
    expand(f, C, differentiator)
    assert differentiator._tapes[0][0].recording.graph.count < 40


def test_special_functions_keep_the_hessian_diagonal():
    x = np.linspace(1, 2, 100)
    H = expand(lambda x: np.sum(special.gammaln(x) + np.nan_to_num(0 * special.log_ndtr(x))), x).matrix()
    assert H.nnz == 100
    assert_allclose(H.diagonal(), special.polygamma(1, x))


def test_autograd_code_can_still_fall_back_on_autograd():
    def f(x):
        return np.sum(np.float64(2) * np.exp(A @ x) + np.float64(1) / x[0]) + anp.array([x[0], 1.0])[0]

    differentiator = Differentiator(f)
    expand(f, C, differentiator)
    assert differentiator._autograd_can_follow


def through_an_alias(x):
    total = np.zeros(N)
    alias = total
    total += x
    return np.sum(alias**2)


def writes_through_asarray(x):
    np.asarray(x)[0] = 0
    return np.dot(x, x)


def writes_to_a_copy(x):
    y = x.copy()
    y[0] = 0
    return np.dot(y, y)


def writes_to_floats(x):
    y = np.zeros(N + 1)
    y[1:] += x
    return np.dot(y, y)


@pytest.mark.parametrize(
    ("f", "gradient"),
    [
        (through_an_alias, 2 * C),
        (writes_through_asarray, 2 * C * (np.arange(N) > 0)),
        (writes_to_a_copy, 2 * C * (np.arange(N) > 0)),
        (writes_to_floats, 2 * C),
        (lambda x: x.sum(where=MASK), MASK),
    ],
)
def test_writes_that_a_start_of_zeros_hides(f, gradient):
    differentiator = Differentiator(f)
    expand(f, np.zeros(N), differentiator)
    assert_allclose(expand(f, C, differentiator).gradient, gradient)
    assert differentiator.mode is Mode.REPLAY


def test_a_buffer_ends_up_with_its_plain_values():
    buffer = np.zeros(N)

    def f(x):
        total = buffer
        total[:] = 1
        total += x
        return np.dot(total, total)

    assert_allclose(expand(f, C).gradient, 2 * (C + 1))
    assert_allclose(buffer, C + 1, rtol=0.02)  # the last call was the test at a point nearby


def test_data_that_keep_changing_are_recorded_at_each_point():
    target = np.zeros(N)

    def f(x):
        return np.dot(x - target, x - target)

    differentiator = Differentiator(f)
    for _ in range(10):
        target += 1
        gradient = expand(f, C, differentiator).gradient
        assert_allclose(gradient, 2 * (C - target))
        assert differentiator.confirm(C, gradient)


def test_a_later_branch_that_cannot_be_recorded_is_untraceable():
    def f(x):
        return np.dot(x, x) if x[0] < 1 else untraceable(np.sum)(x)

    differentiator = Differentiator(f)
    expand(f, C, differentiator)
    with pytest.raises(Untraceable, match="plain numbers"):
        expand(f, C + 1, differentiator)


def test_a_history_of_copies_stays_usable():
    history = []

    def f(x):
        history.extend([x.copy(), np.array(x)])
        return np.dot(x, x)

    expand(f, C)
    assert_allclose(np.array(history, float), [C] * 4)
    assert_allclose(np.linalg.norm(history[2]), np.linalg.norm(C))


def test_a_buffer_in_the_users_object_stays_an_array():
    state = {"total": np.zeros(N)}

    def f(x):
        state["total"][:] = 1
        state["total"] += x
        return np.dot(state["total"], x)

    assert_allclose(expand(f, C).gradient, 1 + 2 * C)
    assert type(state["total"]) is np.ndarray


@pytest.mark.parametrize(
    "write", [lambda a: a.fill(2), lambda a: np.copyto(a, 2), lambda a: np.add(0 * a, 2, out=a)]
)
def test_a_copy_that_was_left_behind_can_be_written_to(write):
    kept = []
    expand(lambda x: kept.append(x.copy()) or np.dot(x, x), C)
    write(kept[-1])
    assert_allclose(np.asarray(kept[-1]), 2)


@pytest.mark.parametrize("same", [np.array_equal, np.allclose, lambda a, b: (b == a).all()])
def test_a_cache_of_the_last_x_is_refused(same):
    cache = {}

    def f(x):
        if not cache or not same(x, cache["x"]):
            cache.update(x=x.copy(), r=np.dot(A, x))
        return np.sum(cache["r"] ** 2) + np.sum(x)

    with pytest.raises(Untraceable, match="cache"):
        expand(f, C)


def test_a_value_in_single_precision():
    expansion = expand(lambda x: np.sum(x.copy().astype(np.float32) ** 3), C)
    assert_allclose(expansion.gradient, 3 * C**2, rtol=1e-6)
    assert_allclose(expansion.matrix(), np.diag(6 * C), rtol=1e-6)
