"""A loss that is no sum over rows is refused however the blocks are cut, and a true sum never is."""

import numpy as np
import pytest

import trustopt

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

RNG = np.random.default_rng(5)
X = RNG.normal(size=(900, 2))
Y = X @ [3.0, -1.0] + RNG.normal(size=900)


def squares(w, X, y):
    return np.sum((X @ w - y) ** 2)


def fit(loss, *data, rows):
    blocks = [da.from_array(array, (rows, *array.shape[1:]), asarray=False) for array in data]
    with dask.config.set(scheduler="sync"):
        return trustopt.minimize(trustopt.sum_over(loss, *blocks), np.ones(2))


@pytest.mark.parametrize(
    ("loss", "data", "rows"),
    [
        (lambda w, X, y: squares(w, X, y) + 1e5 * len(y) + w @ w, (X, Y), 450),
        (lambda w, X, y: squares(w, X, y) + 0.05 * w @ w, (np.float32(X), np.float32(Y)), 450),
        (lambda w, X, y: squares(w, X, y) + w @ w, (X[:5], Y[:5]), 1),
        (lambda w, X, y: np.mean((X @ w - y).reshape(-1, 9) ** 2), (X, Y), 225),
        (lambda w, X, y, u: np.average((X @ w - y) ** 2, weights=u), (X, Y, np.arange(900) % 450 < 99), 450),
    ],
    ids=["small penalty", "single precision", "single rows", "reshaped mean", "weights of 0"],
)
def test_what_halves_of_a_block_do_not_show_is_refused(loss, data, rows):
    with pytest.raises(ValueError, match="must be a sum over rows"):
        fit(loss, *data, rows=rows)


def test_a_sum_that_cancels_at_an_exact_fit_is_accepted():
    result = fit(lambda w, X, y: y @ y - 2 * w @ (X.T @ y) + w @ (X.T @ X) @ w, X, X @ [3.0, -1.0], rows=100)
    assert result.x == pytest.approx([3, -1])


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
def test_a_block_whose_rows_are_masked_by_different_arguments_adds_nothing():
    row = np.arange(900)
    t, y = np.ma.masked_array(X[:, 0], row < 200), np.ma.masked_array(Y, (row >= 200) & (row < 450))
    result = fit(lambda w, t, y: np.sum((w[0] * t + w[1] - y) ** 2), t, y, rows=450)
    assert result.x == pytest.approx(np.polyfit(X[450:, 0], Y[450:], 1), rel=1e-5)
