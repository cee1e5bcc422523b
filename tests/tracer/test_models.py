"""Models as people write them, through the public functions, against differences far from the recorded x."""

import math
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from autograd import elementwise_grad, grad
from autograd.scipy import special as aspecial
from autograd.scipy import stats as astats
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, optimize, sparse, special, stats

import trustopt

N = 6
RNG = np.random.default_rng(0)
X, T = RNG.normal(size=(30, N)), np.linspace(0.1, 3, 30)
Y, LABELS, COUNTS = np.sin(T) + 0.1 * RNG.normal(size=30), RNG.integers(0, 2, 30), RNG.poisson(3, 30)
GROUPS, GAPPY = RNG.integers(0, 3, 30), np.where(np.arange(30) % 7, Y, np.nan)
TABLE = pd.DataFrame(
    {"t": T, "y": Y, "n": COUNTS, "hit": LABELS == 1, "g": GROUPS}, index=np.arange(30)[::-1]
)
BASIS = interpolate.BSpline.design_matrix(T, np.r_[[0.0] * 4, 1, 2, [3.1] * 4], 3)
LAPLACIAN = sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(N, N))
EXACT, INEXACT = {}, {}


def exact(f):
    EXACT[f.__name__] = f
    return f


def inexact(f):
    INEXACT[f.__name__] = f
    return f


@exact
def logistic(w):
    p = 1 / (1 + np.exp(-X.dot(w)))
    return -(LABELS * np.log(p) + (1 - LABELS) * np.log(1 - p))


@exact
def softmax(w):
    z = X[:, :2] @ w.reshape(2, 3)
    z -= z.max(axis=1, keepdims=True)
    p = np.exp(z)
    p /= p.sum(axis=1)[:, np.newaxis]
    return -np.log(p[np.arange(30), GROUPS])


@exact
def negative_binomial(p):
    mu, r = np.exp(np.dot(X[:, :5], p[:5]) / 3), np.exp(p[-1])
    return special.gammaln(COUNTS + r) - special.gammaln(r) + special.xlogy(COUNTS, mu / (mu + r))


@exact
def tobit(p):
    z = (Y - X[:, :5] @ p[:5]) / np.exp(p[5])
    return np.concatenate([z[Y > 0.5] ** 2 / 2 + p[5], -special.log_ndtr(z[Y <= 0.5])])


@exact
def ordered_logit(p):
    cuts = np.concatenate(([-50], np.cumsum(np.exp(p[:2])), [50]))
    eta = X[:, 2:] @ p[2:]
    return -np.log(special.expit(cuts[GROUPS + 1] - eta) - special.expit(cuts[GROUPS] - eta))


@exact
def cox(b):
    eta = (X @ b)[np.argsort(-Y)]
    return (np.log(np.cumsum(np.exp(eta))) - eta)[LABELS.astype(bool)]


@exact
def mixture(p):
    logits, means, logs = np.split(p, 3)
    weights = np.exp(logits) / np.exp(logits).sum()
    parts = [w * np.exp(-((Y - m) ** 2) / (2 * s**2)) / s for w, m, s in zip(weights, means, np.exp(logs))]
    return np.log(np.sum(parts, axis=0) + 1e-3)


@exact
def mixture_in_autograd(p):
    return aspecial.logsumexp(astats.norm.logpdf(Y[:, None], p[:2], anp.exp(p[2:4])) + p[4:], axis=1)


@exact
def student(p):
    return astats.t.logpdf(Y, 3 + p[0] ** 2, p[1], anp.exp(p[2])) * p[3]


@exact
def hidden_markov(p):
    a, b = special.expit(p[:2])
    P, alpha, out = np.array([[a, 1 - a], [1 - b, b]]), np.ones(2) / 2, []
    for y in Y[:10]:
        alpha = np.dot(alpha, P) * np.exp(-((y - p[2:4]) ** 2) * np.exp(p[4:]) / 4)
        out.append(np.log(alpha.sum()))
        alpha = alpha / alpha.sum()
    return np.array(out)


@exact
def kalman(p):
    F, H = np.array([[1, p[0]], [0, np.tanh(p[1])]]), np.array([[1.0, 0]])
    Q, m, P, out = np.diag(np.exp(p[2:4])), np.zeros(2), np.eye(2), []
    for y in Y[:6]:
        m, P = F @ m, F @ P @ F.T + Q
        S = H @ P @ H.T + np.exp(p[4])
        K, v = P @ H.T @ np.linalg.inv(S), y - H @ m - p[5]
        m, P = m + K @ v, (np.eye(2) - K @ H) @ P
        out.append(np.log(np.linalg.det(S)) + v @ np.linalg.solve(S, v))
    return out


