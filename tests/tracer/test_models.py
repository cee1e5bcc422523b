"""Models from statistics, physics and finance as people write them, through the public functions."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import elementwise_grad, grad
from autograd.scipy import special as aspecial
from autograd.scipy import stats as astats
from model_checks import BASIS, COUNTS, GROUPS, LABELS, LAPLACIAN, T, X, Y, assert_right_derivatives
from scipy import special

MODELS = []


def model(f):
    MODELS.append(f)
    return f


@model
def logistic(w):
    p = 1 / (1 + np.exp(-X.dot(w)))
    return -(LABELS * np.log(p) + (1 - LABELS) * np.log(1 - p))


@model
def softmax(w):
    z = X[:, :2] @ w.reshape(2, 3)
    z -= z.max(axis=1, keepdims=True)
    p = np.exp(z)
    p /= p.sum(axis=1)[:, np.newaxis]
    return -np.log(p[np.arange(30), GROUPS])


@model
def negative_binomial(p):
    mu, r = np.exp(np.dot(X[:, :5], p[:5]) / 3), np.exp(p[-1])
    return special.gammaln(COUNTS + r) - special.gammaln(r) + special.xlogy(COUNTS, mu / (mu + r))


@model
def tobit(p):
    z = (Y - X[:, :5] @ p[:5]) / np.exp(p[5])
    return np.concatenate([z[Y > 0.5] ** 2 / 2 + p[5], -special.log_ndtr(z[Y <= 0.5])])


@model
def ordered_logit(p):
    cuts = np.concatenate(([-50], np.cumsum(np.exp(p[:2])), [50]))
    eta = X[:, 2:] @ p[2:]
    return -np.log(special.expit(cuts[GROUPS + 1] - eta) - special.expit(cuts[GROUPS] - eta))


@model
def cox(b):
    eta = (X @ b)[np.argsort(-Y)]
    return (np.log(np.cumsum(np.exp(eta))) - eta)[LABELS.astype(bool)]


@model
def mixture(p):
    logits, means, logs = np.split(p, 3)
    weights = np.exp(logits) / np.exp(logits).sum()
    parts = [w * np.exp(-((Y - m) ** 2) / (2 * s**2)) / s for w, m, s in zip(weights, means, np.exp(logs))]
    return np.log(np.sum(parts, axis=0) + 1e-3)


@model
def mixture_in_autograd(p):
    return aspecial.logsumexp(astats.norm.logpdf(Y[:, None], p[:2], anp.exp(p[2:4])) + p[4:], axis=1)


@model
def student(p):
    return astats.t.logpdf(Y, 3 + p[0] ** 2, p[1], anp.exp(p[2])) * p[3]


@model
def hidden_markov(p):
    a, b = special.expit(p[:2])
    P, alpha, out = np.array([[a, 1 - a], [1 - b, b]]), np.ones(2) / 2, []
    for y in Y[:10]:
        alpha = np.dot(alpha, P) * np.exp(-((y - p[2:4]) ** 2) * np.exp(p[4:]) / 4)
        out.append(np.log(alpha.sum()))
        alpha = alpha / alpha.sum()
    return np.array(out)


@model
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


@model
def garch(p):
    omega, alpha, beta = np.exp(p[0]), special.expit(p[1]), special.expit(p[2])
    variances = [np.var(Y)]
    for y in Y[:-1]:
        variances.append(omega + alpha * (y - p[3]) ** 2 + beta * variances[-1])
    variances = np.array(variances)
    return np.log(variances + 0 * p[0]) + Y**2 / variances


@model
def gaussian_process(p):
    K = np.exp(p[0] - np.subtract.outer(T[::4], T[::4]) ** 2 * np.exp(p[1]))
    K += np.exp(p[2]) * np.eye(8)
    L = np.linalg.cholesky(K)
    return np.linalg.solve(L, Y[::4] - p[3]) ** 2 + 2 * np.log(np.diag(L))


@model
def batched_covariances(p):
    S = np.exp(p[:3])[:, None, None] * np.eye(2) + np.outer(p[3:5], p[3:5])
    d = X[:3, :2, None] - p[5]
    return np.ravel(np.swapaxes(d, 1, 2) @ np.linalg.solve(S, d)) + np.linalg.slogdet(S)[1]


@model
def one_matrix_for_many_systems(p):
    return np.linalg.solve(np.eye(2) + np.outer(p[:2], p[:2]), (X[:4, :2] * p[2:4])[..., None])


@model
def many_matrices_for_one_vector(p):
    return np.linalg.solve(np.exp(p[:2])[:, None, None] * np.eye(2) + np.outer(p[2:4], p[2:4]), p[4:])


@model
def predator_and_prey(p):
    def rate(u):
        return np.array([p[0] * u[0] - p[1] * u[0] * u[1], p[2] * u[0] * u[1] - p[3] * u[1]])

    u, path = np.exp(p[4:] / 3), []
    for _ in range(8):
        u = u + 0.03 * rate(u + 0.015 * rate(u))
        path.append(u)
    return np.array(path)[:, 0] - Y[:8]


@model
def heat_equation(p):
    u = p.copy()
    for _ in range(5):
        u -= 0.1 * (LAPLACIAN @ u + np.tanh(u))
    return u


@model
def minimal_surface(p):
    u = np.pad(p.reshape(2, 3), 1)
    return np.sqrt(1 + np.diff(u, axis=0)[:, 1:] ** 2 + np.diff(u, axis=1)[1:] ** 2)


@model
def lennard_jones(p):
    r = p.reshape(-1, 2) + 6 * np.arange(3)[:, None]
    i, j = np.triu_indices(3, 1)
    d = np.linalg.norm(r[i] - r[j], axis=-1) / 8
    return d**-4 - d**-2


@model
def penalized_spline(c):
    return np.hstack([BASIS @ c - Y, 0.3 * np.diff(c, 2)])


@model
def broken_line(p):
    return np.piecewise(T, [T < 1], [1, 2]) * p[0] + p[1] * np.maximum(T - p[2], 0) * (p[3] < T) - Y


@model
def huber(w):
    r = np.abs(X @ w - Y)
    return np.where(r <= 1, r**2 / 2, r - 0.5)


@model
def trimmed(w):
    r = (X @ w - Y) ** 2
    return np.sort(r)[:20] + np.mean(r[r > np.median(r)]) + np.partition(r, 3)[3]


@model
def k_means(c):
    return ((X[:, None, :2] - c.reshape(3, 2)) ** 2).sum(-1).min(1)


@model
def python_extremes(p):
    return [max(p) ** 2, min(p[0], 0) ** 2, sorted(p)[2] * p[0], sum(abs(p)), p[0] % 0.7, pow(p[1], 2)]


@model
def penalty(p):
    return p**2 + 100 * p[0] ** 2 if (p < -1).any() or not np.all(np.isfinite(p)) else np.cos(p)


@model
def newton_inside(p):
    z = p * 0 + 1
    while np.max(np.abs(z**3 + z - p)) > 1e-13:
        z = z - (z**3 + z - p) / (3 * z**2 + 1)
    return z


@model
def sharpe(w):
    w = w**2 / np.sum(w**2)
    wealth = np.cumprod(1 + 0.05 * X @ w)
    drawdown = 1 - wealth / np.maximum.accumulate(wealth)
    return drawdown + w.T @ X.mean(0) / np.sqrt(np.dot(w.T, np.dot(np.cov(X.T), w)))


@model
def black_scholes(p):
    sigma = 0.1 + np.polyval(p[:3], T / 3) ** 2
    d = (np.log(1.1) + sigma**2 * T / 2) / (sigma * np.sqrt(T))
    return 1.1 * special.ndtr(d) - special.ndtr(d - sigma * T**0.5) - Y


@model
def impedance(p):
    z = p[0] + p[1] / (1 + (1j * T * np.exp(p[2])) ** special.expit(p[3]))
    return np.concatenate([z.real - Y, z.imag, np.abs(z), np.angle(z + 9), (z * z.conj()).real])


@model
def camera(p):
    angle = np.linalg.norm(p[:3])
    axis, points = p[:3] / angle, X[:5, :3]
    turned = points * np.cos(angle) + np.cross(axis, points) * np.sin(angle) + p[3:]
    return turned[:, :2] / (20 + turned[:, 2:])


@model
def network(p):
    return np.tanh(X[:, :2] @ p[:4].reshape(2, 2)).dot(p[4:]) - Y


@model
def eigenvalues(p):
    return np.linalg.eigvalsh(np.diag(p) + LAPLACIAN.toarray()) + np.linalg.norm(p.reshape(2, 3), 2)


@model
def variable_projection(p):
    basis = np.exp(-np.outer(T, [0.1, 2] + p[:2] ** 2 / 9))
    return basis @ np.linalg.lstsq(basis, Y, rcond=None)[0] - Y


@model
def power_law_through_zero(p):
    return p[0] * (T - T[0]) ** (2 + p[1] ** 2) + np.sinc(p[2] * T) + np.hypot(p[3], T) + np.arctan2(p[4], T)


@model
def physics_informed(p):
    def u(t):
        return anp.sin(p[0] * t) * p[1] + p[2] * t**3

    return elementwise_grad(elementwise_grad(u))(T) + u(T)


@model
def gradient_norm(p):
    return grad(lambda z: anp.sum(anp.cos(z[1:] * z[:-1])))(p)


@model
def seeded_simulation(p):
    return np.mean(np.maximum(p[0] + np.exp(p[1]) * np.random.default_rng(1).normal(size=(50, 3)), 0), 0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("f", MODELS)
def test_derivatives_are_exact(f):
    assert_right_derivatives(f)
