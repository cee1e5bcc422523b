"""Objectives in JAX and PyTorch: when compiling pays, and our time beside SciPy's with the same derivatives.

    python benchmarks/libraries.py

All times are CPU seconds. SciPy's trust-ncg and L-BFGS-B are given the library's derivatives as a careful
user would write them, and the faster of the two counts. Both sides stop at ‖g‖₂ ≤ 1e-5.
"""

import time

import jax
import numpy as np
import torch
from scipy import optimize

import trustopt

jax.config.update("jax_enable_x64", True)
torch.set_num_threads(1)
GTOL = 1e-5


def seconds(call, *arguments):
    began = time.process_time()
    jax.block_until_ready(call(*arguments))
    return time.process_time() - began


def recurrence(steps):
    def fun(x):
        state, total = x[0], 0
        for k in range(steps):
            state = x[1] * state + jax.numpy.tanh(x[2] * state)
            total += (state - 0.1 * k) ** 2
        return total

    return fun


def hessian_product(fun):
    return lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,))[1]


def compiling():
    print("| Operations | Compiling a product | A product without | Calls to break even |\n|--:|--:|--:|--:|")
    for steps in 2, 10, 30, 60:
        x, product = np.full(3, 0.1), hessian_product(recurrence(steps))
        eager = min(seconds(product, x, x) for _ in range(3))
        once, length = seconds(jax.jit(product), x, x), len(jax.make_jaxpr(recurrence(steps))(x).eqns)
        print(f"| {length} | {once:.2f} s | {1e3 * eager:.0f} ms | {once / eager:.0f} |")


def problems(xp):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20_000, 30)) * np.logspace(-1, 1, 30)
    X, y = (
        xp.asarray(design),
        xp.asarray(1.0 * (design @ rng.normal(size=30) / 10 > rng.logistic(size=20_000))),
    )

    def valley(x):
        return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def logistic(w):
        z = X @ w
        return xp.mean(xp.logaddexp(xp.zeros_like(z), z) - y * z)

    return {
        "Rosenbrock, n = 10": (valley, np.zeros(10)),
        "Rosenbrock, n = 20,000": (valley, np.full(20_000, 1.2)),
        "logistic, 20,000 × 30": (logistic, np.zeros(30)),
    }


def jax_derivatives(fun):
    both, product = jax.jit(jax.value_and_grad(fun)), jax.jit(hessian_product(fun))
    return lambda x: tuple(map(np.array, both(x))), lambda x, v: np.array(product(x, v))


def torch_derivatives(fun):
    graph = {}

    def both(x, keep=False):
        leaf = torch.tensor(x, requires_grad=True)
        (g,) = torch.autograd.grad(f := fun(leaf), leaf, create_graph=keep)
        graph.update(key=keep and x.tobytes(), leaf=leaf, g=g)
        return f.item(), g.detach().numpy()

    def product(x, v):
        if graph["key"] != x.tobytes():
            both(x, keep=True)
        return torch.autograd.grad(graph["g"], graph["leaf"], torch.from_numpy(v), True)[0].numpy()

    return both, product


def with_scipy(method, derivatives, x0):
    both, product = derivatives()
    if method == "trust-ncg":
        return optimize.minimize(both, x0, jac=True, hessp=product, method=method, tol=GTOL).x
    options = {"ftol": 0, "gtol": GTOL / np.sqrt(x0.size)}
    return optimize.minimize(both, x0, jac=True, method=method, options=options).x


def solving():
    print("\n| Problem | Library | Ours | Ours again | SciPy |\n|---|---|--:|--:|--:|")
    for library, xp, derive in ("JAX", jax.numpy, jax_derivatives), ("PyTorch", torch, torch_derivatives):
        trustopt.minimize(
            lambda x, xp=xp: xp.sum(xp.cosh(x)), np.ones(2)
        )  # Loads what is loaded on first use.
        for name, (fun, x0) in problems(xp).items():
            fun(xp.asarray(x0))

            def ours(fun=fun, start=xp.asarray(x0), library=library):  # noqa: B008
                result = trustopt.minimize(fun, start, tol=GTOL)
                assert result.success and result.derivatives == library

            def derivatives(fun=fun, derive=derive):
                return derive(lambda x: fun(x))  # A new function, which JAX has not compiled yet.

            times = [seconds(ours), seconds(ours)]
            times.append(min(seconds(with_scipy, m, derivatives, x0) for m in ("trust-ncg", "L-BFGS-B")))
            print(f"| {name} | {library} |", " | ".join(f"{t:.3f} s" for t in times), "|")


def broken_links():
    """A loss that was written for SciPy, which loads x into a module and returns `loss.item()`."""
    torch.manual_seed(0)
    X = torch.randn(500, 40, dtype=torch.float64)
    labels = torch.bernoulli(torch.sigmoid(X[:, 0]))
    model = torch.nn.Linear(40, 1).double()

    def loss(x):
        torch.nn.utils.vector_to_parameters(torch.tensor(x), model.parameters())
        return torch.nn.functional.binary_cross_entropy_with_logits(model(X)[:, 0], labels).item()

    print("\n| Derivatives | Calls of f | Time |\n|---|--:|--:|")
    trustopt.minimize(loss, np.zeros(41))  # Loads what is loaded on first use.
    for jac in None, "2-point":
        began = time.process_time()
        result = trustopt.minimize(loss, np.zeros(41), jac=jac)
        print(f"| {result.derivatives} | {result.nfev} | {time.process_time() - began:.3f} s |")


if __name__ == "__main__":
    compiling()
    solving()
    broken_links()
