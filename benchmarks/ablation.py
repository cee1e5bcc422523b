"""What each part of `auto` earns: the suite is solved with all of them, and then with one left out.

    python benchmarks/ablation.py [--problems suite|bounded|fits] [--held-out] [--tol TOL] [--only PART ...]

With --held-out, every start is moved at random and every variable gets a random unit, so that no run is one
that the constants were chosen on.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from curve_starts import MODELS, noisy_curve

import cutest_like_problems as suite
import trustopt
from trustopt._core import SMALL
from trustopt._solve.presets import AUTO
from trustopt.models import ball
from trustopt.rules import BelowTheNoise, Interpolating, NonMonotone
from trustopt.rules.wrappers import WaryOfSignChanges
from trustopt.steps import Exact
from trustopt.steps.auto.choice import StepSelector
from trustopt.steps.auto.damped import Damped
from trustopt.steps.auto.exact_while_accurate import ExactWhileAccurate
from trustopt.steps.auto.lengthen import Lengthened
from trustopt.steps.auto.modified_eigenvalue import EXACT
from trustopt.steps.auto.projected import Projected
from trustopt.steps.auto.second_order_correction import SecondOrderCorrection


def trusting(solver):
    return ExactWhileAccurate(solver, Projected(EXACT))


def steps(wrappers=(Damped, trusting, SecondOrderCorrection, Lengthened), **changes):
    """The choice of step, with some settings changed, inside these wrappers, the innermost first."""
    return replace(
        AUTO, solver=lambda c: reduce(lambda s, wrap: wrap(s), wrappers, Projected(StepSelector(**changes)))
    )


def rule(*wrappers):
    """The interpolating rule inside these wrappers, the innermost first."""
    return replace(AUTO, rule=lambda c: reduce(lambda rule, wrap: wrap(rule, c), wrappers, Interpolating()))


def non_monotone(rule, c):
    return NonMonotone(rule)


def signs(rule, c):
    return WaryOfSignChanges(rule) if c.n <= SMALL else rule


def gradients(rule, c):
    return BelowTheNoise(rule)


WITHOUT = {
    "modified eigenvalues": steps(small=EXACT),
    "trust in an exact model": steps((Damped, SecondOrderCorrection, Lengthened)),
    "early stop of Moré–Sorensen": steps(factored=Exact(0.1)),
    "reused factors": steps(reuse=False),
    "damping": steps((trusting, SecondOrderCorrection, Lengthened)),
    "lengthened steps": steps((Damped, trusting, SecondOrderCorrection)),
    "bent steps": steps((Damped, trusting, Lengthened)),
    "non-monotone steps": rule(signs, gradients),
    "care with signs": rule(non_monotone, gradients),
    "ratio from gradients": rule(non_monotone, signs),
    "extrapolation": replace(AUTO, tests=AUTO.tests[::2]),
    "scaled region": replace(AUTO, region=lambda c: ball),
}
SECONDS = 4


def minimal_surface(x, m=120):
    """A fine mesh, of which the suite has none."""
    edge = np.sin(np.linspace(0, 6, m + 2))
    u = anp.pad(x.reshape(m, m), 1, mode="constant") + np.add.outer(edge, edge**2) / 4
    return anp.sum(anp.sqrt(m**-2 + anp.diff(u, axis=0)[:, 1:] ** 2 + anp.diff(u, axis=1)[1:] ** 2)) / m


class Problem(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray
    bounds: np.ndarray | None = None
    enough: float = np.inf
    """A success above this value is in another basin, and does not count."""


def tagged(*tags):
    return [Problem(p.name, p.fun, p.x0, p.bounds) for p in map(suite.get, suite.names(*tags))]


def fits():
    """Sums of squares of common curves, from starts that are wrong by up to a factor of 3."""
    for (name, (model, truth)), seed in product(MODELS.items(), range(50)):
        rng = np.random.default_rng(seed)
        x, y, p = noisy_curve(model, truth, rng, length=1.0)

        def fun(p, model=model, x=x, y=y):
            return np.sum((model(x, *p) - y) ** 2)

        yield Problem(f"{name} {seed}", fun, p * 3 ** rng.uniform(-1, 1, p.size), enough=fun(p))


PROBLEMS = {
    "suite": lambda: [*tagged(), Problem("minimal surface", minimal_surface, np.zeros(120**2))],
    "bounded": lambda: tagged("bounded"),
    "fits": fits,
}


def disguised(problem, rng):
    name, fun, x0, bounds, enough = problem
    units = 10 ** rng.uniform(-1, 1, x0.size)
    bounds = None if bounds is None else bounds / units[:, None]
    return Problem(name, lambda z: fun(z * units), x0 * rng.normal(1, 0.05, x0.size) / units, bounds, enough)


def solve(preset, problem, tol, seconds=SECONDS):
    """The evaluations and the CPU seconds, or None without success."""
    began = time.process_time()
    result = trustopt.minimize(
        problem.fun, problem.x0, method=preset, bounds=problem.bounds, tol=tol, options={"max_time": seconds}
    )
    solved = result.success and result.fun <= problem.enough
    return (result.nfev, time.process_time() - began) if solved else None


def listed(names):
    return ", ".join(names) if 0 < len(names) <= 6 else str(len(names))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", choices=PROBLEMS, default="suite")
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--tol", type=float)
    parser.add_argument("--only", nargs="+", choices=WITHOUT, default=list(WITHOUT))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    presets = {None: AUTO} | {part: WITHOUT[part] for part in args.only}
    rng, runs = np.random.default_rng(0), {}
    for problem in PROBLEMS[args.problems]():
        problem = disguised(problem, rng) if args.held_out else problem
        solve(AUTO, problem, args.tol, seconds=0.1)  # Else the first preset would pay for cold caches.
        runs[problem.name] = {part: solve(preset, problem, args.tol) for part, preset in presets.items()}
    print(f"With every part, {sum(bool(run[None]) for run in runs.values())} of {len(runs)} succeed.\n")
    print("| Left out | Evaluations | Time | Worst time | Lost | Gained |\n|---|---|---|---|---|---|")
    for part in args.only:
        ratios = np.array(
            [np.divide(run[part], run[None]) for run in runs.values() if run[part] and run[None]]
        )
        evaluations, seconds = np.exp(np.log(ratios).mean(axis=0)) - 1
        lost = [name for name, run in runs.items() if run[None] and not run[part]]
        gained = [name for name, run in runs.items() if run[part] and not run[None]]
        cells = f"{evaluations:+.1%}", f"{seconds:+.0%}", f"{ratios[:, 1].max():.1f}×"
        print("|", " | ".join([part, *cells, listed(lost), listed(gained)]), "|")


if __name__ == "__main__":
    main()
