"""However large a function's data are, a traced call that breaks off does not leave them changed."""

import numpy as np
import pytest

import trustopt
from trustopt._tracer.record import snapshot


def shifting(data, keys):
    """A function that raises while it is traced, between a change to its data and the change back."""

    def fun(x):
        for key in keys:
            data[key] += 1.0
        assert type(x) is np.ndarray
        value = (x[0] - np.mean(data[keys[-1]])) ** 2
        for key in keys:
            data[key] -= 1.0
        return value

    return fun


@pytest.mark.parametrize(
    "make, keys",
    [
        (lambda: np.full(400_000, 2.0), [slice(None)]),
        (lambda: [np.full(2, 2.0) for _ in range(400)], range(400)),
        (lambda: [2.0] * 11_000, [0, -1]),
        (lambda: dict.fromkeys(range(11_000), 2.0), [0, 10_999]),
    ],
)
def test_the_data_end_as_they_began(make, keys):
    data = make()
    result = trustopt.minimize(shifting(data, keys), [0.0])
    assert result.x == pytest.approx([3])
    assert all(np.all(data[key] == 2) for key in keys)


def test_beyond_the_utmost_only_a_function_that_cannot_change_its_data_is_traced(monkeypatch):
    monkeypatch.setattr(snapshot, "UTMOST", snapshot.Limits(1000, 2**20))
    data, calls = np.full(400_000, 2.0), []
    with pytest.warns(trustopt.DerivativeWarning, match="too large to be put back"):
        result = trustopt.minimize(shifting(data, [slice(None)]), [0.0])
    assert result.x == pytest.approx([3]) and (data == 2).all()

    def pure(x):
        return np.mean((x[0] - data) ** 2)

    def counting(x):
        calls.append(1)
        return pure(x)

    assert trustopt.minimize(pure, [0.0]).derivatives == "replayed autograd"
    data.setflags(write=False)
    assert trustopt.minimize(counting, [0.0]).derivatives == "replayed autograd"
