"""Pins the history of a run on every test problem, so that a change can be shown to alter no run.

    python benchmarks/histories.py --save      # before the change
    python benchmarks/histories.py             # after it: lists the runs that differ, and exits 1 if any does

Each problem is run with each source of derivatives, as a fit where it has residuals, and with a named method.
A history depends on the CPU and on BLAS, so the pinned file is for one machine, and is not committed.
"""

import argparse
import hashlib
import json
import sys
import warnings
from pathlib import Path

import autograd
import numpy as np

import cutest_like_problems
import trustopt

OPTIONS = {"maxiter": 150}
"""A run that changes at all almost always does so early."""
LARGEST_BLACK_BOX = 12
NAMED_METHODS = ("gltr", "steihaug", "exact", "dogleg")


def hidden(function):
    """The function as a black box: its x has passed through bytes, which no tracer can follow."""
    return lambda x: function(np.frombuffer(np.asarray(x, float).tobytes()))


def runs_of(problem, number):
    """Each kind of run, as an entry point with its function and keywords."""
    yield "traced", trustopt.minimize, problem.fun, {}
    if problem.n <= LARGEST_BLACK_BOX:
        yield "black box", trustopt.minimize, hidden(problem.fun), {}
        yield "own jac", trustopt.minimize, hidden(problem.fun), {"jac": autograd.grad(problem.fun)}
    if problem.residuals is not None:
        yield "fit", trustopt.least_squares, problem.residuals, {}
    if problem.bounds is None and problem.n <= 100:
        method = NAMED_METHODS[number % len(NAMED_METHODS)]
        yield method, trustopt.minimize, problem.fun, {"method": method}


def measure(every):
    found = {}
    for number, name in list(enumerate(cutest_like_problems.names() + cutest_like_problems.names("bounded")))[
        ::every
    ]:
        problem = cutest_like_problems.get(name)
        for kind, solve, function, keywords in runs_of(problem, number):
            if problem.bounds is not None:
                keywords["bounds"] = trustopt.Bounds(*problem.bounds.T)
            result = solve(function, problem.x0, options=OPTIONS, **keywords)
            steps = [(row["f"], row["radius"], row["accepted"]) for row in result.history]
            found[f"{name}, {kind}"] = {
                "status": int(result.status),
                "nit": result.nit,
                "nfev": result.nfev,
                "f": float(result.get("cost", result.fun)),
                "history": hashlib.sha256(np.array(steps, float).tobytes()).hexdigest()[:12],
            }
    return found


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--save", action="store_true", help="pin today's histories")
    parser.add_argument("--file", type=Path, default=Path(__file__).parents[1] / "build/histories.json")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="only every Kth problem")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    now = measure(arguments.every)
    if arguments.save:
        arguments.file.parent.mkdir(exist_ok=True)
        arguments.file.write_text(json.dumps(now, indent=1), "utf-8")
        print(f"Pinned {len(now)} runs.")
        return 0
    pinned = json.loads(arguments.file.read_text("utf-8"))
    changed = [run for run in now if run in pinned and json.dumps(now[run]) != json.dumps(pinned[run])]
    for run in changed:
        differences = (
            f"{key} {old} -> {now[run][key]}" for key, old in pinned[run].items() if old != now[run][key]
        )
        print(f"{run}: {', '.join(differences)}")
    print(f"{len(changed)} of {len(now.keys() & pinned.keys())} runs differ.")
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main())
