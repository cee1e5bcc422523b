"""A run over very many rows starts on a sample of them, and still ends on the minimizer of all the rows."""

import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

import trustopt
from trustopt._tracer import ONE_IN, Differentiator, ScalarSample
from trustopt._tracer.graph import sampling

ROWS = 64_000
SAMPLED = f"first on one row in {ONE_IN}"
rng = np.random.default_rng(0)
X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 3))])
SCORE = X @ [0.5, 1.0, -2.0, 0.3]
Y = SCORE + rng.normal(size=ROWS)
WON = rng.random(ROWS) < special.expit(SCORE)
LABEL = rng.integers(2, size=ROWS)
T = np.linspace(0, 10, ROWS)
DECAY = 3 * np.exp(-0.4 * T) + 1 + rng.normal(0, 0.1, ROWS)


@pytest.fixture(autouse=True)
def _sample_cheap_functions_too(monkeypatch):
    monkeypatch.setattr("trustopt._tracer.sample.LEAST_WORK", 0)


def gaussian(p):
    return ROWS * p[4] + np.sum(((Y - X @ p[:4]) * np.exp(-p[4])) ** 2) / 2


def logistic(b, data=X, won=WON):
    score = data @ b
    return np.sum(np.logaddexp(0, score) - won * score)


def newtons_step(b, data=X, won=WON):
    chance = special.expit(data @ b)
    return np.linalg.solve(data.T * (chance * (1 - chance)) @ data, data.T @ (won - chance))


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - DECAY


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_few_steps_on_all_rows_reach_the_closed_form_and_its_errors(unit):
    result = trustopt.minimize(lambda p: gaussian(p / unit), np.zeros(5))
    b = np.linalg.lstsq(X, Y)[0]
    spread = np.std(Y - X @ b)
    assert result.success and SAMPLED in result.method and result.nit <= 4
    np.testing.assert_allclose(result.x[:4] / unit, b, rtol=1e-6)
    np.testing.assert_allclose(np.exp(result.x[4] / unit), spread, rtol=1e-6)
    covariance = spread**2 * np.linalg.inv(X.T @ X)
    np.testing.assert_allclose(np.diag(result.hess_inv)[:4] / unit**2, np.diag(covariance), rtol=1e-5)


def test_a_million_rows_take_three_steps(monkeypatch):
    monkeypatch.undo()
    y = rng.gumbel(3, 2, 10**6)

    def gumbel(p):
        z = (y - p[0]) / p[1]
        return y.size * np.log(p[1]) + np.sum(z + np.exp(-z))

    result = trustopt.minimize(gumbel, [1.0, 1.0])
    assert result.success and result.nit <= 3
    np.testing.assert_allclose(result.x, stats.gumbel_r.fit(y), rtol=1e-6)


def test_observers_and_limits_see_only_points_of_the_real_function():
    seen, calls = [], []

    def counted(b):
        calls.append(1)
        return logistic(b)

    result = trustopt.minimize(counted, np.zeros(4), callback=lambda x: seen.append(x))
    assert SAMPLED in result.method and len(seen) == result.nit and len(calls) <= result.nfev + 2
    np.testing.assert_allclose([row["f"] for row in result.history], [logistic(b) for b in seen], rtol=1e-12)
    assert not trustopt.minimize(logistic, np.zeros(4), options={"maxiter": 0}).x.any()
    cut_short = trustopt.minimize(counted, np.zeros(4), options={"maxfev": 1})
    assert cut_short.nfev == 1 and not cut_short.success and not cut_short.x.any()


def test_a_limit_on_the_length_of_a_step_holds():
    result = trustopt.minimize(logistic, np.zeros(4), options={"initial_trust_radius": 0.1, "maxiter": 1})
    assert np.linalg.norm(result.x) <= 0.1 + 1e-12


def test_the_jump_lands_on_an_active_bound():
    result = trustopt.minimize(
        logistic, np.full(4, 0.1), bounds=[(None, None), (0, 0.7), (-3, 3), (0.1, 0.1)]
    )
    assert result.success and SAMPLED in result.method and result.x[1] == 0.7
    slopes = X.T @ (special.expit(X @ result.x) - WON)
    assert np.abs(slopes[[0, 2]]).max() < 1e-6 * ROWS and slopes[1] < 0


