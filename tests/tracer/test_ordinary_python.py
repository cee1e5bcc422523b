"""Python as scientists write it gets exact derivatives."""

import cmath
import contextlib
import copy
import functools
import itertools
import math
import operator
import statistics
from collections import defaultdict, namedtuple
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from math import exp

import numpy as np
import pytest
from far_from_the_recording import assert_exact
from scipy import sparse

RNG = np.random.default_rng(0)
T, A, C = np.linspace(0.1, 2, 8), RNG.normal(size=(8, 6)), RNG.uniform(0.2, 0.9, 6)
CASES = {}


def case(f):
    CASES[f.__name__] = f
    return f


def of_reals(f, x):
    return [f(t) for t in x]


def of_complex_numbers(f, x):
    return [f(complex(x[0], x[1])).real, abs(f(x[2] - 1j * x[3]))]


IN_BOTH = "exp log log10 sqrt sin cos tan sinh cosh tanh"
IN_MATH = "exp2 expm1 log1p log2 cbrt asin acos atan asinh atanh fabs degrees radians erf erfc gamma lgamma"
for _name in f"{IN_BOTH} {IN_MATH}".split():
    CASES[f"math.{_name}"] = functools.partial(of_reals, getattr(math, _name))
for _name in f"{IN_BOTH} phase".split():
    CASES[f"cmath.{_name}"] = functools.partial(of_complex_numbers, getattr(cmath, _name))
CASES |= {
    "math of two": lambda x: [f(x[0], x[1]) for f in (math.pow, math.atan2, math.fmod, math.hypot, math.log)],
    "math of many": lambda x: [
        math.hypot(*x),
        math.dist(x[:3], (1, 2, x[4])),
        math.prod(x),
        math.acosh(1 + x[0]),
    ],
    "math on a generator": lambda x: math.fsum(t**3 for t in x) * math.prod(map(math.sin, x)),
    "flat math": lambda x: x * math.floor(3 * x[0]) + math.copysign(x[1], -x[2]) * math.isfinite(x[3]) + x**2,
    "imported name": lambda x: exp(x[0] * x[1]),
    "conversions": lambda x: float(x[0]) * np.float64(x[1]) * np.asarray(x, dtype=float) * int(4 * x[2] + 1),
    "round": lambda x: x**2 * round(x[0], 1) + round(9 * x[1]) * x + divmod(x[2], 0.1)[1],
    "extremes": lambda x: [max(x[0], 0.5) * min(x), max(0, x[1] - 0.5) ** 2, max(abs(t - 1) for t in x) ** 2],
    "extreme by key": lambda x: max(x, key=lambda t: (t - 0.5) ** 2) ** 2 * sorted(x)[1],
    "sums": lambda x: sum(x) * sum([t * t for t in x], 1.0) * sum(A * x) + sum(t for t in x if t > 0.4),
    "map": lambda x: np.array(list(map(math.exp, map(float, x)))) * functools.reduce(operator.mul, x),
    "fromiter": lambda x: np.fromiter((math.sin(a * b) for a, b in itertools.combinations(x, 2)), float),
    "statistics": lambda x: statistics.mean(x) * statistics.stdev([t * t for t in x]),
    "lists as arrays": lambda x: (
        np.exp([x[0], 1]) * np.mean([x[1], x[2]]) + C[:2] * [x[3], x[4]] + A[:2, :2] @ [x[0], 2]
    ),
    "nested lists": lambda x: np.array([[x[0], 0], [math.sin(x[1]), x[2] ** 2]], dtype=float) @ x[4:],
    "repeated list": lambda x: np.array([x[0] ** 2] * len(x) + [1.0] * int(x[1] + 2)),
    "introspection": lambda x: (
        x**2 * (np.isscalar(x[0]) and type(x) is np.ndarray and not hasattr(x[0], "__len__"))
    ),
    "r_ and c_": lambda x: np.c_[x, x**2, C] * np.r_[x[1:], 1.0][:, None],
    "filled": lambda x: np.full(3, x[0]) * np.full_like(C, x[1])[:3] * np.ones(3, dtype=x.dtype),
    "ranges": lambda x: (
        np.arange(x[0], x[0] + 0.95, 0.2) * np.logspace(x[1], 1, 5) * np.geomspace(x[2], 1, 5)
    ),
    "vectorize": lambda x: np.vectorize(lambda t, k: math.exp(-k * t) if t < 1 else k**2 * x[1])(T, x[0]),
    "vectorized closure": lambda x: np.vectorize(lambda t: math.sin(t * x[0]))(T),
    "piecewise": lambda x: np.piecewise(
        T, [1 + x[0] > T], [lambda t: x[1] * t**2, lambda t: np.sin(x[2] * t)]
    ),
    "along an axis": lambda x: np.apply_along_axis(lambda row: math.tanh(row @ x), 1, A),
    "polynomials": lambda x: (
        np.poly1d([1, 2, 3])(x[0]) * np.polynomial.Polynomial([1, 2, 3])(x) + np.polyfit(T[:6], x, 2)[0]
    ),
    "polynomial objects": lambda x: (
        np.poly1d(x)(T) + np.polynomial.legendre.legval(T, x) * np.polynomial.Polynomial(x)(T)
    ),
    "products with zeros": lambda x: (
        np.prod([x[0], 0 * x[1], 1]) + np.prod(x.reshape(2, 3), axis=1) + np.prod(x[:5])
    ),
    "corrected variance": lambda x: np.var(x, correction=1) + np.std(x.reshape(2, 3), axis=1, correction=0.5),
    "masked reductions": lambda x: (
        np.max(x, initial=0.3, where=C > 0.3) * np.nanstd(x) * np.nanmax(x) + np.nanmedian(x)
    ),
    "sequences": lambda x: (
        np.ediff1d(x, to_begin=1) * np.unique(x) * np.gradient(x, T[:6] ** 2, edge_order=2)
        + np.polymul(x[:3], x[2:])
    ),
    "along another axis": lambda x: np.apply_along_axis(np.cumsum, 0, A * x) ** 2,
    "windows": lambda x: np.lib.stride_tricks.sliding_window_view(x**2, 3).mean(1),
    "segments": lambda x: (
        np.add.reduceat(x**2, [0, 2, 5]) * np.logaddexp.reduce(x) + np.logaddexp.accumulate(x)[:3]
    ),
    "sparse": lambda x: sparse.csr_array(A).dot(np.asarray(x)) ** 2,
    "complex arrays": lambda x: np.angle(
        np.tanh(np.sqrt(1j * T * x[0])) / (x[1] + 1j * T) ** x[2] + (x[3] + 1j) ** -2
    ),
    "complex matrices": lambda x: (
        abs(np.linalg.solve(np.array([[x[0], 1j], [x[1] * 1j, 2]]), x[2:4]) @ np.eye(2) * 1j) ** 2
    ),
    "missing data": lambda x: np.nansum((np.where(T > 1, np.nan, T) - np.exp(x[0] * T)) ** 2),
    "undefined branch": lambda x: np.where(x[0] + 0.5 < T, x[1] * (T - x[0] - 0.5) ** x[2], x[3] * T),
    "dropped": lambda x: (
        np.log(x[0] * (T - 1))[T > 1] + (lambda y: y[np.isfinite(y)])(np.log(x[1] * (T - 1)))
    ),
    "single precision": lambda x: np.float32(2) * x**2 * T.astype(np.float32)[:6],
}


