"""The problems of large_problems/, beside SciPy with JAX's compiled derivatives.

    taskset -c 0 python benchmarks/fields.py [tuned | held-out | easy] [--limit SECONDS] [--only NAME ...]

We get f and x0, and are timed to the end of the call. The peer is the quickest of L-BFGS-B, trust-krylov and
trust-ncg, or L-BFGS-B alone where there are bounds. Its compilation is free, and it is stopped as soon as it
has closed all but 1e-9 of the gap between f(x0) and our f. If it never does, it counts as the limit.
"""

import argparse
from statistics import geometric_mean

import autograd.numpy as anp
import jax
import numpy as np
from large_problems import EASY, HELD_OUT, TUNED
from peers import fastest_scipy, stopwatch

import trustopt

SETS = {"tuned": TUNED, "held-out": HELD_OUT, "easy": EASY}
GAP = 1e-9


def compiled_derivatives(build):
    fun, x0, *_ = build(jax.numpy)
    both = jax.jit(jax.value_and_grad(fun))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1])
    both(x0), product(x0, x0)
    return lambda x: tuple(map(np.array, both(x))), lambda x, v: np.array(product(x, v))


def speedup(name, build, limit):
    fun, x0, *sides = build(anp)
    bounds = trustopt.Bounds(*sides) if sides else None
    ours, result = stopwatch(lambda: trustopt.minimize(fun, x0, bounds=bounds))
    assert result.success, result
    target = result.fun + GAP * (fun(x0) - result.fun)
    theirs, method = fastest_scipy(*compiled_derivatives(build), x0, limit, 0, lambda f: f <= target, bounds)
    peer = f"{method}, {theirs:.2f} s" if method else f"none in {limit:g} s"
    print(
        f"| {name.replace('_', ' ')} | {x0.size:,} | {ours:.2f} s | {peer} | {theirs / ours:.1f} |",
        flush=True,
    )
    return theirs / ours


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("set", nargs="?", choices=SETS)
    parser.add_argument("--limit", type=float, default=10, help="for each of SciPy's methods")
    parser.add_argument("--only", nargs="+", choices=TUNED | HELD_OUT | EASY)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Problem | n | Ours | The peer | Its time over ours |\n|---|---|---|---|---|")
    for label in [arguments.set] if arguments.set else SETS:
        chosen = {name: build for name, build in SETS[label].items() if name in (arguments.only or [name])}
        if ratios := [speedup(name, build, arguments.limit) for name, build in chosen.items()]:
            print(f"| **Geometric mean, {label}** | | | | **{geometric_mean(ratios):.1f}** |")


if __name__ == "__main__":
    main()