@exact
def garch(p):
    omega, alpha, beta = np.exp(p[0]), special.expit(p[1]), special.expit(p[2])
    variances = [np.var(Y)]
    for y in Y[:-1]:
        variances.append(omega + alpha * (y - p[3]) ** 2 + beta * variances[-1])
    variances = np.array(variances)
    return np.log(variances + 0 * p[0]) + Y**2 / variances


@exact
def gaussian_process(p):
    K = np.exp(p[0] - np.subtract.outer(T[::4], T[::4]) ** 2 * np.exp(p[1]))
    K += np.exp(p[2]) * np.eye(8)
    L = np.linalg.cholesky(K)
    return np.linalg.solve(L, Y[::4] - p[3]) ** 2 + 2 * np.log(np.diag(L))


@exact
def batched_covariances(p):
    S = np.exp(p[:3])[:, None, None] * np.eye(2) + np.outer(p[3:5], p[3:5])
    d = X[:3, :2, None] - p[5]
    return np.ravel(np.swapaxes(d, 1, 2) @ np.linalg.solve(S, d)) + np.linalg.slogdet(S)[1]


@exact
def one_matrix_for_many_systems(p):
    return np.linalg.solve(np.eye(2) + np.outer(p[:2], p[:2]), (X[:4, :2] * p[2:4])[..., None])


@exact
def many_matrices_for_one_vector(p):
    return np.linalg.solve(np.exp(p[:2])[:, None, None] * np.eye(2) + np.outer(p[2:4], p[2:4]), p[4:])


@exact
def predator_and_prey(p):
    def rate(u):
        return np.array([p[0] * u[0] - p[1] * u[0] * u[1], p[2] * u[0] * u[1] - p[3] * u[1]])

    u, path = np.exp(p[4:] / 3), []
    for _ in range(8):
        u = u + 0.03 * rate(u + 0.015 * rate(u))
        path.append(u)
    return np.array(path)[:, 0] - Y[:8]


@exact
def heat_equation(p):
    u = p.copy()
    for _ in range(5):
        u -= 0.1 * (LAPLACIAN @ u + np.tanh(u))
    return u


@exact
def minimal_surface(p):
    u = np.pad(p.reshape(2, 3), 1)
    return np.sqrt(1 + np.diff(u, axis=0)[:, 1:] ** 2 + np.diff(u, axis=1)[1:] ** 2)


@exact
def lennard_jones(p):
    r = p.reshape(-1, 2) + 6 * np.arange(3)[:, None]
    i, j = np.triu_indices(3, 1)
    d = np.linalg.norm(r[i] - r[j], axis=-1) / 8
    return d**-4 - d**-2


@exact
def penalized_spline(c):
    return np.hstack([BASIS @ c - Y, 0.3 * np.diff(c, 2)])


@exact
def broken_line(p):
    return np.piecewise(T, [T < 1], [1, 2]) * p[0] + p[1] * np.maximum(T - p[2], 0) * (p[3] < T) - Y


@exact
def huber(w):
    r = np.abs(X @ w - Y)
    return np.where(r <= 1, r**2 / 2, r - 0.5)


@exact
def trimmed(w):
    r = (X @ w - Y) ** 2
    return np.sort(r)[:20] + np.mean(r[r > np.median(r)]) + np.partition(r, 3)[3]


@exact
def k_means(c):
    return ((X[:, None, :2] - c.reshape(3, 2)) ** 2).sum(-1).min(1)


@exact
def python_extremes(p):
    return [max(p) ** 2, min(p[0], 0) ** 2, sorted(p)[2] * p[0], sum(abs(p)), p[0] % 0.7, pow(p[1], 2)]


@exact
def penalty(p):
    return p**2 + 100 * p[0] ** 2 if (p < -1).any() or not np.all(np.isfinite(p)) else np.cos(p)


@exact
def newton_inside(p):
    z = p * 0 + 1
    while np.max(np.abs(z**3 + z - p)) > 1e-13:
        z = z - (z**3 + z - p) / (3 * z**2 + 1)
    return z