def test_a_start_beside_the_minimizer_needs_no_sample():
    solved = trustopt.minimize(logistic, np.zeros(4))
    assert np.abs(newtons_step(solved.x) / solved.x).max() < 1e-6
    assert SAMPLED not in trustopt.minimize(logistic, solved.x * (1 + 1e-4)).method


@pytest.mark.parametrize("members", [4, 60])
def test_a_rare_group_gets_its_own_coefficient(members):
    data, won = np.column_stack([X, np.zeros(ROWS)]), WON.copy()
    group = np.linspace(0, ROWS - 1, members).astype(int)
    data[group, 4], won[group] = 1, np.arange(members) % 2
    result = trustopt.minimize(logistic, np.zeros(5), args=(data, won))
    assert result.success and np.abs(newtons_step(result.x, data, won)).max() < 1e-5


def test_a_sample_that_is_separable_is_not_followed():
    won = X[:, 1] > 0
    left_out = np.setdiff1d(np.arange(400), sampling._spread_out(ROWS))
    won[left_out] = ~won[left_out]
    result = trustopt.minimize(logistic, np.zeros(2), args=(X[:, :2], won))
    assert result.success and SAMPLED not in result.method
    assert np.abs(newtons_step(result.x, X[:, :2], won) / result.x).max() < 1e-5


@pytest.mark.parametrize("rows_wide", [3, 12])
def test_a_narrow_peak_is_not_lost(rows_wide):
    width = rows_wide * T[1]
    y = DECAY + 1.0 * np.exp(-(((T - 4) / width) ** 2))

    def residuals(p):
        return p[0] * np.exp(-p[1] * T) + p[2] + p[3] * np.exp(-(((T - p[4]) / p[5]) ** 2)) - y

    result = trustopt.least_squares(residuals, [2.9, 0.38, 1, 0.8, 4 + width / 3, width])
    assert result.success and abs(result.x[4] - 4) < width and abs(result.x[3] - 1) < 0.2


def test_a_sample_does_not_choose_among_components_that_overlap():
    random = np.random.default_rng(10)
    y = random.normal(2.5 * random.choice(4, size=20_000, p=[0.4, 0.1, 0.3, 0.2]))

    def mixture(p):
        weights, z = np.exp(p[:4]), (y - p[4:8, None]) * np.exp(-p[8:, None])
        return y.size * np.sum(weights) - np.sum(np.log(weights @ np.exp(-(z**2) / 2 - p[8:, None])))

    start = [-1.2] * 4 + [0.3, 2.2, 5.3, 7.2] + [0] * 4
    result = trustopt.minimize(mixture, start)
    on_all_rows = trustopt.minimize(mixture, start, options={"radius_rule": "default"})
    assert result.success and SAMPLED not in result.method
    np.testing.assert_allclose(result.x, on_all_rows.x, rtol=1e-5)


def test_a_sample_with_another_curvature_is_not_followed():
    data = X.copy()
    data[sampling._spread_out(ROWS), 3] *= 0.4
    won = np.random.default_rng(1).random(ROWS) < special.expit(data @ [0.5, 1, -1, 1])
    result = trustopt.minimize(logistic, np.zeros(4), args=(data, won))
    assert result.success and SAMPLED not in result.method
    assert np.abs(newtons_step(result.x, data, won)).max() < 1e-5


def test_linear_least_squares_needs_no_sample():
    data, y = np.tile(X, (2, 1)), np.tile(Y, 2)
    result = trustopt.least_squares(lambda b: data @ b - y, np.zeros(4))
    assert SAMPLED not in result.method
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, Y)[0], rtol=1e-8)


