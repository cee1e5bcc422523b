"""A term that is left out on a bound keeps its slope there, even if that is infinite."""

import math

import numpy as np
import pytest

from trustopt import optimize

COSTS = np.array([1.4, 2.0, 2.5, 3.0])
ENTROPIES = {
    "a mask": lambda w: w[w > 0] @ np.log(w[w > 0]),
    "a loop": lambda w: sum(v * math.log(v) for v in w if v > 1e-12),
}


@pytest.mark.parametrize("name", ENTROPIES)
@pytest.mark.parametrize("method", [None, "L-BFGS-B", "SLSQP"])
def test_an_entropy_does_not_end_at_zero(name, method):
    result = optimize.minimize(
        lambda w: ENTROPIES[name](w) + COSTS @ w, np.full(4, 0.75), method=method, bounds=[(0, 1)] * 4
    )
    assert result.success and result.x == pytest.approx(np.exp(-1 - COSTS), abs=2e-3)


def test_a_term_that_nansum_drops_at_the_start():
    def fun(w):
        return np.nansum(w * np.log(w)) + COSTS @ w

    with np.errstate(all="ignore"):
        result = optimize.minimize(fun, np.zeros(4), method="L-BFGS-B", bounds=[(0, 1)] * 4)
    assert result.x == pytest.approx(np.exp(-1 - COSTS), abs=2e-3)


def test_a_bound_that_is_the_minimizer_stays_one():
    result = optimize.minimize(lambda w: COSTS @ w - ENTROPIES["a mask"](w), [0.1] * 4, bounds=[(0, 0.2)] * 4)
    assert result.success and not result.x.any()
