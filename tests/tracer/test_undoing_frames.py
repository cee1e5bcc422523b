"""A call that breaks off halfway leaves the data frames of its function as they were."""

import numpy as np
import pytest

import trustopt

pd = pytest.importorskip("pandas")


@pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")
@pytest.mark.parametrize("kind", ["frame", "series"])
def test_data_that_are_shifted_and_shifted_back_end_unchanged(kind):
    data = pd.Series([1.0, 2, 3, 6], name="v")
    data = data.to_frame() if kind == "frame" else data
    original = data.copy()

    def f(p):
        data.iloc[:] -= 1
        assert type(p) is np.ndarray and bytes(p.data)
        squares = np.sum((data.to_numpy() + 1 - p[0]) ** 2)
        data.iloc[:] += 1
        return squares

    assert trustopt.minimize(f, [0.0]).x == pytest.approx([3])
    assert data.equals(original) and getattr(data, "name", "v") == "v"