@case
def recurrence(x):
    h = np.zeros(len(T))
    h[0] = T.var()
    for t in range(1, len(h)):
        h[t] = x[0] + x[1] * T[t - 1] ** 2 + x[2] * h[t - 1]
    return np.log(2 * np.pi * h) + T**2 / h


@case
def rows_of_states(x):
    y = np.empty((len(T), 2))
    y[0] = [1, x[0]]
    for k in range(len(T) - 1):
        prey, hunters = y[k]
        y[k + 1, :] = y[k] + 0.1 * np.array([x[1] * prey - prey * hunters, prey * hunters - x[2] * hunters])
    return y.T


@case
def matrix_by_entries(x):
    m = np.eye(3)
    for i in range(3):
        for j in range(i + 1):
            m[i][j] += x[i * (i + 1) // 2 + j]
    return -m @ m.T


@case
def copy_of_the_data(x):
    k = A[:6].copy()
    k[np.diag_indices_from(k)] += x**2
    k.flat[::7] *= x[0]
    k[np.triu_indices(6, 4)] = x[:3]
    np.fill_diagonal(k[1:], x[1])
    return k.dot(C) + k.sum(axis=0) + np.concatenate([k[0], C])[:6]


@case
def diffusion_with_swapped_buffers(x):
    u, new = np.sin(T), np.zeros(8)
    for _ in range(4):
        new[1:-1] = u[1:-1] + x[0] * (u[2:] - 2 * u[1:-1] + u[:-2])
        new[0], new[-1] = x[1], new[-2]
        u, new = new, u
    return u


@case
def masks(x):
    y = np.zeros_like(T)
    early = x[0] + 0.5 > T
    y[early] = x[1] * T[early] ** 2
    y[~early] = np.exp(-x[2] * T[~early])
    y[y < 0.3] = x[3]
    return y


@case
def outputs_in_place(x):
    y = np.empty(6)
    np.multiply(x, C, out=y)
    np.exp(y, y)
    np.clip(y, 1.2, None, out=y)
    np.put(y, [0, 2], x[3:5])
    np.copyto(y, x**2, where=C > 0.6)
    np.putmask(y, C < 0.3, x[0])
    y /= y.sum()
    y.sort()
    return y


@case
def patched_singularity(x):
    y = np.sin(x[0] * (T - T[2])) / (x[1] * (T - T[2]))
    y[T[2] == T] = x[0] / x[1]
    return y


@case
def overwrites_x(x):
    x[0] = abs(x[0] - 1)
    x[1:] *= x[:-1]
    return x


@case
def transfer_matrices(x):
    total, spectrum = np.eye(2, dtype=complex), np.zeros(3, complex)
    for k in range(3):
        layer = np.zeros((2, 2), dtype=complex)
        layer[0, 0] = layer[1, 1] = cmath.cos(x[k])
        layer[0, 1], layer[1, 0] = 1j * np.sin(x[k]) / x[k + 3], 1j * np.sin(x[k]) * x[k + 3]
        total = total @ layer
        spectrum[k] = 1 / total.sum()
    return np.abs(spectrum) ** 2 + spectrum.imag


@case
def counts_and_flags(x):
    bins, flags = np.zeros(3, int), np.zeros(6, bool)
    flags[1:] = x[1:] > x[:-1]
    for t in x:
        bins[int(3 * t)] += 1
    return x**2 * flags + bins @ x[:3] ** 2


@case
def dicts_and_generators(x):
    def terms():
        yield from (math.log(t) for t in x[:2])
        yield math.sqrt(x[2])

    totals = defaultdict(float)
    for k, term in enumerate(terms()):
        totals[k % 2] += term
    named = dict(zip("abc", x))
    return [*totals.values(), (lambda a, b, c: a * math.exp(b) / c)(**named)]


@case
def handlers(x):
    try:
        with np.errstate(all="raise"), contextlib.suppress(KeyError):
            y = math.log(x[0] - 2)
    except ValueError:
        y = math.exp(x[1])
    finally:
        x = x * 2
    return x * y


def doubled(f):
    @functools.wraps(f)
    def wrapper(*args, **kwargs):
        return 2 * f(*args, **kwargs)

    return wrapper


@doubled
@functools.lru_cache
def remembered(a, *, power=2):
    return math.exp(a) ** power


CASES["decorators"] = lambda x: remembered(x[0]) * functools.partial(remembered, power=3)(x[1])
CASES["recursion"] = lambda x: 1.0 if not len(x) else math.sin(x[0] + CASES["recursion"](x[1:]))
Pair = namedtuple("Pair", "rate level")


@dataclass
class Decay:
    rate: float
    level: float = 1.0

    def __post_init__(self):
        self.half_life = math.log(2) / float(self.rate)

    @property
    def time(self):
        return math.exp(-math.log(self.rate))

    @functools.cached_property
    def root(self):
        return math.sqrt(self.level)

    @staticmethod
    def shape(t):
        return math.exp(-t)

    @classmethod
    def of(cls, pair):
        return cls(*pair)

    def __call__(self, t):
        return self.level * self.shape(t / self.time)

    def __add__(self, other):
        return Decay(math.hypot(self.rate, other.rate))

    def __getitem__(self, k):
        return math.pow(self.rate, k)


class Stretched(Decay):
    def __call__(self, t):
        return super().__call__(math.sqrt(t)) * self.half_life


@case
def classes(x):
    a, b = Decay.of(Pair(x[0], x[1])), Stretched(x[2], level=x[3])
    return [a(1.0), b(x[4]), copy.deepcopy(b).root, (a + b)[3], replace(a, rate=x[5])(2.0)]


class Simulator:
    def __init__(self):
        self.state, self.history = np.zeros(6), np.zeros((3, 6))

    def step(self):
        self.state += 0.1 * np.sin(self.state * self.__gain)

    def __call__(self, x):
        self.state[:], self.__gain = C, x
        for row in self.history:
            self.step()
            row[...] = self.state
        return self.history.copy()


CASES["buffers on self"] = Simulator()


@case
def threads(x):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(Decay.shape, x)) + [pool.submit(lambda: math.sin(x[0])).result()]  # noqa: RUF005


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_exact(name):
    assert_exact(CASES[name])


def test_a_function_with_no_source():
    names = {}
    exec("import math, numpy\ndef f(x):\n y = numpy.zeros(2)\n y[0] = math.exp(x[0])\n return y", names)
    assert_exact(names["f"])
