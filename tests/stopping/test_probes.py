"""Each row of the table of probes has a problem that ends rightly with it, and wrongly without it."""

import numpy as np
import pytest
from functions import rough
from scipy.optimize import rosen, rosen_der, rosen_hess

from trustopt import least_squares, minimize
from trustopt.stopping import probes

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning", "ignore::RuntimeWarning")
BLACK_BOX = {"jac": "2-point"}
T = np.linspace(1, 10, 12)
PHASE = np.linspace(-1, 1, 30)


def classes(seed, constant=0.0):
    """A logistic loss with no minimizer, since the classes are separable."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 2 + seed % 3))
    y = np.sign(X.sum(axis=1))
    return lambda w: constant + np.sum(np.logaddexp(0, -y * (X @ w))), np.zeros(X.shape[1])


def group_without_events(groups):
    """A Poisson regression, in which one group's rate tends to 0."""
    rng = np.random.default_rng(groups)
    group, z = np.arange(20 * groups) % groups, rng.normal(size=20 * groups)
    counts = rng.integers(0, 2, group.size) * (group != 3)
    return lambda b: np.sum(np.exp(eta := b[group] + b[-1] * z) - counts * eta), np.zeros(groups + 1)


def distant_peak(centre):
    channels = np.linspace(centre - 15, centre + 25, 30)

    def peak(p):
        return p[0] * np.exp(-(((channels - p[1]) / p[2]) ** 2))

    return lambda p: peak(p) - peak([9, centre, 4]) - 1, np.ones(3)


def spike(p):
    t = np.arange(-30.0, 30)
    return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) - 20 * np.exp(-((t / 7) ** 2))


def entropy_and_slopes(w):
    costs = np.array([4.5, 2.5, 1.25, 0.5])
    return np.sum(w[w > 0] * np.log(w[w > 0])) + costs @ w, costs + np.where(w > 0, np.log(w) + 1, 0)


def fits_a_parabola_to_dates(days, fit):
    """Whether `fit` reaches the least cost, which centred dates give, or else admits that it has not."""
    y = 5 + PHASE + PHASE**2 + 0.05 * np.cos(7 * np.arange(30))
    result = fit(lambda p: np.polyval(p, 2459000 + days * PHASE) - y, np.ones(3))
    least = np.linalg.lstsq(np.vander(PHASE, 3), y)[1][0] / 2
    return not result.success or result.get("cost", result.fun) < 1.01 * least


def a_noisy_peak_is_fitted_or_fails(seed):
    """The peak starts with the wrong sign, so the run pushes it out of the data."""
    t = 650 + 6 * PHASE

    def fun(p):
        residuals = p[0] * np.exp(-((t - p[1]) ** 2)) + p[2] - 1 - 3 * np.exp(-((t - 654) ** 2) / 4)
        return residuals @ residuals + 1e-5 * rough(p, seed)

    result = minimize(fun, [-1.0, 656.5, 1.0], **BLACK_BOX)
    return not result.success or result.x[1] < 657


def as_a_black_box(residuals, x0):
    return minimize(lambda p: np.sum(residuals(p) ** 2) / 2, x0, **BLACK_BOX)


def exponential_on_a_line():
    y = 1 + T + 0.1 * np.cos(3 * T)
    y -= np.polyfit(T, y, 2)[0] * T**2
    return lambda p: p[0] + p[1] * np.exp(p[2] * T) - y, [-5.0, 6.0, 0.1]


def is_fitted_or_fails(result):
    return not result.success or result.cost < 50


ENDS_RIGHTLY = {
    "along_flat_directions": [
        lambda: (
            minimize(lambda x: x.sum() ** 2 + np.cos(x[1] - x[0]), [2.0, 2], method="steihaug").fun < -0.99
        ),
        lambda: not minimize(lambda x: 1 + np.exp(-x[0]), [30.0]).success,
        lambda: not minimize(lambda x: np.exp(-x[0]), [20.0], tol=1e-5, **BLACK_BOX).success,
    ],
    "after_a_stall": [
        lambda: minimize(rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: 1e20 * rosen_hess(x)).fun < 1e-8,
        *[
            lambda x0=x0: (
                minimize(lambda x: max(0, x[0] - 1) ** 2 + (x[1] - 2) ** 2, [x0, 0], **BLACK_BOX).success
            )
            for x0 in (3.0, 4.0, 7.0)
        ],
    ],
    "along_the_valley_floor": [
        *[lambda days=days: fits_a_parabola_to_dates(days, least_squares) for days in (3, 4, 5)],
        *[lambda days=days: fits_a_parabola_to_dates(days, as_a_black_box) for days in (40, 60)],
    ],
    "on_the_way_to_infinity": [
        lambda: not least_squares(*exponential_on_a_line()).success,
        *[
            lambda centre=centre: is_fitted_or_fails(least_squares(*distant_peak(centre)))
            for centre in (30, 32)
        ],
    ],
    "ahead_of_the_run": [
        *[
            lambda groups=groups: not minimize(*group_without_events(groups), tol=1e-8).success
            for groups in (120, 150)
        ],
        *[lambda seed=seed: not minimize(*classes(seed, 1.0)).success for seed in (1, 2)],
        *[lambda seed=seed: not minimize(*classes(seed, 1.0), **BLACK_BOX).success for seed in (0, 2)],
        lambda: not minimize(lambda x: np.exp(-((x[0] - 1e6) ** 2)), [1e6 + 0.5]).success,
    ],
    "where_the_curvature_changes": [lambda: not minimize(lambda x: -np.log(x[0]), [1.0], tol=1e-8).success],
    "at_short_range": [lambda: minimize(lambda x: x[0] ** 2 - abs(x[0]), [0.0]).fun < -0.249],
    "just_inside_the_bounds": [
        lambda: minimize(entropy_and_slopes, np.zeros(4), jac=True, bounds=[(0, 1)] * 4).x.all()
    ],
    "below_the_noise": [lambda seed=seed: a_noisy_peak_is_fitted_or_fails(seed) for seed in range(4)],
    "along_a_curved_valley": [
        lambda: (
            minimize(lambda x: (x[1] - x[0] ** 2) * (x[1] - 2 * x[0] ** 2) + x[0] ** 6, [0.0, 0]).fun < -1e-3
        ),
        *[lambda width=width: least_squares(spike, [20, 3 + width, width]).cost < 1 for width in (0.03, 0.1)],
    ],
    "at_other_magnitudes": [lambda: is_fitted_or_fails(least_squares(*distant_peak(5000)))],
}
"""For each probe, problems that must end rightly. At least one of them must need it."""


@pytest.mark.parametrize("probe", probes.PROBES, ids=lambda probe: probe.run.__name__)
def test_some_problem_needs_the_probe(probe, monkeypatch):
    problems = ENDS_RIGHTLY[probe.run.__name__]
    assert all(ends_rightly() for ends_rightly in problems)
    monkeypatch.setattr(probes, "PROBES", tuple(other for other in probes.PROBES if other is not probe))
    assert not all(ends_rightly() for ends_rightly in problems)


@pytest.mark.parametrize("n", [2, 5])
def test_a_black_box_leaves_a_saddle_whose_diagonal_is_zero(n):
    result = minimize(lambda x: x[0] * x[1] + np.sum(x**4), np.zeros(n), **BLACK_BOX)
    assert result.fun == pytest.approx(-1 / 8)
