"""How many calls of f we need, beside our peers, on the suite's small problems. No figure here is a time.

    python benchmarks/counts.py derivatives     # every method has exact gradients and Hessians
    python benchmarks/counts.py black-boxes     # f cannot be traced

GALAHAD comes with the `bench` extra.
"""

import argparse
import os
import warnings
from statistics import geometric_mean

import autograd
import numpy as np
import scipy.optimize

import cutest_like_problems
import trustopt

MAXITER = 1000
LEFT_OF_THE_GAIN = 1e-7
"""A run on a black box counts as solved if it gains all but this fraction of what the better run gains."""


def lower_triangle(H):
    return (H.toarray() if hasattr(H, "toarray") else H)[np.tril_indices(H.shape[0])]


def galahad(problem):
    """GALAHAD's TRU, or its TRB if there are bounds, with dense Hessians."""
    from galahad import trb, tru

    solver, n = (tru if problem.bounds is None else trb), problem.n
    stop = "stop_g" if solver is tru else "stop_pg"
    options = solver.initialize() | {"maxit": MAXITER, f"{stop}_absolute": problem.gtol}
    options[f"{stop}_relative"] = 0.0
    entries = n * (n + 1) // 2
    functions = lambda x: float(problem.fun(x)), problem.jac, lambda x: lower_triangle(problem.hess(x))
    limits = () if solver is tru else tuple(problem.bounds.T.clip(-1e20, 1e20).copy())
    try:
        solver.load(n, "dense", entries, None, None, None, options)
        return solver.solve(n, entries, *limits, problem.x0, *functions)[0].copy()
    finally:
        solver.terminate()


def limited(*names):
    return {name: f"{name},maxiter={MAXITER}" for name in names}


def with_derivatives(every):
    os.environ |= {"OMP_CANCELLATION": "TRUE", "OMP_PROC_BIND": "TRUE"}  # GALAHAD's linear solver needs them.
    groups = {
        ("small",): limited("auto", "scipy:trust-exact", "scipy:trust-krylov") | {"GALAHAD's TRU": galahad},
        ("small", "bounded"): limited("auto", "scipy:L-BFGS-B") | {"GALAHAD's TRB": galahad},
    }
    for tags, methods in groups.items():
        comparison = trustopt.compare(methods, cutest_like_problems.names(*tags)[::every], time_limit=20)
        print(comparison.summary(cost="nfev"), end="\n\n")


class BlackBox:
    """Counts a function's calls. Its x has passed through bytes, which no tracer can follow."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(np.frombuffer(np.asarray(x, float).tobytes()))


def run_on_black_box(library, problem, given):
    """f at the end of the library's default run, and the calls that it made."""
    if given == "residuals":
        x = library.least_squares(box := BlackBox(problem.residuals), problem.x0).x
    elif given == "f":
        x = library.minimize(box := BlackBox(problem.fun), problem.x0).x
    else:
        box = BlackBox(autograd.value_and_grad(problem.fun))
        x = library.minimize(box, problem.x0, jac=True).x
    return np.nan_to_num(problem.fun(x), nan=np.inf), box.calls


def black_boxes(every):
    warnings.simplefilter("ignore")
    problems = [cutest_like_problems.get(name) for name in cutest_like_problems.names("small")[::every]]
    print(
        "| Given | Problems | We solve | SciPy's default solves | Our calls over its |\n" + "|---" * 5 + "|"
    )
    for given in "f", "f and its gradient", "residuals":
        solved, ratios = [], []
        for problem in problems:
            if given == "residuals" and problem.residuals is None:
                continue
            runs = [run_on_black_box(library, problem, given) for library in (trustopt, scipy.optimize)]
            ends, calls = np.array(runs).T
            solved.append(ends - ends.min() <= LEFT_OF_THE_GAIN * (problem.fun(problem.x0) - ends.min()))
            if solved[-1].all():
                ratios.append(calls[0] / calls[1])
        ours, theirs = np.sum(solved, axis=0)
        print(f"| {given} | {len(solved)} | {ours} | {theirs} | {geometric_mean(ratios):.2f} |", flush=True)


if __name__ == "__main__":
    tables = {"derivatives": with_derivatives, "black-boxes": black_boxes}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("--every", type=int, default=1, metavar="K", help="only every Kth problem")
    arguments = parser.parse_args()
    tables[arguments.table](arguments.every)