def test_a_minimizer_of_the_sample_outside_the_domain_is_not_taken():
    t = rng.random(ROWS) ** 0.5  # The likelihood of a density 1 + a(2t − 1), which a = 1 just allows.
    t[np.setdiff1d(np.arange(50), sampling._spread_out(ROWS))] = 1e-9
    t[sampling._spread_out(ROWS)] **= 0.8
    result = trustopt.minimize(lambda a: -np.sum(np.log(1 + a[0] * (2 * t - 1))), [0.2])
    truth = optimize.brentq(lambda a: np.sum((2 * t - 1) / (1 + a * (2 * t - 1))), 0, 1, xtol=1e-14)
    assert result.success and result.x[0] == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_fit_with_a_penalty_agrees_with_scipy(loss):
    def residuals(p):
        return np.concatenate([decay(p), decay(p) - 0.01, 0.5 * p])

    ours = trustopt.least_squares(residuals, [1.0, 2.0, 0.1], loss=loss, f_scale=0.2)
    theirs = optimize.least_squares(residuals, [3, 0.4, 1], loss=loss, f_scale=0.2, ftol=1e-14, xtol=1e-12)
    assert ours.success and SAMPLED in ours.method and ours.fun.size == 2 * ROWS + 3
    np.testing.assert_allclose(ours.x, theirs.x, rtol=2e-6)


def _assigned(p):
    terms = np.zeros(ROWS)
    terms[WON] = np.exp(X @ p / 4)[WON]
    return np.sum(terms + np.cos(X @ p))


def _chosen_class(p):
    scores = X[:, :2] @ p.reshape(2, 2)
    return np.sum(special.logsumexp(scores, axis=1) - scores[np.arange(ROWS), LABEL])


def _lagged(p):
    e = Y - X @ p
    return np.sum(np.log1p((e[1:] - 0.5 * e[:-1]) ** 2))


WAYS_TO_SUM = {
    "assignment": _assigned,
    "gather within rows": _chosen_class,
    "lags": _lagged,
    "masks": lambda p: np.sum(np.exp(X @ p / 4)[WON]) + np.mean(np.exp(X @ p / 4)[~WON]) * ROWS,
    "inner product": lambda p: np.tanh(X @ p) @ np.tanh(X @ p + Y),
    "rows last": lambda p: np.sum(np.log(np.sum(np.stack([np.exp(p @ X.T), 1 + p[0] ** 2 * T]), axis=0))),
    "groups of rows": lambda p: np.sum(np.log(np.exp((X @ p).reshape(-1, 4)).sum(axis=1))),
    "nested sums": lambda p: np.var(np.tanh(X @ p)),
    "sparse data": lambda p: np.sum(np.cosh(np.tanh(sparse.csr_array(X) @ p))),
    "parameters by group": lambda p: np.sum(np.exp(p[LABEL] + p[2] * X[:, 1])) + p[3] ** 2,
    "density": lambda p: -stats.multivariate_normal.logpdf(X[:, 1:3], p[:2], np.diag(np.exp(p[2:]))).sum(),
}


@pytest.mark.parametrize("way", WAYS_TO_SUM)
def test_a_sample_of_every_row_is_the_function_itself(way, monkeypatch):
    f, p, engine = WAYS_TO_SUM[way], np.array([0.3, -0.2, 0.5, 0.1]), Differentiator(WAYS_TO_SUM[way])
    whole = engine.at(p, f(p))
    sample = ScalarSample.of(engine.recording)
    assert sample(p) == pytest.approx(f(p), rel=0.05) and sample(p) != pytest.approx(f(p), rel=1e-9)

    monkeypatch.setattr(sampling, "_spread_out", np.arange)
    monkeypatch.setattr("trustopt._tracer.sample.MOST_WORK_LEFT", np.inf)
    every_row = ScalarSample.of(engine.recording)
    assert every_row(p) == pytest.approx(f(p), rel=1e-11)
    np.testing.assert_allclose(every_row.at(p, f(p)).gradient, whole.gradient, rtol=1e-8)


def test_a_running_sum_over_the_rows_has_no_sample():
    def cox(b):
        return np.sum(np.log(np.cumsum(np.exp(X @ b))) - X @ b)

    engine = Differentiator(cox)
    engine.at(np.zeros(4), cox(np.zeros(4)))
    assert ScalarSample.of(engine.recording) is None
