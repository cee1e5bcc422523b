"""Once the cluster has gone, its data come into this process only if they fit."""

import pickle

import numpy as np
import pytest

import trustopt

dask = pytest.importorskip("dask")
pytest.importorskip("distributed")


class StandInClient:
    def get(self, *args, **kwargs):
        return dask.get(*args, **kwargs)


def test_errors_after_the_client_is_closed(monkeypatch):
    y = np.random.default_rng(0).normal(size=400)
    objective = trustopt.sum_over(lambda w, y: np.sum((w[0] - y) ** 2) / 2, y)
    with dask.config.set(scheduler=StandInClient().get):
        result = trustopt.minimize(objective, [1.0], method="BFGS")
    with monkeypatch.context() as small_machine:
        small_machine.setattr("distributed.system.MEMORY_LIMIT", y.nbytes)
        assert pickle.loads(pickle.dumps(result)).x == pytest.approx(y.mean())
        with pytest.raises(MemoryError, match="Client is closed"):
            result.standard_errors()
    assert result.standard_errors() == pytest.approx(1 / 20)
