"""What recording costs, as multiples of one plain call of the function, and beside SciPy's whole run.

OMP_NUM_THREADS=1 python benchmarks/recording.py
"""

import math
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats

import trustopt
from trustopt._tracer import Differentiator
from trustopt._tracer.replay.shared import _shelf

RNG = np.random.default_rng(0)
T, SHOCKS = np.linspace(0, 5, 40), RNG.normal(size=1000)
DECAY, LIFETIMES = 2 * np.exp(-0.7 * T) + 0.5 + 0.01 * RNG.normal(size=40), RNG.weibull(1.8, 300)


def decay(p: Any) -> Any:
    return np.sum((p[0] * np.exp(-p[1] * T) + p[2] - DECAY) ** 2)


def likelihood(p: Any) -> Any:
    return -stats.weibull_min.logpdf(LIFETIMES, np.exp(p[0]), scale=np.exp(p[1])).sum()


def garch(p: Any) -> Any:
    (omega, alpha, beta), h = np.exp(p), np.ones(SHOCKS.size)
    for t in range(1, h.size):
        h[t] = omega + alpha * SHOCKS[t - 1] ** 2 + beta * h[t - 1]
    return np.sum(np.log(h) + SHOCKS**2 / h)


def pendulum(p: Any) -> Any:
    def slope(y: Any) -> Any:
        return np.array([y[1], -p[0] * math.sin(y[0]) - p[1] * y[1]])

    y, total = np.array([1.0, 0.0]), 0.0
    for t in np.arange(1, 101) / 20:
        y = y + 0.05 * slope(y + 0.025 * slope(y))
        total += (y[0] - math.exp(-0.2 * t) * math.cos(1.3 * t)) ** 2
    return total


CASES = {decay: [1, 1, 0.1], likelihood: [0, 0], garch: [-1, -2, -1], pendulum: [1.5, 0.3]}


def milliseconds(work: Callable[[], object]) -> float:
    return 1e3 * min(timeit.repeat(work, timer=time.process_time, number=1, repeat=9))


def row(fun: Callable[[Any], Any], x: Any) -> str:
    value, kept = fun(x), Differentiator(fun, always=True)
    plain = milliseconds(lambda: fun(x))
    first = milliseconds(
        lambda: (_shelf.cache_clear(), Differentiator(fun, always=True).at(x, value).matrix())
    )
    later = milliseconds(lambda: kept.at(x, value).matrix())
    ours, theirs = (milliseconds(lambda m=module: m.minimize(fun, x)) for module in (trustopt, optimize))
    costs = f"{plain:.3f} ms | {first:.1f} ms, {first / plain:.0f} calls | {later / plain:.1f} calls"
    return f"| {fun.__name__} | {costs} | {theirs / ours:.2f} |"


if __name__ == "__main__":
    print(
        "| Function | One call | First g and H | Later g and H | SciPy's run / ours |\n|---|---|---|---|---|"
    )
    for function, start in CASES.items():
        print(row(function, np.array(start, float)))
