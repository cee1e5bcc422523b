"""Data with labels, narrow types, units and huge sigmas, against linear algebra on the plain numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import trustopt
from trustopt import curve_fit, curve_fit_many, each

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
RNG = np.random.default_rng(0)
X, SIGMA = np.linspace(1, 4, 12), RNG.uniform(0.1, 0.2, 12)
Y = 2 * X + 1 + SIGMA * RNG.normal(size=12)
TABLE = pd.DataFrame({"x": X, "y": Y, "sigma": SIGMA})
SHUFFLED = TABLE.iloc[RNG.permutation(12)]
KNOWN_ERRORS = np.sqrt(np.polyfit(X, Y, 1, w=1 / SIGMA, cov="unscaled")[1].diagonal())


def line(x, slope, offset):
    return slope * x + offset


@pytest.mark.parametrize(
    "call",
    [
        lambda: curve_fit(line, SHUFFLED.x, TABLE.y),
        lambda: curve_fit(line, X, TABLE.y, sigma=SHUFFLED.sigma),
        lambda: curve_fit(line, TABLE.x.drop(2), TABLE.y.drop(8)),
        lambda: curve_fit(lambda x, *p: line(x[0], *p), (SHUFFLED.x, TABLE.x), TABLE.y, [1, 1]),
        lambda: curve_fit(lambda rows, *p: line(rows.sort_values("y").x[::-1], *p), TABLE, TABLE.y, [1, 1]),
        lambda: curve_fit_many(line, SHUFFLED.x, pd.DataFrame([Y, Y]), [1, 1]),
        lambda: curve_fit_many(line, X, pd.DataFrame([Y, Y]), [1, 1], each(pd.DataFrame([X, X])[::-1])),
    ],
)
def test_labels_in_another_order_are_refused(call):
    with pytest.raises(ValueError, match="not aligned"):
        call()


def test_labels_that_agree_or_say_nothing_are_paired_by_position():
    def renumbered(x, *p):
        return pd.Series(line(x.to_numpy(), *p))

    assert_allclose(curve_fit(line, SHUFFLED.x, SHUFFLED.y)[0], np.polyfit(X, Y, 1))
    assert_allclose(curve_fit(renumbered, SHUFFLED.x, SHUFFLED.y, [1, 1])[0], np.polyfit(X, Y, 1))
    assert_allclose(curve_fit(line, TABLE.y[:-1], TABLE.y[1:])[0], np.polyfit(Y[:-1], Y[1:], 1))
    assert_allclose(
        curve_fit(line, TABLE.x.drop(2), pd.Series(Y[1:]))[0], np.polyfit(np.delete(X, 2), Y[1:], 1)
    )


def test_an_x_that_holds_the_labels_of_y():
    assert_allclose(curve_fit(line, pd.Series(SHUFFLED.index), SHUFFLED.y)[0], np.polyfit(range(12), Y, 1))


def test_the_mask_of_a_dask_array():
    y = pytest.importorskip("dask.array").from_array(np.ma.masked_where(X > 3, Y))
    assert_allclose(curve_fit(line, X, y)[0], np.polyfit(X[X <= 3], Y[X <= 3], 1))


def test_transposed_dimensions_are_refused():
    image = pytest.importorskip("xarray").DataArray(np.arange(9.0).reshape(3, 3), dims=("row", "column"))
    with pytest.raises(ValueError, match="Transpose"):
        curve_fit(line, image, image.T)


def test_a_start_in_a_series_is_read_by_its_names():
    found, _ = curve_fit(lambda t, a, w: a * np.sin(w * t), X, 2 * np.sin(6 * X), pd.Series({"w": 6, "a": 1}))
    assert_allclose(found, [2, 6])


YEARS = np.arange(2001, 2013, dtype=np.int32)
TABLES = {
    "nullable": lambda: pd.DataFrame({"year": YEARS}, dtype="Int32"),
    "dict": lambda: {"year": YEARS},
    "records": lambda: np.rec.fromarrays([YEARS], names="year"),
    "polars": lambda: pytest.importorskip("polars").DataFrame({"year": YEARS}),
    "astropy": lambda: pytest.importorskip("astropy.table").Table({"year": YEARS}),
}


@pytest.mark.parametrize("kind", TABLES)
def test_the_cube_of_a_year_does_not_overflow(kind):
    def cubic(table, *p):
        return line(table["year"] ** 3, *p)

    table, expected = TABLES[kind](), np.polyfit(YEARS.astype(float) ** 3, Y, 1)
    assert_allclose(curve_fit(cubic, table, Y, [0, 1])[0], expected, rtol=1e-5)
    assert_allclose(curve_fit_many(cubic, table, [Y], [0, 1]).x[0], expected, rtol=1e-5)
    assert "32" in str(table["year"].dtype)


def test_a_column_of_integers_becomes_floats_unless_it_indexes():
    found, _ = curve_fit(lambda year, *p: line(year**6, *p), pd.Series(YEARS), Y, [0, 1])
    assert_allclose(found, np.polyfit(YEARS.astype(float) ** 6, Y, 1), rtol=1e-5)
    found, _ = curve_fit(lambda row, *p: line(X[row], *p), pd.Series(range(12), dtype="uint8"), Y, [1, 1])
    assert_allclose(found, np.polyfit(X, Y, 1))


@pytest.mark.parametrize("huge", [1e8, 1e30])
def test_a_huge_sigma_is_no_observation(huge):
    sigma, kept = np.where(X > 3, huge, SIGMA), X <= 3
    covariance = np.polyfit(X[kept], Y[kept], 1, w=1 / SIGMA[kept], cov=True)[1]
    assert_allclose(curve_fit(line, X, Y, sigma=sigma)[1], covariance, rtol=1e-5)
    assert_allclose(curve_fit_many(line, X, [Y], [1, 1], sigma).covariance()[0], covariance, rtol=1e-5)
    for loss in "linear", "soft_l1":
        whole, part = (
            trustopt.least_squares(lambda p, rows=rows: ((line(X, *p) - Y) / sigma)[rows], [1, 1], loss=loss)
            for rows in (X > 0, kept)
        )
        assert_allclose(whole.standard_errors(), part.standard_errors(), rtol=1e-4)


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_residuals_in_a_ratio_of_units_are_pure_numbers(library):
    quantity = pytest.importorskip(library).Quantity

    def residuals(p):
        return quantity(line(X, *p) - Y, "m") / quantity(100 * SIGMA, "cm")

    fit = trustopt.least_squares(residuals, [1, 1], jac="2-point")
    assert_allclose(fit.standard_errors(absolute_sigma=True), KNOWN_ERRORS, rtol=1e-4)
    likelihood = trustopt.minimize(lambda p: np.sum(residuals(p) ** 2) / 2, [1, 1], jac="2-point")
    assert_allclose(likelihood.standard_errors(), KNOWN_ERRORS, rtol=1e-3)


@pytest.mark.parametrize(
    "library, of_y, of_sigma", [("pint", "K", "degC"), ("astropy.units", "mag(AB)", "mag")]
)
def test_sigma_is_a_difference(library, of_y, of_sigma):
    units = pytest.importorskip(library)
    y = Y * units.Unit(of_y)
    pcov = curve_fit(line, X, y, [1, 1], units.Quantity(SIGMA, of_sigma), True)[1]
    assert_allclose(np.sqrt(pcov.diagonal()), KNOWN_ERRORS)


def test_durations_in_two_units():
    y, sigma = (1e6 * Y).astype("m8[us]"), (1e9 * SIGMA).astype("m8[ns]")
    assert_allclose(np.sqrt(curve_fit(line, X, y, [1, 1], sigma, True)[1].diagonal()), 1e6 * KNOWN_ERRORS)


def test_an_x_whose_unit_matters_to_the_model():
    units = pytest.importorskip("astropy.units")
    found, _ = curve_fit(lambda t, *p: line(t.to_value("s"), *p), 1e3 * X * units.ms, Y, [1, 1])
    assert_allclose(found, np.polyfit(X, Y, 1))
    with pytest.raises(ValueError, match="'deg'"):
        curve_fit(lambda angle, *p: line(np.sin(angle), *p), X * units.deg, Y, [1, 1])


def test_a_complex_model_and_a_lopsided_covariance_are_refused():
    with pytest.raises(TypeError, match="complex"):
        curve_fit(lambda x, *p: line(x, *p) + 0j, X, Y, [1, 1])
    assert_allclose(curve_fit(line, X, Y, [1, 1], method="trf", jac="cs")[0], np.polyfit(X, Y, 1))
    with pytest.raises(ValueError, match="not symmetric"):
        curve_fit(line, X, Y, sigma=np.triu(np.ones((12, 12))))
