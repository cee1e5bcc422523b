"""Problems with constraints: the time beside IPOPT's, and how time and memory grow with a control problem.

    python benchmarks/constraints.py [ipopt | growth] [--steps 1000]

We get plain NumPy functions. IPOPT gets the same formulas through CasADi (`pip install casadi`), with exact
Hessians. Its time includes CasADi's set-up, as ours includes the recording. Times are the least CPU time of
three runs, with the iterations in brackets. Run it under `taskset -c 0`.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import trustopt

NUMPY = SimpleNamespace(
    sum=np.sum, join=np.hstack, sin=np.sin, cos=np.cos, log=np.log, sqrt=np.sqrt, dot=np.dot
)


class Task(NamedTuple):
    """Minimize `fun` subject to `zero` = 0 and `positive` ≥ 0. Its maker takes the module of arithmetic."""

    fun: Callable
    x0: np.ndarray
    zero: Callable | None = None
    positive: Callable | None = None
    lower: Any = -np.inf
    upper: Any = np.inf

    def constraints(self):
        return [{"type": kind, "fun": c} for kind, c in (("eq", self.zero), ("ineq", self.positive)) if c]

    def violation(self, x):
        misses = [self.lower - x, x - self.upper]
        misses += [abs(self.zero(x))] if self.zero else []
        misses += [-self.positive(x)] if self.positive else []
        return max(0.0, *map(np.max, misses))


def crane(m, steps=1000):
    """Move a trolley by 10 m in 10 s with the least effort, so that its load ends at rest."""
    k, h = steps + 1, 10 / steps

    def dynamics(x):
        position, speed, angle, turning, push = (x[i * k : (i + 1) * k] for i in range(5))
        states = position, speed, angle, turning
        rates = speed, push, turning, -(9.81 * m.sin(angle) + push * m.cos(angle)) / 6
        defects = [y[1:] - y[:-1] - h / 2 * (rate[1:] + rate[:-1]) for y, rate in zip(states, rates)]
        return m.join([*defects, *(y[0] for y in states), position[-1] - 10, *(y[-1] for y in states[1:])])

    limits = np.repeat([np.inf, 1.5, np.inf, np.inf, 0.9], k)
    return Task(lambda x: h * m.sum(x[4 * k :] ** 2), np.zeros(5 * k), dynamics, None, -limits, limits)


def electrons(m, count=40):
    """Thomson's problem: charges on a sphere."""
    first, second = (list(side) for side in np.triu_indices(count, 1))
    axes = [slice(i * count, (i + 1) * count) for i in range(3)]

    def energy(x):
        return m.sum(1 / m.sqrt(sum((x[axis][first] - x[axis][second]) ** 2 for axis in axes)))

    start = np.random.default_rng(0).normal(size=(3, count))
    return Task(
        energy,
        (start / np.linalg.norm(start, axis=0)).ravel(),
        lambda x: sum(x[axis] ** 2 for axis in axes) - 1,
    )


def convex_regression(m, n=2000):
    t = np.linspace(-1, 1, n)
    data = np.abs(t) + np.random.default_rng(1).normal(0, 0.1, n)
    return Task(lambda y: m.sum((y - data) ** 2), np.zeros(n), None, lambda y: y[2:] - 2 * y[1:-1] + y[:-2])


def network(m, flows=300, links=60):
    """Share the capacity of each link fairly among the flows that use it."""
    uses = (np.random.default_rng(2).uniform(size=(links, flows)) < 0.1) + np.eye(links)[
        :, np.arange(flows) % links
    ]
    return Task(lambda x: -m.sum(m.log(x)), np.ones(flows), None, lambda x: 100 - m.dot(uses, x), 0)


def cantilever(m):
    """The lightest beam of five hollow squares whose tip sags no more than it may (Svanberg, 1987)."""
    stiffness = np.array([61.0, 37, 19, 7, 1])
    return Task(
        lambda x: 0.0624 * m.sum(x), np.full(5, 5.0), None, lambda x: 1 - m.sum(stiffness / x**3), 0.01
    )


def ours(make):
    task = make(NUMPY)
    bounds = trustopt.Bounds(task.lower, task.upper)
    result = trustopt.minimize(task.fun, task.x0, bounds=bounds, constraints=task.constraints())
    return result.x, result.success, result.nit


def ipopt(make):
    import casadi

    functions = {name: getattr(casadi, name) for name in ("sin", "cos", "log", "sqrt")}
    m = SimpleNamespace(
        sum=casadi.sum1, join=casadi.vcat, dot=lambda A, x: casadi.sparsify(casadi.DM(A)) @ x, **functions
    )
    task = make(m)
    x = casadi.MX.sym("x", task.x0.size)
    rows = [(one["fun"](x), 0 if one["type"] == "eq" else np.inf) for one in task.constraints()]
    formulas = {"x": x, "f": task.fun(x), "g": casadi.vcat([row for row, _ in rows])}
    solver = casadi.nlpsol(
        "solver", "ipopt", formulas, {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    tops = np.concatenate([np.full(row.numel(), top) for row, top in rows])
    found = solver(x0=task.x0, lbx=task.lower, ubx=task.upper, lbg=0, ubg=tops)
    return found["x"].full().ravel(), solver.stats()["success"], solver.stats()["iter_count"]


def timed(solve, make):
    seconds = []
    for _ in range(3):
        began = time.process_time()
        outcome = solve(make)
        seconds.append(time.process_time() - began)
    return min(seconds), *outcome


def beside_ipopt():
    print(
        "| Problem | n | trustopt | IPOPT | IPOPT's time over ours "
        "| Our f (violation) | IPOPT's f (violation) |"
    )
    print(f"{'|---' * 7}|")
    for make in cantilever, electrons, network, convex_regression, crane:
        task, runs = make(NUMPY), (timed(ours, make), timed(ipopt, make))
        times = [
            f"{1000 * seconds:.0f} ms ({nit}){'' if success else ', failed'}"
            for seconds, _, success, nit in runs
        ]
        answers = [f"{task.fun(x):.8g} ({task.violation(x):.0e})" for _, x, _, _ in runs]
        name, ratio = make.__name__.replace("_", " "), f"{runs[1][0] / runs[0][0]:.2f}"
        print("|", " | ".join([name, str(task.x0.size), *times, ratio, *answers]), "|", flush=True)


def growth(steps):
    """Memory is the peak of what Python and NumPy allocate, which leaves out SuperLU's own arrays."""
    print(f"| Steps | n | Iterations | Time | Memory |\n{'|---' * 5}|")
    costs = []
    for count in steps, 10 * steps:

        def make(m, count=count):
            return crane(m, count)

        seconds, _, success, nit = timed(ours, make)
        assert success
        tracemalloc.start()
        ours(make)
        costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print(
            f"| {count} | {5 * (count + 1)} | {nit} | {seconds:.2f} s | {costs[-1][1]:.0f} MB |", flush=True
        )
    slower, larger = np.divide(costs[1], costs[0])
    print(f"Ten times the steps take {slower:.1f} times the time, and {larger:.1f} times the memory.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=("ipopt", "growth"))
    parser.add_argument("--steps", type=int, default=1000)
    args = parser.parse_args()
    if args.part != "growth":
        beside_ipopt()
    if args.part != "ipopt":
        growth(args.steps)


if __name__ == "__main__":
    main()
