import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm

import trustopt
from trustopt import plots
from trustopt._compare.rows import Milestone, Row, RunStatus

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def row(method, problem, cost, last_f=0.0):
    history = (Milestone(0, 100.0, 0.0), Milestone(1, 5.0, 0.1), Milestone(cost or 50, last_f, 1.0))
    return Row(
        method,
        problem,
        3,
        RunStatus.SOLVED if cost else RunStatus.UNSOLVED,
        None,
        cost,
        nfev=cost,
        history=history,
    )


COMPARISON = trustopt.Comparison(
    [
        *(row("a", "P", 10), row("a", "Q", 40), row("a", "R", None, 2.0), row("a", "S", None)),
        *(row("_b$", "P", 20), row("_b$", "Q", 10), row("_b$", "R", 30), row("_b$", "S", None)),
        row("a", "not run by both", 1),
    ]
)


def heights(ax, at):
    return [[y[np.searchsorted(x, t, "right") - 1] for t in at] for x, y in (l.get_data() for l in ax.lines)]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_performance_profile():
    _, ax = plt.subplots()
    assert plots.performance_profile(COMPARISON, ax=ax) is ax
    assert heights(ax, [1, 1.9, 2, 4]) == [[0.25, 0.25, 0.25, 0.5], [0.5, 0.5, 0.75, 0.75]]
    assert len(ax.get_legend().get_texts()) == 2
    ax.figure.canvas.draw()


def test_data_profile():
    assert heights(plots.data_profile(COMPARISON), [9, 10, 30, 40]) == [
        [0, 0.25, 0.25, 0.5],
        [0, 0.25, 0.75, 0.75],
    ]
    assert heights(plots.data_profile(COMPARISON, per_variable=True), [5]) == [[0.25], [0.5]]
    assert heights(plots.data_profile(COMPARISON, tolerance=0.1), [1]) == [[1], [1]]
    assert heights(plots.data_profile(COMPARISON, tolerance=0.01), [10, 50]) == [[0.25, 0.75], [0.25, 1]]


@pytest.mark.parametrize("draw", [plots.performance_profile, plots.data_profile])
def test_a_profile_where_nothing_is_solved(draw):
    ax = draw(trustopt.Comparison([row("a", "P", None)]))
    assert heights(ax, [1.5]) == [[0]]


def test_convergence():
    failed, solved = plots.convergence(COMPARISON, "R").lines
    assert failed.get_xydata().tolist() == [[0, 100], [1, 5], [50, 2]]
    assert failed.get_label() == "a (unsolved)"
    assert 0 < solved.get_ydata()[-1] < 2


def test_history():
    result = trustopt.minimize(rosenbrock, [-1.2, 1], method="dogleg")
    curve, rejected = plots.history(result, "radius").lines[:2]
    assert list(curve.get_ydata()) == [line["radius"] for line in result.history]
    assert list(rejected.get_xdata()) == [line["nit"] for line in result.history if not line["accepted"]]


def test_history_takes_any_label_and_a_result_in_scipys_form():
    result = trustopt.optimize.minimize(rosenbrock, [-1.2, 1])
    for given in result, {"x": result}:
        assert list(plots.history(given, "f").lines[0].get_ydata()) == [row["f"] for row in result.history]


@pytest.mark.parametrize("settings", [{}, {"method": "gltr", "options": {"preconditioner": "band"}}])
def test_the_path_draws_each_region_in_its_own_metric(settings):
    states = list(trustopt.iterate(rosenbrock, [-1.2, 1], **settings))
    ax = plots.path(rosenbrock, [-1.2, 1], **settings)
    regions = [line.get_xydata() for line in ax.lines if line.get_gid() == "region"]
    assert len(regions) == states[-1].nit
    for state, edge in zip(states, regions):
        lengths = [np.sqrt(s @ state.model.metric.apply(s)) for s in edge[::20] - state.point.x]
        assert lengths == pytest.approx(np.full(13, state.radius), rel=1e-6)


def test_the_subproblem_draws_each_step():
    ax = plots.subproblem(np.diag([1.0, 4.0]), [-3, -4], 10, {"Newton": "exact", "Cauchy": "cauchy"})
    newton, cauchy = ax.lines[:2]
    assert newton.get_xydata()[1] == pytest.approx([3, 1])
    assert cauchy.get_xydata()[1] == pytest.approx(25 / 73 * np.array([3, 4]))
    assert cauchy.get_label() == "Cauchy: 66%"


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: plots.performance_profile(COMPARISON, "second"), "Did you mean 'seconds'"),
        (lambda: plots.performance_profile(COMPARISON, "nit"), "did not report its nit"),
        (lambda: plots.performance_profile(COMPARISON.rows), "what compare returned"),
        (lambda: plots.data_profile(COMPARISON, tolerance=2), "between 0 and 1"),
        (lambda: plots.convergence(COMPARISON), "Choose one problem"),
        (lambda: plots.history(COMPARISON), "needs a result"),
        (lambda: plots.path(rosenbrock, [0, 0, 0]), "two variables"),
        (lambda: plots.subproblem(np.eye(2), [1, 1], 1, ["dogled"]), "Did you mean 'dogleg'"),
    ],
)
def test_bad_input(draw, words):
    with pytest.raises((ValueError, TypeError), match=words):
        draw()


class TestFits:
    x = np.linspace(1, 5, 12)
    y = 1 + 2 * x + np.cos(9 * x)

    def line(self, x, a, b):
        return a + b * x

    def test_the_band_of_a_line_is_that_of_statsmodels(self):
        ax = plots.fit(self.line, self.x, self.y, *trustopt.curve_fit(self.line, self.x, self.y), level=0.9)
        reference = sm.OLS(self.y, sm.add_constant(self.x)).fit()
        edge = ax.collections[-1].get_paths()[0].vertices
        band = np.unique(edge[edge[:, 0] == 5, 1])
        np.testing.assert_allclose(band, reference.get_prediction([1, 5]).conf_int(alpha=0.1)[0], rtol=1e-6)
        np.testing.assert_allclose(
            ax.child_axes[0].lines[0].get_ydata().astype(float), reference.resid, atol=1e-6
        )

    def test_doses_get_a_logarithmic_axis_and_an_infinite_pcov_no_band(self):
        ax = plots.fit(
            self.line, np.geomspace(1e-9, 1e-3, 12), self.y, [1, 1], np.full((2, 2), np.inf), sigma=0.1
        )
        assert ax.get_xscale() == "log" and "no band" in "".join(ax.get_legend_handles_labels()[1])
        with pytest.raises(ValueError, match="one x for each y"):
            plots.fit(self.line, (self.x, self.x), self.y, [1, 1])

    def test_the_profile_of_a_line_is_its_parabola(self):
        result = trustopt.curve_fit(self.line, self.x, self.y, full_output=True)[2]["result"]
        values, rises = plots.profile(result, "b").lines[0].get_data()
        parabola = ((np.array(values) - result.x[1]) / result.standard_errors()[1]) ** 2
        np.testing.assert_allclose(rises, parabola, atol=1e-6)
        with pytest.raises(ValueError, match="Unknown parameter 'slope'"):
            plots.profile(result, "slope")
