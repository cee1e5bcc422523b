"""Replayed Hessian-vector products against autograd's `make_hvp`, on the problems of the GLTR paper.

    OMP_NUM_THREADS=1 python benchmarks/products.py [--only NAME ...]

`make_hvp` is autograd at its best: it traces once a point, and that trace is not counted in its product.
Times are CPU microseconds, the least of several runs. The script fails unless the products agree to 1e-12,
and the replay is 6 times faster in the geometric mean. A second table has two objectives with Python loops.
"""

import argparse
import sys
import time
import timeit

import autograd
import autograd.numpy as anp
import numpy as np
from scipy import sparse

import cutest_like_problems
from trustopt._tracer import Differentiator

SPEEDUP_NEEDED = 6
COLUMNS = ("record", "gradient", "autograd", "product", "make_hvp", "speed-up", "pattern", "matrix")


def microseconds(call, number=1, repeat=5):
    return 1e6 * min(timeit.repeat(call, timer=time.process_time, number=number, repeat=repeat)) / number


def measure(fun, x0):
    """One row of the table, the product's relative error, and whether the Hessian is sparse."""
    step, v = np.random.default_rng(0).normal(0, 0.01, (2, x0.size))
    x = x0 + step
    f0, f = fun(x0), fun(x)

    def recorded():
        differentiator = Differentiator(fun)
        differentiator.at(x0, f0).product(v)
        return differentiator

    structures = [recorded().at(x, f).structure for _ in range(5)]
    differentiator = recorded()
    expansion, (hvp, _), gradient = differentiator.at(x, f), autograd.make_hvp(fun)(x), autograd.grad(fun)
    ours, theirs = microseconds(lambda: expansion.product(v), 50), microseconds(lambda: hvp(v), 5)
    row = [
        microseconds(recorded),
        microseconds(lambda: differentiator.at(x, f), 10),
        microseconds(lambda: gradient(x), 3),
        ours,
        theirs,
        theirs / ours,
        microseconds(lambda: structures.pop().assembly_work()),
        microseconds(expansion.matrix, repeat=3),
    ]
    error = np.linalg.norm(expansion.product(v) - hvp(v)) / np.linalg.norm(hvp(v))
    return (
        row,
        error if differentiator.source == "replayed autograd" else np.inf,
        sparse.issparse(expansion.matrix()),
    )


def garch(steps=1000):
    returns = np.random.default_rng(0).normal(size=steps)

    def fun(p):
        omega, alpha, beta = p
        variance, total = 1.0, 0.0
        for r in returns:
            total += anp.log(variance) + r**2 / variance
            variance = omega + alpha * r**2 + beta * variance
        return total

    return fun, np.array([0.1, 0.1, 0.8])


def runge_kutta(steps=100, h=0.05):
    def fun(p):
        def slope(y):
            return anp.array([p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]])

        y, misfit = np.array([1.0, 0.5]), 0.0
        for _ in range(steps):
            k1 = slope(y)
            k2 = slope(y + h / 2 * k1)
            k3 = slope(y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))
            misfit = misfit + anp.sum((y - 1) ** 2)
        return misfit

    return fun, np.ones(4)


def report_loop(name, fun, x):
    f, differentiator = fun(x), Differentiator(fun)
    first = microseconds(lambda: Differentiator(fun).at(x, f).matrix(), repeat=2)
    later = microseconds(lambda: differentiator.at(x, f).matrix())
    theirs = microseconds(lambda: autograd.hessian(fun)(x), repeat=1)
    times = (microseconds(lambda: fun(x)), first, later, theirs)
    print(f"{name:12}", *(f"{t / 1e3:9.1f}" for t in times), f"{theirs / later:9.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    names = parser.parse_args().only or cutest_like_problems.names("gltr")
    print(f"{'µs':12}", *(f"{column:>9}" for column in COLUMNS))
    rows, errors = [], []
    for name in names:
        problem = cutest_like_problems.get(name)
        row, error, is_sparse = measure(problem.fun, problem.x0)
        rows.append(row)
        errors.append(error)
        print(f"{name:12}", *(f"{t:9.0f}" for t in row), "sparse" if is_sparse else "dense", flush=True)
    means = np.exp(np.log(rows).mean(axis=0))
    print(f"{'geomean':12}", *(f"{t:9.0f}" for t in means))
    print(f"largest relative error of a product: {max(errors):.0e}\n")

    print(
        f"{'ms, g and H':12}",
        *(f"{column:>9}" for column in ("f alone", "first", "later", "autograd", "speed-up")),
    )
    report_loop("GARCH 1000", *garch())
    report_loop("RK4 100", *runge_kutta())
    return int(means[COLUMNS.index("speed-up")] < SPEEDUP_NEEDED or not max(errors) <= 1e-12)


if __name__ == "__main__":
    sys.exit(main())