@exact
def sharpe(w):
    w = w**2 / np.sum(w**2)
    wealth = np.cumprod(1 + 0.05 * X @ w)
    drawdown = 1 - wealth / np.maximum.accumulate(wealth)
    return drawdown + w.T @ X.mean(0) / np.sqrt(np.dot(w.T, np.dot(np.cov(X.T), w)))


@exact
def black_scholes(p):
    sigma = 0.1 + np.polyval(p[:3], T / 3) ** 2
    d = (np.log(1.1) + sigma**2 * T / 2) / (sigma * np.sqrt(T))
    return 1.1 * special.ndtr(d) - special.ndtr(d - sigma * T**0.5) - Y


@exact
def impedance(p):
    z = p[0] + p[1] / (1 + (1j * T * np.exp(p[2])) ** special.expit(p[3]))
    return np.concatenate([z.real - Y, z.imag, np.abs(z), np.angle(z + 9), (z * z.conj()).real])


@exact
def camera(p):
    angle = np.linalg.norm(p[:3])
    axis, points = p[:3] / angle, X[:5, :3]
    turned = points * np.cos(angle) + np.cross(axis, points) * np.sin(angle) + p[3:]
    return turned[:, :2] / (20 + turned[:, 2:])


@exact
def network(p):
    return np.tanh(X[:, :2] @ p[:4].reshape(2, 2)).dot(p[4:]) - Y


@exact
def eigenvalues(p):
    return np.linalg.eigvalsh(np.diag(p) + LAPLACIAN.toarray()) + np.linalg.norm(p.reshape(2, 3), 2)


@exact
def variable_projection(p):
    basis = np.exp(-np.outer(T, [0.1, 2] + p[:2] ** 2 / 9))
    return basis @ np.linalg.lstsq(basis, Y, rcond=None)[0] - Y


@exact
def power_law_through_zero(p):
    return p[0] * (T - T[0]) ** (2 + p[1] ** 2) + np.sinc(p[2] * T) + np.hypot(p[3], T) + np.arctan2(p[4], T)


@exact
def physics_informed(p):
    def u(t):
        return anp.sin(p[0] * t) * p[1] + p[2] * t**3

    return elementwise_grad(elementwise_grad(u))(T) + u(T)


@exact
def gradient_norm(p):
    return grad(lambda z: anp.sum(anp.cos(z[1:] * z[:-1])))(p)


@exact
def seeded_simulation(p):
    return np.mean(np.maximum(p[0] + np.exp(p[1]) * np.random.default_rng(1).normal(size=(50, 3)), 0), 0)


@exact
def narrow_data(p):
    return X.astype(np.float32) @ p + COUNTS.astype(np.uint8) * p[0] ** 2 + TABLE.hit.values * p[1] - Y


@exact
def lists_as_data(p):
    return (p * [1, 2, 3, 4, 5, 6] - range(6)) ** 2 + p[[0, 0, 1, 2, -1, 3]] * np.dot((1, 2), p[:2])


@exact
def pandas_columns(p):
    return (TABLE["y"] - p[0] * np.exp(-p[1] * TABLE.t / 3)) * TABLE.n + p[3:][TABLE.g]


@exact
def pandas_frame(p):
    return (TABLE[["t", "y"]] * p[:2]).sum(axis=1) ** 2 - TABLE.y


@exact
def pandas_values(p):
    return (TABLE.y - p[0] * TABLE.t ** p[1]).values + (TABLE.t * p[2]).to_numpy()


@exact
def missing_data(p):
    return (GAPPY - np.polyval(p, T / 3))[~np.isnan(GAPPY)]


@inexact
def nan_sum(p):
    return np.nansum((GAPPY - p[0] * np.sin(p[1] * T)) ** 2) + p


@inexact
def masked_in_the_middle(p):
    return anp.where(p > 0, anp.sqrt(p), 0.0) + anp.where(T[:6] > 0.3, p * anp.log(T[:6] - 0.3), p**2)


@exact
def fills(p):
    return anp.full((2, 6), p) * anp.full(6, p[0]) + anp.linspace(p[0], p[1], 6)


@exact
def autograd_products(p):
    return anp.ravel(anp.cross(p[:3], X[:2, :3])) + anp.ravel(
        anp.kron(p[:2].reshape(2, 1, 1), X[:3, None, :1])
    )


@exact
def autograd_norms(p):
    return anp.linalg.norm(p.reshape(2, 3), 3, axis=1, keepdims=True) * anp.trace(anp.outer(p, p))


