"""Problems with general constraints that take any size."""

from math import inf

import autograd.numpy as anp
import numpy as np

from .._definition import Array, problem
from .._sizes import at_least, in_steps
from .._vectors import one_to


def controls_and_states(x: Array) -> tuple[Array, Array, float]:
    """Those, and the length of a step in time."""
    count = (len(x) + 1) // 2
    return x[: count - 1], x[count - 1 :], 1 / count


def first_state(value: float, others: float) -> Array:
    return lambda n: np.where(np.arange(n) == n // 2, value, others)


def quadratic_growth(x: Array) -> Array:
    u, y, h = controls_and_states(x)
    return y[:-1] + h * (y[:-1] ** 2 - u) - y[1:]


@problem(
    "Coleman and Liao, Cornell University report CTC93TR144, problem 5",
    x0=first_state(1, 0),
    lower=first_state(1, -inf),
    upper=first_state(1, inf),
    n=199,
    sizes=in_steps(2, 3),
    best={19: 1.451900567, 199: 1.532586340},
    zero=quadratic_growth,
)
def dtoc5(x: Array) -> Array:
    u, y, h = controls_and_states(x)
    return h * anp.sum(y[:-1] ** 2 + u**2)


@problem(
    "Gilbert, INRIA report RR-2127 (1993)",
    x0=[10, -10],
    lower=lambda n: np.where(np.arange(n) == 0, 0, -inf),
    n=100,
    sizes=at_least(2),
    best={10: 3.345201487, 100: 44.48010261},
    zero=lambda x: (anp.sum(x**2) - 1) / 2,
)
def gilbert(x: Array) -> Array:
    return anp.sum((one_to(len(x))[::-1] / len(x) * x - 1) ** 2) / 2


def trigonometric_exponential(x: Array) -> Array:
    a, b, c = x[:-2], x[1:-1], x[2:]
    return 3 * b**3 + 2 * c + 4 * b + anp.sin(b - c) * anp.sin(b + c) - a * anp.exp(a - b) - 8


@problem(
    "Lukšan and Vlček, Sparse and partially separable test problems (report 767), problem 5.1",
    x0=[-1.2, 1],
    n=100,
    sizes=at_least(3),
    best=0,
    zero=trigonometric_exponential,
)
def lukvle1(x: Array) -> Array:
    return anp.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2)
