"""Many small fits: one call of `curve_fit_many`, beside loops of `curve_fit` and a `vmap` in JAX.

    python benchmarks/many_fits.py [--fits 20000] [--scale 1000000]

Times are CPU time for each fit, up to its standard errors. JAX runs a bare Levenberg-Marquardt iteration,
which has no bounds and no verdict, and its compilation is timed apart. The second table shows how time and
memory grow with the batch. The exit status is 1 if they grow faster than they should.
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from importlib.util import find_spec

import numpy as np
import scipy.optimize

import trustopt

IN_A_LOOP = 300


def decay(xp):
    def model(t, height, lifetime, background):
        return height * xp.exp(-t / lifetime) + background

    return model, np.linspace(0.1, 8, 32), [(50, 200), (1, 4), (0, 10)], [100, 2, 0]


def spot(xp):
    def model(xy, height, x0, y0, width, background):
        return height * xp.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / (2 * width**2)) + background

    xy = np.indices((9, 9), float).reshape(2, -1)
    return model, xy, [(50, 200), (3.3, 4.7), (3.3, 4.7), (1, 1.8), (0, 10)], [100, 4, 4, 1.4, 0]


def ringing(xp):
    def model(t, height, damping, frequency, phase):
        return height * xp.exp(-damping * t) * xp.cos(frequency * t + phase)

    return (
        model,
        np.linspace(0, 10, 200),
        [(50, 200), (0.1, 0.4), (2.85, 3.15), (-0.5, 0.5)],
        [100, 0.2, 3, 0],
    )


def measured(build, count):
    model, x, ranges, _ = build(np)
    rng, y = np.random.default_rng(0), np.empty((count, x.shape[-1]))
    for part in np.array_split(y, count // 10_000 + 1):
        part[:] = model(x, *[rng.uniform(*span, (len(part), 1)) for span in ranges])
        part += rng.normal(0, 2, part.shape)
    return y


def timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


def in_a_loop(curve_fit, build, y):
    model, x, _, p0 = build(np)
    return np.array([curve_fit(model, x, row, p0)[0] for row in y])


def in_one_call(build, y):
    model, x, _, p0 = build(np)
    fits = trustopt.curve_fit_many(model, x, y, p0)
    return fits.x, fits.standard_errors()


def compiled_for_jax(build, y):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    model, x, _, p0 = build(jnp)

    def fit(row):
        def residuals(p):
            return model(x, *p) - row

        def step(state):
            p, damping, _, count = state
            r, J = residuals(p), jax.jacfwd(residuals)(p)
            H, g = J.T @ J, J.T @ r
            s = -jnp.linalg.solve(H + damping * jnp.diag(jnp.diag(H)), g)
            is_lower = jnp.sum(residuals(p + s) ** 2) < r @ r
            gain = -(s @ g) / (r @ r)
            return jnp.where(is_lower, p + s, p), damping * jnp.where(is_lower, 0.1, 10), gain, count + 1

        first = jnp.array(p0, float), 1e-3, 1.0, 0
        p = jax.lax.while_loop(lambda state: (state[2] > 1e-10) & (state[3] < 100), step, first)[0]
        r, J = residuals(p), jax.jacfwd(residuals)(p)
        return p, jnp.sqrt(jnp.diag(jnp.linalg.inv(J.T @ J)) * (r @ r) / (r.size - p.size))

    compiled = jax.jit(jax.vmap(fit)).lower(y).compile()
    return lambda: jax.block_until_ready(compiled(y))


def compare(count):
    print(
        "| Model | SciPy's loop | Our loop | `curve_fit_many` | SciPy's over that | JAX | JAX's compilation |"
    )
    print("|---|---|---|---|---|---|---|")
    for build in decay, spot, ringing:
        y = measured(build, count)
        theirs, expected = timed(in_a_loop, scipy.optimize.curve_fit, build, y[:IN_A_LOOP])
        ours = timed(in_a_loop, trustopt.curve_fit, build, y[:IN_A_LOOP])[0]
        batch, (x, errors) = timed(in_one_call, build, y)
        assert (abs(x[:IN_A_LOOP] - expected) < 0.01 * errors[:IN_A_LOOP]).all()
        seconds = [theirs / IN_A_LOOP, ours / IN_A_LOOP, batch / count]
        cells = [f"{1e6 * each:.0f} µs" for each in seconds] + [f"{seconds[0] / seconds[2]:.0f}"]
        if find_spec("jax"):
            compilation, run = timed(compiled_for_jax, build, y)
            cells += [f"{1e6 * timed(run)[0] / count:.0f} µs", f"{compilation:.1f} s"]
        print(f"| {build.__name__}, {y.shape[1]} points | " + " | ".join(cells) + " |", flush=True)


def scale(largest):
    """Whether ten times the fits take about ten times the time, and under 1 GiB beyond their data."""
    print("\n| Fits of 32 points | Time | Memory beyond the data |\n|---|---|---|")
    times = []
    for count in largest // 10, largest:
        y = measured(decay, count)
        tracemalloc.start()
        times.append(timed(in_one_call, decay, y)[0])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {count:,} | {times[-1]:.2f} s | {peak / 2**20:.0f} MiB |", flush=True)
    return times[1] < 12 * times[0] and peak < 2**30


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=20_000)
    parser.add_argument("--scale", type=int, default=1_000_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    compare(arguments.fits)
    sys.exit(not scale(arguments.scale))
