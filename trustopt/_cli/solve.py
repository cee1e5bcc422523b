"""Minimize one test problem, or one of your own."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeWarning

from trustopt._api import minimize
from trustopt._compare.comparison import markdown
from trustopt._compare.problems import from_catalogue, is_users, read_problem
from trustopt._compare.solvers import read_option
from trustopt._solve.methods import ALIASES, OUR_METHODS

EPILOG = """examples:
  trustopt solve ROSENBR --history
  trustopt solve GENROSE --n 1000 --method gltr --policy "90%(ST+5)"

The exit status is 0 on success, 1 if the run ended without it, and 2 for bad input."""
OPTIONS: dict[str, tuple[type, str]] = {
    "policy": (str, 'when gltr stops: ST, optimal, "90%%best" or "90%%(ST+k)"'),
    "preconditioner": (str, "diagonal, band, incomplete-cholesky or modified-cholesky"),
    "radius_rule": (str, "default, gould or classic"),
    "gtol": (float, "stop when the gradient's norm is this small (default: a test that is free of units)"),
    "maxiter": (int, "the most iterations"),
    "max_time": (float, "the most seconds"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a name from `trustopt problems`, or module:name of an object with fun and x0")
    add("--n", type=int, help="the number of variables (default: the problem's usual size)")
    methods = ", ".join(name for name in OUR_METHODS if name not in ALIASES)
    add(
        "--method",
        default="auto",
        help=f"{methods}; or a method of SciPy's, such as L-BFGS-B (default: auto)",
    )
    for name, (kind, text) in OPTIONS.items():
        add("--" + name.replace("_", "-"), type=kind, help=text)
    add(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other option; may be repeated",
    )
    add("--history", action="store_true", help="print a line for each iteration")
    add("--progress", action="store_true", help="show a live progress line")


def run(args: argparse.Namespace) -> int:
    if is_users(args.problem) and args.n is not None:
        raise ValueError("--n is for the test problems. Your own problem has the size of its x0.")
    if args.method.lower().startswith("scipy:"):
        raise ValueError(f"{args.method!r} is for `trustopt compare`. Here, leave out 'scipy:'.")
    problem = read_problem(args.problem if is_users(args.problem) else from_catalogue(args.problem, args.n))
    options = {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}
    options |= dict(map(read_option, args.option)) | ({"progress": True} if args.progress else {})
    sources: dict[str, Any] = problem.given | {k: options.pop(k) for k in ("jac", "hess") if k in options}

    if problem.bounds is not None:
        sources["bounds"] = Bounds(*problem.bounds.T)
    sources["constraints"] = problem.constraints

    began = time.perf_counter()
    warnings.filterwarnings("error", "Unknown solver options", OptimizeWarning)
    try:
        result = minimize(problem.fun, problem.x0, method=args.method, options=options, **sources)
    except OptimizeWarning as warning:
        raise ValueError(str(warning)) from None
    seconds = time.perf_counter() - began

    if args.history:
        print(_history(result.get("history")), end="\n\n")
    print(f"    problem: {problem.name}, n={problem.x0.size}\n{result!r}")
    gradient = result.get("grad", result.get("jac"))  # In trust-constr, `jac` is that of the constraints.
    if "constr_violation" in result and problem.constraints:
        print(f"  violation: {result.constr_violation:.3g}")
    elif gradient is not None and np.size(gradient) and not problem.constraints:
        norm = np.linalg.norm(problem.projected_gradient(result.x, gradient))
        print(f"   gradient: {'norm' if problem.bounds is None else 'projected norm'} {norm:.3g}")
    if problem.f_best is not None:
        print(f" best known: {problem.f_best}")
    print(f"       time: {seconds:.3g} s")
    return 0 if result.success else 1


def _history(rows: list[dict[str, Any]] | None) -> str:
    if not rows:
        return "This run has no history of iterations."
    lines = [
        [
            format(value, ".10g" if name == "f" else ".3g" if isinstance(value, float) else "")
            for name, value in row.items()
        ]
        for row in rows
    ]
    return markdown(list(rows[0]), lines, text_columns=0)
