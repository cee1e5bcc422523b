"""`curve_fit` on data with gaps, units and extreme weights, against fits of the plain points that count."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from trustopt import curve_fit

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning"),
]
X = np.linspace(0.5, 12, 24)
Y = 7 * X / (2 + X) + np.random.default_rng(3).normal(0, 0.1, 24)
SIGMA = np.linspace(0.05, 0.2, 24)
GAPS = np.isin(np.arange(24), (0, 5, 6, 17))
P0 = [5.0, 1.0]


def uptake(x, top, half):
    x = np.asarray(x, float)
    return top * x / (half + x)


def assert_is_the_fit_of(kept, fit, sigma=None):
    weights = {} if sigma is None else {"sigma": sigma[kept], "absolute_sigma": True}
    popt, pcov = optimize.curve_fit(uptake, X[kept], Y[kept], P0, xtol=1e-13, ftol=1e-13, **weights)
    assert_allclose(fit[0], popt, rtol=1e-5)
    assert_allclose(fit[1], pcov, rtol=1e-4)


def masked(values, gaps=GAPS):
    return np.ma.array(np.where(gaps, -999.0, values), mask=gaps)


def with_none(values):
    return [None if gap else value for gap, value in zip(GAPS, values)]


HOLDERS = {
    "masked": masked,
    "list": with_none,
    "nullable": lambda values: pd.Series(with_none(values), dtype="Float64", index=np.arange(24)[::-1]),
    "objects": lambda values: pd.Series([pd.NA if v is None else v for v in with_none(values)], dtype=object),
    "polars": lambda values: pytest.importorskip("polars").Series(with_none(values)),
    "arrow": lambda values: pytest.importorskip("pyarrow").array(with_none(values)),
    "xarray": lambda values: pytest.importorskip("xarray").DataArray(np.where(GAPS, np.nan, values)),
}


@pytest.mark.parametrize("where", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("holder", HOLDERS)
def test_missing_values_are_omitted_from_any_container(holder, where):
    data = {"xdata": X, "ydata": Y, "sigma": SIGMA}
    data[where] = HOLDERS[holder](data[where])
    assert_is_the_fit_of(~GAPS, curve_fit(uptake, **data, absolute_sigma=True, nan_policy="omit"), SIGMA)
    if holder != "masked":
        with pytest.raises(ValueError, match=f"{where}.*NaN"):
            curve_fit(uptake, **data)


@settings(max_examples=15, derandomize=True)
@given(st.lists(st.sets(st.integers(0, 23), max_size=4), min_size=4, max_size=4))
def test_a_point_is_left_out_for_any_mask_or_an_infinite_sigma(positions):
    of_x, of_y, of_sigma, infinite = gaps = [np.isin(np.arange(24), list(some)) for some in positions]
    sigma = masked(np.where(infinite, np.inf, SIGMA), of_sigma)
    fit = curve_fit(uptake, masked(X, of_x), masked(Y, of_y), P0, sigma, absolute_sigma=True)
    assert_is_the_fit_of(~np.any(gaps, axis=0), fit, SIGMA)


@pytest.mark.parametrize("form", [np.asarray, np.diag])
def test_an_infinite_sigma_adds_no_degree_of_freedom(form):
    *fit, info, _, _ = curve_fit(uptake, X, Y, P0, form(np.where(GAPS, np.inf, 1.0)), full_output=True)
    assert_is_the_fit_of(~GAPS, fit)
    assert_allclose(info["fvec"], np.where(GAPS, 0, uptake(X, *fit[0]) - Y))


def test_the_model_keeps_its_whole_grid_where_y_is_masked():
    popt, _ = curve_fit(lambda x, gain: gain * np.cumsum(x), X, masked(3 * np.cumsum(X)))
    assert_allclose(popt, [3])


def test_an_image_with_masked_pixels_and_a_jacobian():
    def jac(x, top, half):
        return np.column_stack([(x / (half + x)).ravel(), (-top * x / (half + x) ** 2).ravel()])

    image = [values.reshape(4, 6) for values in (X, masked(Y), SIGMA)]
    assert_is_the_fit_of(~GAPS, curve_fit(uptake, *image[:2], P0, image[2], True, jac=jac), SIGMA)


@pytest.mark.parametrize("table", [pd.DataFrame, dict])
def test_a_gap_in_a_column_that_the_model_does_not_read_costs_no_point(table):
    x = table({"dose": np.where(GAPS, np.nan, X), "magnitude": np.where(X > 6, np.nan, X)})
    assert_is_the_fit_of(~GAPS, curve_fit(lambda x, *p: uptake(x["dose"], *p), x, Y, P0, nan_policy="omit"))
    with pytest.raises(ValueError, match="NaNs in xdata, in 'dose'"):
        curve_fit(lambda x, *p: uptake(x["dose"], *p), x, Y, P0)


@pytest.mark.parametrize("kind", ["datetime64[h]", "timedelta64[h]"])
def test_a_missing_date_is_omitted_or_named(kind):
    hours = 1000 + np.arange(24)
    x = hours.astype(kind)
    x[GAPS] = "NaT"
    popt, _ = curve_fit(lambda x, a, b: a * x + b, x, Y, nan_policy="omit")
    assert_allclose(popt, np.polyfit(hours[~GAPS], Y[~GAPS], 1), rtol=1e-6)
    with pytest.raises(ValueError, match="NaT"):
        curve_fit(lambda x, a, b: a * x + b, x, Y)


class Length:
    """The part of pint's quantities that is read."""

    METRES = (("m", 1.0), ("mm", 1e-3))
    magnitude = units = None

    def __init__(self, magnitude, units):
        self.magnitude, self.units = magnitude, units

    def to(self, units):
        metres = dict(self.METRES)
        if units not in metres:
            raise TypeError("that is no length")
        return Length(self.magnitude * metres[self.units] / metres[units], units)


