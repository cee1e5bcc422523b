"""Likelihoods of a million rows, on one thread and on more.

    python benchmarks/threads.py [--threads 2] [--rows 1000000] [--repeats 5]

Each setting has a process of its own, since BLAS reads its limit when it is loaded. The settings take turns,
and the best time of each counts. The second ratio is with OpenBLAS's idle threads told to sleep at once.
The last column compares the minimizers bit for bit.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
from peers import stopwatch

import trustopt


def two_weibulls(rows):
    """Lifetimes with early failures and with wear."""
    rng = np.random.default_rng(0)
    lives = np.where(rng.random(rows) < 0.3, rng.weibull(0.8, rows), 5 * rng.weibull(3, rows))
    logs = np.log(lives)

    def density(log_shape, log_scale):
        z = anp.exp(log_shape) * (logs - log_scale)
        return anp.exp(log_shape + z - anp.exp(z))

    def fun(p):
        mixture = anp.exp(p[0]) * density(p[1], p[2]) + density(p[3], p[4])
        return rows * anp.log(1 + anp.exp(p[0])) - anp.sum(anp.log(mixture))

    return fun, np.array([0.0, 0.0, -0.5, 0.7, 1.5])


def poisson_regression(rows, columns=30):
    rng = np.random.default_rng(0)
    data = rng.normal(0, 0.3, (rows, columns))
    counts = rng.poisson(np.exp(np.einsum("ij,j->i", data, rng.normal(0, 0.5, columns))))

    def fun(beta):
        rate = anp.dot(data, beta)
        return anp.sum(anp.exp(rate) - counts * rate)

    return fun, np.zeros(columns)


def solve(build, rows):
    fun, x0 = build(rows)
    seconds, result = stopwatch(lambda: trustopt.minimize(fun, x0))
    assert result.success, result
    return seconds, result.x


def with_threads(count, spinning, build, rows):
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "0" if spinning else "4"  # 0 leaves OpenBLAS its default
    os.environ.update(
        dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(count))
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(solve, build, rows).result()


def ceiling(threads):
    """What threads gain on work that shares nothing. Virtual cores may share a real one."""
    values = np.linspace(1, 2, 30_000)

    def work(_):
        out = np.empty_like(values)
        for _ in range(1000):
            np.log(np.exp(values, out), out)

    with ThreadPoolExecutor(threads) as pool:
        one, more = (
            min(stopwatch(lambda run=run: list(run(work, range(threads))))[0] for _ in range(5))
            for run in (map, pool.map)
        )
    return one / more


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    print(f"| Model | 1 thread | {args.threads} threads | Ratio | No spinning | Same bits |\n{'|---' * 6}|")
    settings = [(1, True), (args.threads, True), (args.threads, False)]
    for build in two_weibulls, poisson_regression:
        runs = [[with_threads(*each, build, args.rows) for each in settings] for _ in range(args.repeats)]
        one, more, asleep = (min(seconds for seconds, _ in column) for column in zip(*runs))
        same = all(np.array_equal(x, runs[0][0][1]) for turn in runs for _, x in turn)
        cells = f"{one:.2f} s | {more:.2f} s | {one / more:.2f} | {one / asleep:.2f}"
        print(f"| {build.__name__} | {cells} | {same} |", flush=True)
    print(f"On independent arrays, this machine gains {ceiling(args.threads):.2f}.")


if __name__ == "__main__":
    main()
