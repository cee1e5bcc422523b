"""Records a release: `python tests/released/record.py NAME` adds a folder of that name.

The folder holds the public surface, and samples of the two stored formats, as that version wrote them.
It is never edited afterwards.
"""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
import warnings
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
from scipy import optimize

import cutest_like_problems
import trustopt
from trustopt._cli import COMMANDS, main

PARTS = "steps", "rules", "models", "stopping", "plots", "optimize"
MODULES = "trustopt", *(f"trustopt.{part}" for part in PARTS), "cutest_like_problems"
TIMES = np.linspace(0, 3, 12)
COUNTS = 5 / (1 + 2 * TIMES) + 0.02 * np.sin(17 * TIMES)


def valley(x):
    return np.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def misfit(p, times=TIMES, counts=COUNTS):
    return p[0] / (1 + p[1] * times) - counts


RUNS = {
    "dense": lambda: trustopt.minimize(valley, np.zeros(3), options={"return_all": True}),
    "sparse": lambda: trustopt.minimize(valley, np.full(80, 0.9)),
    "dict": lambda: trustopt.minimize(
        lambda p: valley(p["v"]) + np.cosh(p["c"]), {"v": np.zeros(2), "c": 1.0}
    ),
    "unfinished": lambda: trustopt.minimize(valley, np.zeros(3), options={"maxiter": 2}),
    "bounds": lambda: trustopt.minimize(valley, np.zeros(2), bounds=[(-3, 3), (-3, None)]),
    "fit": lambda: trustopt.least_squares(misfit, [1.0, 1.0]),
    "fit with bounds": lambda: trustopt.least_squares(misfit, [1.0, 1.0], bounds=(0, np.inf)),
    "on a bound": lambda: trustopt.minimize(valley, np.zeros(3), bounds=[(-3, 0.5), (-3, 3), (0.1, 0.1)]),
    "robust fit": lambda: trustopt.least_squares(misfit, [1.0, 1.0], loss="soft_l1", f_scale=0.03),
    "curve": lambda: trustopt.curve_fit(lambda t, a, k: a / (1 + k * t), TIMES, COUNTS, full_output=True)[2][
        "result"
    ],
    "drop-in": lambda: trustopt.optimize.minimize(valley, np.zeros(3)),
    "drop-in fit": lambda: trustopt.optimize.least_squares(misfit, [1.0, 1.0]),
}


def other_objects():
    """What else users get back, and may have pickled."""
    H, g = np.diag([1.0, -2.0]), np.array([1.0, 1.0])
    return {
        "step": trustopt.solve_subproblem(H, g, 1.0),
        "cdt": trustopt.solve_cdt(H, g, 1.0, np.eye(2), np.ones(2), 1.0),
        "inequalities": trustopt.solve_inequality_subproblem(H, g, 1.0, np.eye(2), np.ones(2)),
        "status": trustopt.Status(0, "Converged."),
        "comparison": trustopt.compare("gltr", "BEALE"),
        "solver": trustopt.step_solver("gltr", policy="ST"),
        "rule": trustopt.rules.Classic(),
    }


def flat(value):
    return np.hstack(list(value.values()) if isinstance(value, dict) else [value]).tolist()


def members(item):
    """The public attributes that our own classes give to a class, its fields among them."""
    ours = [cls for cls in item.__mro__ if cls.__module__.startswith(("trustopt", "cutest_like_problems"))]
    names = {name for cls in ours for name in (*vars(cls), *inspect.get_annotations(cls))}
    for init in (vars(cls).get("__init__") for cls in ours if not is_dataclass(cls)):
        names |= set(re.findall(r"self\.(\w+)\b.* = ", inspect.getsource(init)) if init else ())
    return sorted(name for name in names if not name.startswith("_"))


def surface():
    """Each public name with its parameters, as in "fun x0 args= *gtol=", where = marks a default."""
    found = {}
    for module in MODULES:
        for name in import_module(module).__all__:
            item = getattr(import_module(module), name)
            if module == "trustopt.optimize" and getattr(optimize, name, None) is item:
                continue
            found[f"{module}:{name}"] = item
            if inspect.isclass(item):
                found |= {f"{module}:{name}.{member}": vars(item).get(member) for member in members(item)}
    return {name: _parameters(item) for name, item in found.items()}


def _parameters(item):
    if not (inspect.isfunction(item) or is_dataclass(item)):
        return ""
    return " ".join(
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(item).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    )


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", text.getvalue(), re.MULTILINE)))


def facts_of(result):
    with warnings.catch_warnings(action="ignore"):  # A parameter on a bound has no error.
        errors = np.nan_to_num(flat(result.standard_errors()), nan=-1).tolist() if result.success else None
    counts = [result.status, result.nfev, len(result.get("history", ()))]
    return {
        "fields": " ".join(sorted(result)),
        "x": flat(result.x)[:3],
        "counts": counts,
        "errors": errors and errors[:3],
    }


def facts_of_rows(comparison):
    return [f"{row.key} {row.status} {row.nfev} {row.f!r} {len(row.history)}" for row in comparison]


def record(folder):
    folder.mkdir()
    results = {name: run() for name, run in RUNS.items()}
    for result in results.values():
        if isinstance(result.get("hess_inv"), optimize.LbfgsInvHessProduct):
            result["hess_inv"] = result.hess_inv.todense()  # SciPy 1.18 cannot open 1.17's.
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    (folder / "objects.pickle").write_bytes(pickle.dumps(other_objects()))
    methods = ["auto", "gltr,policy=ST", "scipy:BFGS"]
    comparison = trustopt.compare(methods, ["ROSENBR", "COSINE:10"], csv=folder / "runs.csv")
    names = cutest_like_problems.names
    facts = {
        "surface": surface(),
        "flags": {command: " ".join(flags(command)) for command in COMMANDS},
        "problems": {"": " ".join(names())} | {t: " ".join(names(t)) for t in cutest_like_problems.tags()},
        "results": {name: facts_of(result) for name, result in results.items()},
        "rows": facts_of_rows(comparison),
    }
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    record(Path(__file__).parent / sys.argv[1])
