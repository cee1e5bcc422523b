"""On real worker processes. What the workers run is defined inside the tests, so that it is sent by value."""

import gc
import pickle
import runpy
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import dask
import dask.array as da
import logistic_data
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from logistic_data import chunked, loss, sample, solution
from numpy.testing import assert_allclose, assert_array_equal

from trustopt import curve_fit_many, minimize, sum_over

X, y = sample(2000, 6)
BEST, START = solution(X, y), np.zeros(6)
PATIENT = {
    "distributed.comm.timeouts.connect": "120s",
    "distributed.scheduler.worker-ttl": None,
    # This long after a worker left, the cluster closes it for good if it is absent again. With the
    # default of 15 s, one test's restart would cost a later test the worker that it is restarting.
    "distributed.deploy.lost-worker-timeout": "1h",
}


@pytest.fixture(scope="module")
def cluster():
    cloudpickle.register_pickle_by_value(logistic_data)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with dask.config.set(PATIENT), LocalCluster(n_workers=2, threads_per_worker=2, **settings) as cluster:
        yield cluster
    cloudpickle.unregister_pickle_by_value(logistic_data)


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client
        gc.collect()


def held(client):
    """The blocks in the workers' memory, and the recordings on them."""

    def count(dask_worker):
        blocks = [value for value in list(dask_worker.data.values()) if type(value).__name__ == "Block"]
        return len(blocks), sum(len(block.terms) for block in blocks)

    return np.sum(list(client.run(count).values()), axis=0)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_the_cluster_gives_the_bits_of_the_local_scheduler(cluster):
    """Twenty blocks make a tree of two levels, and the labels have to be realigned."""
    objective = sum_over(loss, da.from_array(X, (100, 4)), da.from_array(y, 333))
    local = minimize(objective, START)
    with Client(cluster) as client:
        results = [minimize(objective, START) for _ in range(2)]
        assert held(client)[0] >= 20
    assert_allclose(local.x, BEST, rtol=1e-6)
    for result in results:
        assert result.success and result.fun == local.fun
        assert_array_equal(result.x, local.x)
    assert_array_equal(pickle.loads(pickle.dumps(results[0])).standard_errors(), local.standard_errors())
    assert objective.rounds == 3 * local.nfev


def test_workers_keep_recordings_for_the_run_and_data_for_the_objective(client, tmp_path):
    def read(k):
        with open(tmp_path / "reads", "a") as log:
            log.write("x")
        return np.column_stack(sample(2000, 6))[500 * k : 500 * (k + 1)]

    table = da.concatenate([da.from_delayed(dask.delayed(read)(k), (500, 7), float) for k in range(4)])
    objective, recordings = sum_over(loss, table[:, :6], table[:, 6]), []
    result = minimize(objective, START, callback=lambda x: recordings.append(held(client)[1]))
    assert_allclose(result.x, BEST, rtol=1e-6)
    assert max(recordings) > 0 and (tmp_path / "reads").read_text() == "xxxx"
    eventually(lambda: held(client)[1] == 0)
    assert held(client)[0] >= 4
    del objective, result
    eventually(lambda: gc.collect() >= 0 and held(client)[0] == 0)


def test_a_run_by_differences_leaves_no_recordings_either(client):
    objective = sum_over(loss, *[da.from_array(array, 500) for array in sample(2000, 6)])
    minimize(objective, START, jac="2-point", options={"maxiter": 1})
    eventually(lambda: held(client)[1] == 0)


def test_an_error_in_the_loss_arrives_with_its_traceback(client):
    def faulty_loss(w, X, y):
        return {}["no such key"]

    with pytest.raises(KeyError, match="no such key") as caught:
        minimize(sum_over(faulty_loss, *chunked(X, y, rows=1000)), START)
    assert "faulty_loss" in [frame.name for frame in traceback.extract_tb(caught.tb)]


def test_the_parquet_example_recovers_its_parameters(client, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "parquet_regression.py"))
    example["write_files"](tmp_path, files=3, rows=5000)
    table = example["fit"](tmp_path)
    assert (abs(table["estimate"] - table["truth"]) < 4 * table["standard error"]).all()
    assert (table["standard error"] < abs(table["truth"]) / 3).all()


def test_an_objective_outlives_restarts_of_the_cluster(client):
    objective, persisted = sum_over(loss, *chunked(X, y, rows=500)), dask.persist(*chunked(X, y, rows=500))
    before, restarts = minimize(objective, START), []

    def restart_once(x):
        restarts.append(restarts or client.restart(timeout=120, wait_for_workers=False))

    assert_array_equal(minimize(objective, START, callback=restart_once).x, before.x)
    assert objective(before.x) == before.fun and held(client)[0] >= 4
    with pytest.raises(RuntimeError, match="lost when the cluster restarts"):
        sum_over(loss, *persisted)(START)
    client.wait_for_workers(2, timeout=120)


def test_a_restart_within_a_round(cluster, client, tmp_path):
    def slow_once(w, X, y):
        if not (tmp_path / "began").exists():
            (tmp_path / "began").touch()
            time.sleep(120)
        return loss(w, X, y)

    with ThreadPoolExecutor(1) as thread, Client(cluster, set_as_default=False) as other:
        value = thread.submit(sum_over(slow_once, *chunked(X, y, rows=1000)), BEST)
        eventually((tmp_path / "began").exists)
        other.restart(timeout=120, wait_for_workers=False)
        assert value.result(120) == pytest.approx(loss(BEST, X, y))
    client.wait_for_workers(2, timeout=120)


def test_a_worker_restarted_between_rounds(client):
    objective, restarted = sum_over(loss, *chunked(X, y, rows=250)), []

    def restart_the_fullest_worker(x):
        if not restarted:
            keys = client.has_what()
            restarted.append(max(keys, key=lambda worker: sum("make_block" in key for key in keys[worker])))
            client.restart_workers(restarted, timeout=120)

    result = minimize(objective, START, callback=restart_the_fullest_worker)
    assert result.success and result.nit > 2 and restarted[0] not in client.nthreads()
    assert_allclose(result.x, BEST, rtol=1e-6)
    assert_array_equal(result.x, minimize(objective, START).x)


def test_a_worker_that_dies_within_a_round(client, tmp_path):
    def fatal_once(w, X, y):
        import os

        if w[0] != 0 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return loss(w, X, y)

    result = minimize(sum_over(fatal_once, *chunked(X, y, rows=250)), START)
    assert result.success and (tmp_path / "died").exists()
    assert_allclose(result.x, BEST, rtol=1e-6)
    client.wait_for_workers(2, timeout=120)


def test_a_worker_that_dies_within_a_batch_of_fits_loses_none(client, tmp_path):
    def fatal_once(chunk, block_id=None):
        import os

        if block_id[0] == 2 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return chunk

    t, rates = np.linspace(0, 3, 10), np.linspace(0.5, 2, 40)
    decays = da.from_array(np.exp(-np.outer(rates, t)), (10, -1)).map_blocks(fatal_once, meta=t[None, :0])
    fits = curve_fit_many(lambda t, rate: np.exp(-rate * t), t, decays, [1.0])
    assert fits.success.all() and (tmp_path / "died").exists()
    assert_allclose(fits.x[:, 0], rates)
    client.wait_for_workers(2, timeout=120)
