"""The user who has a gradient: the calls, time and memory of the default, beside L-BFGS-B's.

    python benchmarks/own_gradient.py [--units] [--only NAME ...]
    python benchmarks/own_gradient.py --memory

L-BFGS-B runs until f stops decreasing. The level is a millionth of the way back from the least value to that
at the start. No function can be traced. With --units, the default alone gets each variable in a random unit.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import scipy.optimize
from scipy import fft, sparse, special

import trustopt

UNTIL_F_STOPS = {"ftol": 1e-15, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
FREE = (-np.inf, np.inf)


def rounded_variation(image, rounding):
    """The total variation of a periodic image, with its kink rounded, and the gradient of that."""
    jumps = np.array([np.roll(image, -1, axis) - image for axis in (0, 1)])
    lengths = np.sqrt(np.sum(jumps**2, axis=0) + rounding**2)
    return lengths.sum(), sum(np.roll(part, 1, axis) - part for axis, part in enumerate(jumps / lengths))


def blocks(rng, side):
    return np.kron(rng.random((8, 8)) ** 3, np.ones((side // 8, side // 8)))


def photon_counts(rng, side=64):
    """A blurred image with Poisson noise, and intensities that cannot be negative."""
    response = np.exp(-30 * (fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2))

    def blurred(image):
        return fft.irfft2(response * fft.rfft2(image))

    counts = rng.poisson(blurred(200 * blocks(rng, side)).clip(0) + 3)

    def both(x):
        image = x.reshape(side, side)
        rates, (variation, slope) = blurred(image) + 3, rounded_variation(image, 2.0)
        f = np.sum(rates - counts * np.log(rates)) + 0.03 * variation
        return f, np.ravel(blurred(1 - counts / rates) + 0.03 * slope)

    return both, np.full(side**2, counts.mean()), (0, np.inf)


def inpainting(rng, side=192):
    """An image of which most pixels are missing, worked out in single precision."""
    image, is_seen = blocks(rng, side).astype(np.float32), rng.random((side, side)) < 0.4

    def both(x):
        guess = x.astype(np.float32).reshape(side, side)
        error, (variation, slope) = (guess - image) * is_seen, rounded_variation(guess, 0.05)
        return float(np.sum(error**2) / 2 + 0.05 * variation), np.ravel(error + 0.05 * slope).astype(float)

    return both, np.ravel(image * is_seen).astype(float), FREE


def obstacle(rng, side=50):
    """A membrane that is stretched over a bump."""
    t = np.linspace(0, 1, side)
    floor = np.outer(np.sin(3.2 * t), np.sin(3.3 * t)).ravel() - 0.3
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = sparse.csr_array(sparse.kronsum(line, line))

    def both(x):
        forces = laplacian @ x
        return x @ forces / 2 + x.mean(), forces + 1 / x.size

    return both, np.maximum(floor, 0), (floor, np.inf)


def raw_columns(rng, rows=1500, columns=150):
    """Logistic regression on columns that nobody has scaled."""
    scales = 10 ** rng.uniform(-1, 1, columns)
    X = (rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))) * scales
    signs = np.sign(0.2 * X @ (rng.normal(size=columns) / scales) + rng.logistic(size=rows))

    def both(w):
        margins = signs * (X @ w)
        return np.logaddexp(0, -margins).sum() + w @ w / 2, w - X.T @ (signs * special.expit(-margins))

    return both, np.zeros(columns), FREE


def ratings(rng, users=300, films=200, rank=4):
    """A table of low rank, of which a few entries are known."""
    table = rng.normal(size=(users, rank)) @ rng.normal(size=(rank, films))
    is_known = rng.random(table.shape) < np.outer(rng.uniform(0.1, 0.8, users), rng.uniform(0.1, 0.6, films))

    def both(x):
        U, V = np.split(x.reshape(-1, rank), [users])
        error = (U @ V.T - table) * is_known
        return (np.sum(error**2) + x @ x) / 2, np.vstack([error @ V, error.T @ U]).ravel() + x

    return both, 0.1 * rng.normal(size=(users + films) * rank), FREE


def transport(rng, points=200, blur=0.1):
    """The dual of an optimal transport between two clouds, with an entropic penalty."""
    costs = np.sum((rng.normal(size=(points, 1, 2)) - rng.normal(1, 1, (points, 2))) ** 2, axis=2)

    def both(prices):
        logits = (prices - costs) / blur
        totals = special.logsumexp(logits, axis=1, keepdims=True)
        return blur * totals.mean() - prices.mean(), np.exp(logits - totals).mean(axis=0) - 1 / points

    return both, np.zeros(points), FREE


def support_vectors(rng, n=600):
    """The dual of a kernel classifier. Most variables end on a bound."""
    X = rng.normal(size=(n, 5))
    signs = np.sign(X[:, 0] * X[:, 1] + 0.3 * rng.normal(size=n))
    Q = np.exp(-0.2 * np.sum((X[:, None] - X) ** 2, axis=2)) * np.outer(signs, signs)

    def both(weights):
        margins = Q @ weights
        return weights @ margins / 2 - weights.sum(), margins - 1

    return both, np.zeros(n), (0, 3)


def network(rng, rows=400, inputs=8, hidden=12):
    """A small neural network with weight decay, from a start near the weights that made its data."""
    X, truth = rng.normal(size=(rows, inputs)), rng.normal(size=(inputs + 1, hidden)) / 2
    y = np.tanh(X @ truth[:-1]) @ truth[-1] + 0.1 * rng.normal(size=rows)

    def both(x):
        weights = x.reshape(truth.shape)
        units = np.tanh(X @ weights[:-1])
        error = units @ weights[-1] - y
        slopes = np.vstack([X.T @ (np.outer(error, weights[-1]) * (1 - units**2)), error @ units])
        return error @ error / 2 + 0.05 * x @ x, slopes.ravel() + 0.1 * x

    return both, np.ravel(truth + 0.1 * rng.normal(size=truth.shape)), FREE


PROBLEMS = {
    make.__name__: make
    for make in (
        photon_counts,
        inpainting,
        obstacle,
        raw_columns,
        ratings,
        transport,
        support_vectors,
        network,
    )
}


def ours(both, x0, bounds):
    return trustopt.minimize(both, x0, jac=True, bounds=bounds)


def l_bfgs_b(both, x0, bounds):
    return scipy.optimize.minimize(
        both, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=UNTIL_F_STOPS
    )


def measure(solve, problem, units=1.0):
    """The result, the value at every call, and the CPU seconds."""
    (both, x0, sides), values = problem, []

    def counted(z):
        values.append(np.inf)
        f, g = both(np.frombuffer(z.tobytes()) / units)
        values[-1] = f
        return f, g / units

    bounds = None if sides is FREE else scipy.optimize.Bounds(*(side * units + 0 * x0 for side in sides))
    began = time.process_time()
    result = solve(counted, x0 * units, bounds)
    return result, np.array(values), time.process_time() - began


def compare_calls(names, in_units):
    print("| Problem | n | Calls to the level | Calls to the end | Time | Right |\n|---|---|---|---|---|---|")
    ratios = []
    for name in names:
        rng = np.random.default_rng(0)
        problem = PROBLEMS[name](rng)
        n = problem[1].size
        _, their_values, their_time = measure(l_bfgs_b, problem)
        result, values, seconds = measure(ours, problem, 10 ** rng.uniform(-3, 3, n) if in_units else 1.0)
        level = their_values.min() + 1e-6 * (their_values[0] - their_values.min())
        calls, their_calls = (np.argmax(np.append(v, level) <= level) + 1 for v in (values, their_values))
        ratios.append((calls / their_calls, values.size / their_values.size, seconds / their_time))
        cells = f"{calls} / {their_calls}", f"{values.size} / {their_values.size}", f"{ratios[-1][2]:.2f}"
        print("|", " | ".join([name, str(n), *cells, str(result.success and result.fun <= level)]), "|")
    means = np.exp(np.log(ratios).mean(axis=0))
    print("| ours over L-BFGS-B's | |", " | ".join(f"{mean:.2f}" for mean in means), "| |")


def compare_memory(n=1_000_000):
    y = np.random.default_rng(0).normal(size=n)

    def both(x):
        jumps = np.diff(x)
        return ((x - y) @ (x - y) + jumps @ jumps) / 2, x - y - np.diff(jumps, prepend=0, append=0)

    for solve in ours, l_bfgs_b:
        tracemalloc.start()
        _, values, seconds = measure(solve, (both, np.zeros(n), FREE))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{solve.__name__}: {peak / 1e6:.0f} MB at n = {n:,}, {values.size} calls, {seconds:.1f} s")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--units", action="store_true")
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.memory:
        compare_memory()
    else:
        compare_calls(arguments.only, arguments.units)


if __name__ == "__main__":
    main()
