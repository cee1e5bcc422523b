"""Profile intervals against closed forms, robust errors against refits, and the summary."""

import contextlib
import io
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.api as sm
from functions import START, banana, untraceable
from scipy import optimize, special, stats
from scipy.optimize import OptimizeWarning

from trustopt import least_squares, minimize

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning"),
]
RNG = np.random.default_rng(0)
T = np.linspace(0, 1, 12)
A = np.column_stack([np.ones(12), T, T**2])
Y = A @ [1, 2, 3] + 0.1 * RNG.normal(size=12)
SAMPLE = RNG.normal(5, 2, 9)
RISE = stats.chi2.ppf(0.95, 1) / 2


@pytest.mark.parametrize("level", [0.6827, 0.99])
@pytest.mark.parametrize("keywords", [{}, {"method": "lm"}, {"jac": "3-point"}])
def test_a_linear_model_has_students_intervals(level, keywords):
    result, reference = least_squares(lambda p: A @ p - Y, np.zeros(3), **keywords), sm.OLS(Y, A).fit()
    np.testing.assert_allclose(result.confidence_intervals(level), reference.conf_int(1 - level).T, rtol=1e-5)
    np.testing.assert_allclose(result.covariance(), reference.cov_params(), rtol=1e-5)


def test_the_intervals_follow_a_change_of_parameters():
    result = least_squares(lambda p: A[:, :2] @ p[:2] + np.exp(p[2]) * T**2 - Y, np.zeros(3))
    np.testing.assert_allclose(
        np.exp(result.confidence_intervals())[:, 2], sm.OLS(Y, A).fit().conf_int()[2], rtol=1e-5
    )


@pytest.mark.parametrize("method", [None, "BFGS", "Nelder-Mead"])
def test_the_mean_and_deviation_of_a_normal_sample(method):
    def fun(p):
        return SAMPLE.size * np.log(p["sd"]) + np.sum((SAMPLE - p["mean"]) ** 2) / (2 * p["sd"] ** 2)

    low, high = minimize(fun, {"mean": 4.0, "sd": 3.0}, method=method).confidence_intervals()
    n, sd = SAMPLE.size, SAMPLE.std()
    half = sd * np.sqrt(np.expm1(2 * RISE / n))
    ratios = -special.lambertw(-np.exp(-1 - 2 * RISE / n), [-1, 0]).real
    np.testing.assert_allclose(
        [low["mean"], high["mean"]], SAMPLE.mean() + np.array([-half, half]), rtol=1e-5
    )
    np.testing.assert_allclose([low["sd"], high["sd"]], sd / np.sqrt(ratios), rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable])
def test_no_counts_give_an_upper_limit_and_no_call_outside_the_bounds(wrap):
    def fun(x):
        assert x[0] >= 0 and x[1] == 2
        return 3 * x[0] + x[1]

    low, high = minimize(wrap(fun), [1.0, 2.0], bounds=[(0, None), (2, 2)]).confidence_intervals()
    np.testing.assert_allclose([low, high], [[0, 2], [RISE / 3, 2]], rtol=1e-5)


def test_an_end_that_is_never_reached_is_infinite_or_the_bound():
    def fun(x):  # Morse's potential, whose well is less deep than the rise.
        return (1 - np.exp(-x[0])) ** 2

    low = -np.log(1 + np.sqrt(RISE))
    np.testing.assert_allclose(minimize(fun, [0.3]).confidence_intervals(), [[low], [np.inf]], rtol=1e-5)
    np.testing.assert_allclose(
        minimize(fun, [0.3], bounds=[(-5, 7)]).confidence_intervals(), [[low], [7]], rtol=1e-5
    )


def test_parameters_that_are_not_determined():
    low, high = least_squares(lambda p: p[0] + p[1] + p[2] * T - Y, np.ones(3)).confidence_intervals()
    assert (low[:2] == -np.inf).all() and (high[:2] == np.inf).all() and np.isfinite([low[2], high[2]]).all()


def test_a_profile_keeps_to_the_constraints():
    total = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
    low, high = minimize(lambda x: x @ x / 2, [1.0, 0.0], constraints=total).confidence_intervals()
    np.testing.assert_allclose([low, high], 0.5 + np.sqrt(RISE) * np.array([[-1, -1], [1, 1]]), rtol=1e-4)


def test_there_is_no_interval_if_the_profile_leads_to_a_far_lower_minimum():
    result = minimize(lambda x: 0.2 * (x[0] ** 2 - 1) ** 2 + 0.2 * x[0], [1.0])
    with pytest.warns(OptimizeWarning) as heard:
        assert np.isnan(result.confidence_intervals()).all()
    assert "Fit again from [-" in str(heard[-1].message)


def test_the_intervals_of_a_degenerate_fit_take_a_limited_number_of_calls():
    t, calls = np.linspace(0.1, 10, 21), []
    y = (t < 0.2) + np.random.default_rng(0).normal(0, 0.01, t.size)

    def residuals(p):
        calls.append(None)
        return p[0] * np.exp(-((t / p[1]) ** p[2])) - y

    result = least_squares(residuals, [1, 0.4, 4])
    with pytest.warns(OptimizeWarning) as heard:
        result.confidence_intervals()
    assert any("That end is NaN" in str(warning.message) for warning in heard)
    assert len(calls) < 12_000


@pytest.mark.parametrize("start", [[1.0, 1, 1], [5, 0.3, 0]])
def test_exact_data_have_intervals_of_next_to_no_width(start):
    t = np.linspace(0, 4, 20)
    result = least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - 3 * np.exp(-0.7 * t), start)
    np.testing.assert_allclose(result.confidence_intervals(), [[3, 0.7, 0]] * 2, atol=1e-6)


