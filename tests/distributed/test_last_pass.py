"""A loss runs on the workers, so no pass is spent on leaving it at the answer."""

import numpy as np
import pytest

import trustopt
from trustopt._distributed.engine import Engine

pytest.importorskip("dask")


def test_no_point_is_visited_twice():
    rng = np.random.default_rng(0)
    X, y, points = rng.normal(size=(400, 60)), rng.integers(0, 2, 400), []
    objective = trustopt.sum_over(lambda w, X, y: np.sum(np.logaddexp(0, X @ w) - y * (X @ w)), X, y)
    ask = Engine.ask

    def watched(engine, question, x, *rest):
        points.append(x.tobytes())
        return ask(engine, question, x, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Engine, "ask", watched)
        result = trustopt.minimize(objective, np.zeros(60))
    assert result.success
    assert points[-1] != result.x.tobytes()  # The last pass tests the gradient, beside the answer.
    assert len(set(points)) == len(points) == objective.rounds