@exact
def autograd_stacks(p):
    cube = p.reshape(2, 3)[:, :, None] * p[:2]
    return anp.trace(cube) + anp.sum(anp.dot(p[:3], cube) * anp.matmul(p[:3], cube)) + anp.gradient(p[:5])[:2]


@exact
def autograd_clip(p):
    return anp.clip(p[0], -T[:6], T[:6]) + anp.prod(p.reshape(2, 3), axis=0).sum() + anp.fmax(p, 0.1)


@exact
def beyond_autograds_rules(p):
    p = anp.asarray(p)
    return anp.interp(p, T, Y) + anp.polyval(p, T[:6]) * anp.cumprod(anp.flip(p)) + anp.median(p)


@exact
def both_numpys(p):
    return anp.concatenate([np.zeros_like(p), anp.where(p > 0, np.ones_like(p), p), anp.sin(X.dot(p))])


@exact
def methods(p):
    m = p.reshape((2, 3), order="F").transpose(1, 0).astype(float).flatten("F")
    return m.reshape(np.int64(3), -1).T.ravel() * p.std() * len(p) + p.argmax()


@exact
def rosenbrock(x):
    x = np.asarray(x)
    return 10 * (x[1:] - x[:-1] ** 2.0) ** 2.0 + (1 - x[:-1]) ** 2.0


@exact
def broyden(x):
    f = np.empty_like(x)
    f[0], f[-1] = (3 - 2 * x[0]) * x[0] - 2 * x[1], (3 - 2 * x[-1]) * x[-1] - x[-2]
    f[1:-1] = (3 - 2 * x[1:-1]) * x[1:-1] - x[:-2] - 2 * x[2:]
    return f


@exact
def logged(p):
    assert p.ndim == 1 and p.dtype == float and np.isfinite(p).all()
    str(p), repr(p), f"{p}"
    return p**3


@exact
def threaded(p):
    with ThreadPoolExecutor(3) as pool:
        return np.concatenate(list(pool.map(lambda k: np.tanh(np.dot(X[k::6], p)), range(6))))


@exact
def scipy_distribution(p):
    return stats.norm.logpdf(Y, p[0], np.exp(p[1]))


@exact
def scipy_logsumexp(p):
    return special.logsumexp(X * p, axis=1) + special.softmax(p)[0]


@exact
def scipy_linear_algebra(p):
    return linalg.expm(p[:4].reshape(2, 2) / 3) @ p[4:]


@exact
def scipy_rosen(p):
    return p + optimize.rosen(p) / 1000


@exact
def scipy_spline(p):
    return interpolate.CubicSpline(np.arange(6), p**2)(T)


@inexact
def masked_array(p):
    return (np.ma.masked_invalid(GAPPY) - p[0] ** 2 * T).compressed()


@exact
def matrix_class(p):
    return np.asarray(np.matrix(X) * np.matrix(p).T) ** 2


@exact
def preallocated(p):
    r = np.zeros(3)
    for i in range(3):
        r[i] = math.sin(p[i]) * p[i + 3]
    return r


@exact
def clamped_in_place(p):
    q = p**2
    q[q < 0.5] = 0.5
    return q


def differences(fun, x, h):
    return np.array([(fun(x + h * e) - fun(x - h * e)) / (2 * h) for e in np.eye(x.size)]).T


def assert_close(got, want, tolerance):
    got = got.toarray() if sparse.issparse(got) else got
    assert_allclose(got, want, rtol=0, atol=tolerance * abs(want).max())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*EXACT, *INEXACT])
def test_model(name):
    model, tolerance = (EXACT[name], 1e-6) if name in EXACT else (INEXACT[name], 1e-3)

    def r(p):
        return np.ravel(model(p))

    def f(p):
        return np.sum(r(p) ** 2)

    rng = np.random.default_rng(2)
    x0 = rng.uniform(0.1, 0.4, N)
    d = trustopt.derivatives(f, x0)
    for x in rng.uniform(-2, 2, (2, N)):
        assert_close(d.jac(x), differences(f, x, 1e-6), tolerance)
        hessian = differences(d.jac, x, 1e-6 if name in EXACT else 1e-3)
        assert_close(d.hess(x), hessian, 10 * tolerance)
        assert_close(d.hessp(x, x0), hessian @ x0, 10 * tolerance)
    fit = trustopt.least_squares(model, x, options={"maxiter": 1})
    assert_close(fit.jac, differences(r, fit.x, 1e-6), tolerance)
    assert name in INEXACT or d.source == fit.derivatives == "replayed autograd"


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
