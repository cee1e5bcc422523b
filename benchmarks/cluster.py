"""Logistic regression on correlated, unscaled columns: one worker against two, and passes against L-BFGS.

    python benchmarks/cluster.py [--rows 5000000]    # under 4 minutes, and 3 GB
    python benchmarks/cluster.py --costs             # the cost of a round, and of a block

The first form fails unless two workers are 1.5 times faster than one, and `auto` takes at most a third of
the passes that L-BFGS needs to reach the same f. Times are wall-clock, so it needs two idle cores. They
include the recording and the final checks, but not making the data. A pass is a visit to every block, for
whatever purpose; one of ours computes the Hessian too, so the table also gives the time of a pass.
"""

import argparse
import sys
import time
from contextlib import contextmanager

import autograd.numpy as anp
import dask
import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster
from scipy.special import expit

import trustopt

ROWS_PER_BLOCK = 50_000
SPEEDUP_NEEDED, PASS_RATIO_NEEDED = 1.5, 3
MOST_LBFGS_PASSES = 100
SAME_ACCURACY = 1e-9
"""L-BFGS has caught up once its f is within this share of ours."""


def loss(w, X, y):
    z = anp.dot(X, w)
    return anp.sum(anp.logaddexp(0, z) - y * z)


def make_block(seed, rows, n):
    """Columns with correlation 0.8 and sizes from 0.1 to 100, and then the labels."""
    rng, sizes = np.random.default_rng([1, seed]), np.logspace(-1, 2, n)
    X = (rng.standard_normal((rows, n)) + 2 * rng.standard_normal((rows, 1))) * sizes
    truth = np.random.default_rng(0).standard_normal(n) / sizes / np.sqrt(n)
    return X, (rng.random(rows) < expit(X @ truth)).astype(float)


def loaded_objective(blocks, rows, n):
    pairs = [dask.delayed(make_block)(seed, rows, n) for seed in range(blocks)]
    X = da.concatenate([da.from_delayed(pair[0], (rows, n), float) for pair in pairs])
    y = da.concatenate([da.from_delayed(pair[1], (rows,), float) for pair in pairs])
    objective = trustopt.sum_over(loss, X, y)
    objective(np.zeros(n))
    return objective


@contextmanager
def cluster_of(workers):
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster) as client:
        yield client


def timed_fit(objective, n, **settings):
    """The result, the passes and the seconds."""
    rounds, began = objective.rounds, time.perf_counter()
    result = trustopt.minimize(objective, np.zeros(n), **settings)
    return result, objective.rounds - rounds, time.perf_counter() - began


def lbfgs_fit(objective, n, target):
    """With a memory of n, and stopped only by the target or the cap."""
    last_round = objective.rounds + MOST_LBFGS_PASSES

    def stop(intermediate_result):
        if intermediate_result.fun <= target or objective.rounds >= last_round:
            raise StopIteration

    options = {"maxcor": n, "ftol": 0, "gtol": 0}
    return timed_fit(objective, n, method="L-BFGS-B", callback=stop, options=options)


def compare(rows, n=50):
    blocks = max(2, round(rows / ROWS_PER_BLOCK))
    runs = {}
    for workers in 1, 2:
        with cluster_of(workers):
            objective = loaded_objective(blocks, rows // blocks, n)
            runs["auto", workers] = ours = timed_fit(objective, n)
            best = ours[0].fun
            if workers == 2:
                runs["L-BFGS", 2] = lbfgs_fit(objective, n, best * (1 + SAME_ACCURACY))
            del objective

    print(f"{rows:,} × {n} in {blocks} blocks\n")
    print(
        "| method | workers | passes | seconds | seconds a pass | f / best f − 1 |\n|---|---|---|---|---|---|"
    )
    for (method, workers), (result, passes, seconds) in runs.items():
        excess = result.fun / best - 1
        name = f"{method}, stopped at the cap" if excess > SAME_ACCURACY else method
        print(f"| {name} | {workers} | {passes} | {seconds:.1f} | {seconds / passes:.2f} | {excess:.1e} |")
    (one, _, slow), (two, passes, fast), (_, peer_passes, _) = runs.values()
    # Two of the peer's passes are our check of the gradient at x0, and are not held against it.
    ratio = (peer_passes - 2) / passes
    same = np.array_equal(one.x, two.x)
    print(f"\nTwo workers are {slow / fast:.2f} times faster than one (needed: {SPEEDUP_NEEDED}).")
    print(f"L-BFGS needs at least {ratio:.1f} times the passes (needed: {PASS_RATIO_NEEDED}).")
    print(f"Both runs of auto converged: {one.success and two.success}. They agree bit for bit: {same}.")
    return two.success and same and slow / fast >= SPEEDUP_NEEDED and ratio >= PASS_RATIO_NEEDED


def loopback_bytes():
    """All that this machine has sent to itself: messages, their framing, heartbeats, and other programs'."""
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return (counters.get("lo") or counters["lo0"]).bytes_sent


def costs(repeats=9):
    """Medians, of the bytes and of the CPU time of client and scheduler, which more workers cannot share."""
    print("| n | blocks | round | client and scheduler, CPU ms | kB sent |\n|---|---|---|---|---|")
    with cluster_of(2):
        for n, blocks in (50, 2), (50, 20), (50, 200), (300, 20), (10_000, 20):
            objective = loaded_objective(blocks, 100, n)
            d = trustopt.derivatives(objective, np.zeros(n))
            points = np.random.default_rng(0).standard_normal((repeats, n)) / 1e4
            what = "f, g and H" if n <= 300 else "one product"
            samples = []
            for x in points:
                sent, began, before = loopback_bytes(), time.process_time(), objective.rounds
                d.hess(x) if n <= 300 else d.hessp(np.zeros(n), x)
                spent = 1e3 * (time.process_time() - began), (loopback_bytes() - sent) / 1e3
                samples.append(np.divide(spent, objective.rounds - before))
            milliseconds, kilobytes = np.median(samples, axis=0)
            print(f"| {n:,} | {blocks} | {what} | {milliseconds:.0f} | {kilobytes:,.0f} |")
            del d, objective


def block_costs(n=50):
    """The CPU time of a worker's share of a round, once the block is recorded."""
    print("\n| rows in a block | f, g and H, µs a row |\n|---|---|")
    for rows in 5_000, 20_000, 100_000, 500_000:
        with dask.config.set(scheduler="synchronous"):
            blocks = max(1, 200_000 // rows)
            objective = loaded_objective(blocks, rows, n)
            d = trustopt.derivatives(objective, np.zeros(n))
            d.hess(np.zeros(n))
            d.hess(np.full(n, 1e-4))
            began, before = time.process_time(), objective.rounds
            d.hess(np.full(n, 2e-4))
            rows_read = blocks * rows * (objective.rounds - before)
            print(f"| {rows:,} | {1e6 * (time.process_time() - began) / rows_read:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--costs", action="store_true")
    arguments = parser.parse_args()
    if arguments.costs:
        costs()
        block_costs()
    elif not compare(arguments.rows):
        sys.exit("A target was missed.")
