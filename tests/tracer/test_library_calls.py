"""Calls whose keywords or states change the derivative, though the value may not show it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from far_from_the_recording import assert_exact, differences
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, ndimage, stats

import trustopt

KNOTS = np.linspace(0.3, 0.7, 9)
SITES = pd.DataFrame({"site": list("aabbba"), "dose": np.arange(6.0)})
GAP = np.array([1, 1, np.nan, 1, 1, 1])


def spline(**options):
    return interpolate.InterpolatedUnivariateSpline(KNOTS, np.exp(2 * KNOTS), **options)


def by_site(x):
    return SITES.assign(y=x**2, z=np.sin(x)).groupby("site")


TRACED = {
    "spline that stays constant": lambda x: spline(ext="const")(x),
    "spline told so at the call": lambda x: spline()(x, ext=3),
    "spline that drops to zero": lambda x: spline(ext=1)(x),
    "complex sign": lambda x: np.sign(x[:3] + 1j * x[3:]).imag,
    "rfft of odd length": lambda x: np.fft.rfft(x[:5]).imag,
    "rfft scaled forward": lambda x: abs(np.fft.rfft(x.reshape(3, 2), 8, 0, "forward") + 1),
    "irfft of odd length": lambda x: np.fft.irfft(x[:3] + 1j * x[3:], 5, norm="ortho"),
    "irfft scaled forward": lambda x: np.fft.irfft(x[:3] + 1j * x[3:], norm="forward"),
    "count by keyword": lambda x: stats.binom.logpmf(k=np.arange(6), n=7, p=x),
    "frozen density by keyword": lambda x: stats.norm(x[0], x[1]).logpdf(x=KNOTS),
    "agg by name": lambda x: pd.Series(x).agg("std", ddof=0),
    "agg by names": lambda x: pd.Series(x).agg(["sum", "max"]).to_numpy(),
    "agg by column": lambda x: SITES.assign(y=x).agg({"y": "var", "dose": "sum"}).to_numpy(),
    "transform by name": lambda x: pd.Series(x).transform("cumsum").to_numpy(),
    "groups by dict": lambda x: by_site(x).agg({"y": "mean", "z": ["max", "sum"]}).to_numpy(),
    "groups by list": lambda x: by_site(x)["y"].agg(["mean", "count"])["mean"].to_numpy(),
    "named groups": lambda x: by_site(x).agg(total=("y", "sum"), spread=("z", "std")).to_numpy(),
    "groups with an option": lambda x: by_site(x)["y"].std(ddof=0).to_numpy(),
    "product by label": lambda x: pd.Series(x) @ pd.Series(np.arange(6.0), [5, 4, 3, 0, 1, 2]),
    "quantile with a gap": lambda x: pd.Series(x * GAP).quantile(0.3),
    "covariance with a gap": lambda x: pd.Series(x).cov(SITES.dose * GAP),
    "correlation with a gap": lambda x: pd.Series(x).corr(SITES.dose * GAP),
    "running maximum with a gap": lambda x: pd.Series(x + GAP).cummax().dropna().to_numpy(),
}
if hasattr(np, "matvec"):
    TRACED["matvec"] = lambda x: np.matvec(np.outer(x, x), x) + np.vecmat(x, np.outer(x, x**2))


@pytest.mark.parametrize("name", TRACED)
def test_traced_exactly(name):
    assert_exact(TRACED[name])


def solved_in_place(x):
    b = np.ones(2)
    linalg.cho_solve(linalg.cho_factor(np.diag(1 + x[:2] ** 2)), b, overwrite_b=True)
    return b[0] + x @ x


def filtered_into_a_buffer(x):
    smooth = np.zeros(4)
    ndimage.uniform_filter1d(x, 3, output=smooth)
    return smooth[0] ** 2 + x[3]


@pytest.mark.parametrize(
    "f",
    [
        solved_in_place,
        lambda x: spline(ext=3)(x - [0, 0.5, 0.6, 1], 1).sum(),
        filtered_into_a_buffer,
        lambda x: linalg.sqrtm(x.reshape(2, 2) + 3 * np.eye(2)).real[0, 1],
        lambda x: pd.pivot_table(SITES[:4].assign(y=x**2), "y", "site").to_numpy().sum(),
    ],
)
def test_right_by_any_means(f):
    x = np.ones(4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", trustopt.DerivativeWarning)
        assert_allclose(trustopt.derivatives(f, x).jac(x), differences(f, x), atol=1e-5)