def test_a_slightly_lower_minimum_that_a_profile_meets_is_reported():
    result = minimize(lambda x: 0.2 * (x[0] ** 2 - 1) ** 2 + 0.05 * x[0], [1.0])
    with pytest.warns(OptimizeWarning, match="f is lower"):
        result.confidence_intervals()


def test_bad_requests_are_named():
    result = least_squares(lambda p: A @ p - Y, np.zeros(3))
    with pytest.raises(ValueError, match=r"such as 0\.95, not 95"):
        result.confidence_intervals(95)
    with pytest.raises(ValueError, match="does not hold the function"):
        pickle.loads(pickle.dumps(result)).confidence_intervals()


class TestRobustLosses:
    design = sm.add_constant(np.linspace(0, 10, 80))

    def data(self, seed):
        rng = np.random.default_rng(seed)
        outliers = (rng.random(80) < 0.08) * rng.choice([-50, 50], 80)
        return self.design @ [1, 2] + 0.01 * rng.normal(size=80) + outliers

    def fit(self, y, solve=least_squares, **keywords):
        return solve(lambda p: self.design @ p - y, [1.01, 2.0], **{"f_scale": 0.02} | keywords)

    @pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
    def test_errors_match_the_scatter_of_refits(self, loss):
        fits = [self.fit(self.data(seed), loss=loss) for seed in range(80)]
        assert all(fit.success for fit in fits)
        errors = np.median([fit.standard_errors() for fit in fits], axis=0)
        np.testing.assert_allclose(errors, np.std([fit.x for fit in fits], axis=0), rtol=0.25)

    @pytest.mark.parametrize("method", ["auto", "trf"])
    def test_hubers_errors_are_those_of_statsmodels(self, method):
        y = self.data(1)
        reference = sm.RLM(y, self.design, sm.robust.norms.HuberT(1.345)).fit(
            cov="H2", tol=1e-14, maxiter=500
        )
        result = self.fit(y, loss="huber", f_scale=1.345 * reference.scale, method=method)
        for fit in result, pickle.loads(pickle.dumps(result)):
            np.testing.assert_allclose(fit.x, reference.params, rtol=1e-6)
            np.testing.assert_allclose(fit.standard_errors(), reference.bse, rtol=1e-3)
        low, high = result.confidence_intervals()
        np.testing.assert_allclose((high - low) / 2, 2 * reference.bse, rtol=0.15)

    @pytest.mark.parametrize(
        "loss", ["huber", "soft_l1", "cauchy", "arctan", lambda z: np.array([z, z**0, 0 * z])]
    )
    @pytest.mark.parametrize("keywords", [{}, {"jac": "2-point"}, {"bounds": (0, [1.01, 2.0001])}])
    def test_the_minimizer_and_the_fields_are_scipys(self, loss, keywords):
        y, tight = self.data(2), {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
        ours = self.fit(y, loss=loss, **keywords)
        theirs = self.fit(y, optimize.least_squares, loss=loss, **keywords, **tight)
        assert ours.success and ours.solvers == ("trustopt",)
        for field in "x", "cost", "fun", "jac":
            np.testing.assert_allclose(
                ours[field], theirs[field], rtol=1e-5, atol=0.02 if field == "jac" else 1e-4
            )

    @pytest.mark.parametrize(
        ("keywords", "words"),
        [
            ({"loss": "hubert"}, "Did you mean 'huber'"),
            ({"loss": np.sqrt}, r"shape \(3, 80\)"),
            ({"loss": "huber", "f_scale": 0}, "positive"),
        ],
    )
    def test_bad_input_is_named(self, keywords, words):
        with pytest.raises(ValueError, match=words):
            self.fit(self.data(0), **keywords)


def test_the_summary_says_what_holds_each_parameter():
    def residuals(p):
        return p["line"][0] + p["line"][1] * (T + 9) + p["bend"] * T**2 + p["wave"] * np.sin(9 * T) - Y

    start = {"line": np.ones(2), "bend": 1.0, "wave": 0.0}
    result = least_squares(residuals, start, bounds={"bend": (0, 2), "wave": (0, 0)})
    lines = str(result.summary()).splitlines()
    reference = sm.OLS(Y - 2 * T**2, sm.add_constant(T + 9)).fit()
    assert lines[2].split() == ["line[1]", f"{reference.params[1]:.6g}", f"{reference.bse[1]:.3g}"]
    assert lines[3].split() == ["bend", "2", "on", "a", "bound"] and lines[4].split() == [
        "wave",
        "0",
        "0",
        "fixed",
    ]
    assert "line[0] and line[1], -0.999" in lines[6] and "Degrees of freedom: 10" in lines[7]
    assert "did not succeed" in str(minimize(banana, START, options={"maxiter": 1}).summary())


def test_names_stay_text_in_a_notebook():
    name, tags, texts = "<script>$a$ & b</script>", [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    result = minimize(lambda p: (p[name] - p["c"]) ** 2 + 0.01 * p["c"] ** 2, {name: 1.0, "c": 2.0})
    parser.feed(result.summary()._repr_html_())
    assert "script" not in tags and "".join(texts).count(name) == 2
    assert all(text.count("$") < 2 for text in texts)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932"])
def test_results_print_in_any_encoding(encoding):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as console:
        for result in (
            minimize(banana, START, tol=1e-6, options={"disp": True}),
            minimize(lambda x: np.abs(x).sum(), [1.3, 2.1]),
            least_squares(lambda p: p["σ₀"] * T - Y, {"σ₀": 1.0}, verbose=2),
        ):
            print(result, result.message, result.method, result.derivatives, result.summary())
        console.flush()
        assert b"Gauss-Newton" in console.buffer.getvalue()
