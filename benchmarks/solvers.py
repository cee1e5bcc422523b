"""Fits of ODE models, beside SciPy's differences and CasADi's sensitivities from CVODES.

OMP_NUM_THREADS=1 python benchmarks/solvers.py

SciPy and trustopt run the same script. For CasADi the right-hand side is evaluated on its symbols, and its
Jacobian goes to SciPy's `least_squares`. Times are CPU seconds, the least of three, with all set-up.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.optimize
from scipy.integrate import odeint

import trustopt.optimize

POSITIVE = (0, np.inf)


class Problem(NamedTuple):
    rates: Callable[..., Sequence[Any]]
    first: Sequence[float]
    times: np.ndarray
    truth: np.ndarray
    start: np.ndarray

    def solution(self, p: np.ndarray, tolerance: float = 1.49012e-8) -> np.ndarray:
        path = odeint(self.rates, self.first, self.times, (p,), rtol=tolerance, atol=tolerance, mxstep=10**5)
        return path[1:]


def predators(y: Any, t: Any, p: Any) -> list[Any]:
    return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])]


def stiff_reactions(y: Any, t: Any, p: Any) -> list[Any]:
    """Robertson's, with the rare species in units of 1e-4."""
    slow, fast, back = p[0] * y[0], p[1] * y[1] ** 2, p[2] * y[1] * y[2]
    return [back - slow, 1e4 * (slow - back - fast), fast]


def enzymes(y: Any, t: Any, p: Any) -> list[Any]:
    """A chain of conversions, each with a largest rate and a saturation constant."""
    size = y.shape[0]
    flows = [t * (40 - t) / 250] + [p[k] * y[k] / (p[size + k] + y[k]) for k in range(size)]
    return [flows[k] - flows[k + 1] for k in range(size)]


def chain_of(size: int) -> Problem:
    truth = np.r_[np.linspace(2.4, 1.8, size), np.linspace(0.5, 1.2, size)]
    return Problem(enzymes, [0.1] * size, np.linspace(0, 40, 41), truth, np.r_[[2.0] * size, [1.0] * size])


PROBLEMS = {
    "predators": Problem(
        predators,
        [30, 5],
        np.arange(31.0),
        np.array([0.6, 0.03, 0.8, 0.025]),
        np.array([0.55, 0.026, 0.83, 0.027]),
    ),
    "stiff reactions": Problem(
        stiff_reactions,
        [1, 0, 0],
        np.r_[0, np.geomspace(1e-3, 1e3, 30)],
        np.array([0.04, 0.3, 1]),
        np.array([0.1, 0.1, 2]),
    ),
    "4 enzymes": chain_of(4),
    "12 enzymes": chain_of(12),
}


def with_module(module: Any) -> Callable[[Problem, np.ndarray], Any]:
    def fit(problem: Problem, data: np.ndarray) -> Any:
        return module.least_squares(
            lambda p: (problem.solution(p) - data).ravel(), problem.start, bounds=POSITIVE
        )

    return fit


def with_casadi(problem: Problem, data: np.ndarray) -> Any:
    t, y, p = casadi.SX.sym("t"), casadi.SX.sym("y", data.shape[1]), casadi.SX.sym("p", problem.start.size)
    equations = {"t": t, "x": y, "p": p, "ode": casadi.vertcat(*problem.rates(y, t, p))}
    options = {"reltol": 1.49012e-8, "abstol": 1.49012e-8}
    solve = casadi.integrator("solve", "cvodes", equations, problem.times[0], problem.times[1:], options)
    x = casadi.MX.sym("x", p.numel())
    r = casadi.vec(solve(x0=problem.first, p=x)["xf"] - data.T)
    residuals, jacobian = (casadi.Function("f", [x], [each]) for each in (r, casadi.jacobian(r, x)))
    return scipy.optimize.least_squares(
        lambda z: residuals(z).full().ravel(), problem.start, lambda z: jacobian(z).full(), POSITIVE
    )


def jacobian_error(problem: Problem, result: Any) -> float:
    """The largest error of a column, as a share of that column, against tight central differences."""
    moves = np.diag(1e-4 * result.x)
    rises = [
        problem.solution(result.x + move, 1e-13) - problem.solution(result.x - move, 1e-13) for move in moves
    ]
    truth = np.reshape(rises, (len(moves), -1)).T / (2 * moves.diagonal())
    return float((np.linalg.norm(result.jac - truth, axis=0) / np.linalg.norm(truth, axis=0)).max())


def main() -> None:
    fits = {
        "SciPy": with_module(scipy.optimize),
        "CasADi": with_casadi,
        "trustopt": with_module(trustopt.optimize),
    }
    print("| Model | Parameters | " + " | ".join(f"{name}: time, error of J" for name in fits) + " |")
    print("|---" * (2 + len(fits)) + "|")
    for name, problem in PROBLEMS.items():
        clean = problem.solution(problem.truth, 1e-12)
        data = clean + 0.01 * clean.max() * np.random.default_rng(0).normal(size=clean.shape)
        cells, costs = [], []
        for fit in fits.values():
            seconds = []
            for _ in range(3):
                start = time.process_time()
                result = fit(problem, data)
                seconds.append(time.process_time() - start)
            cells.append(f"{min(seconds):.3f} s, {jacobian_error(problem, result):.0e}")
            costs.append(result.cost)
        cells = [
            cell + " (not the least cost)" * bool(cost > 1.001 * min(costs))
            for cell, cost in zip(cells, costs)
        ]
        print(f"| {name} | {problem.start.size} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