def test_the_model_is_converted_to_the_unit_of_the_data():
    def model(x, *p):
        return Length(1000 * uptake(x, *p), "mm")

    assert_is_the_fit_of(X > 0, curve_fit(model, X, Length(Y, "m"), P0))
    with pytest.raises(ValueError, match="unit 'mm', but ydata has no unit"):
        curve_fit(model, X, Y, P0)


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_sigma_is_converted_to_the_unit_of_the_data(library):
    quantity = pytest.importorskip(library).Quantity
    for sigma in quantity(1000 * SIGMA, "mm"), quantity(np.diag((100 * SIGMA) ** 2), "cm**2"):
        assert_is_the_fit_of(X > 0, curve_fit(uptake, X, quantity(Y, "m"), P0, sigma, True), SIGMA)
    with pytest.raises(ValueError, match="unit of sigma"):
        curve_fit(uptake, X, quantity(Y, "m"), P0, quantity(SIGMA, "s"))


@pytest.mark.parametrize("tiny", [1e-7, 1e-13, 1e-100])
@pytest.mark.parametrize("keywords", [{}, {"p0": P0, "jac": "2-point"}, {"bounds": (0, 20)}])
def test_a_tiny_sigma_forces_the_curve_through_its_point(tiny, keywords):
    def through(x, half):
        return uptake(x, Y[9] / uptake(X[9], 1, half), half)

    others = np.arange(24) != 9
    half, variance = optimize.curve_fit(through, X[others], Y[others], xtol=1e-13, ftol=1e-13)
    popt, pcov = curve_fit(uptake, X, Y, sigma=np.where(others, 1, tiny), **keywords)
    assert uptake(X[9], *popt) == pytest.approx(Y[9], abs=1e-8)
    assert popt[1] == pytest.approx(half[0], rel=1e-5)
    assert pcov[1, 1] == pytest.approx(variance[0, 0], rel=1e-3)


def test_a_tiny_sigma_that_pins_nothing_keeps_its_weight():
    """A small value with the same relative error as the rest counts as much as they do."""
    x = np.array([1e-9, 1, 2, 3, 4])
    y = x * [2.6, 2.1, 1.9, 2.0, 1.8]
    assert_allclose(curve_fit(lambda x, slope: slope * x, x, y, sigma=x)[0], [np.mean(y / x)], rtol=1e-6)


def test_pins_that_disagree_set_the_scatter():
    sigma = np.where(np.arange(24) < 2, 1e-9, 1)
    popt, pcov = curve_fit(lambda x, level: level + 0 * x, X, Y, sigma=sigma)
    assert_allclose(popt, [Y[:2].mean()])
    assert_allclose(pcov, [[Y[:2].var(ddof=1) / 2]], rtol=1e-6)
