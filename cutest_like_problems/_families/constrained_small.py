"""Problems with general constraints and a few variables, from Hock and Schittkowski's collection."""

from math import inf, sqrt

import autograd.numpy as anp

from .._definition import Array, problem
from .._sources import hock


@problem(hock(6), x0=[-1.2, 1], best=0, zero=lambda x: 10 * (x[1] - x[0] ** 2))
def hs6(x: Array) -> Array:
    return (1 - x[0]) ** 2


@problem(hock(7), x0=[2, 2], best=-sqrt(3), zero=lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4)
def hs7(x: Array) -> Array:
    return anp.log(1 + x[0] ** 2) - x[1]


@problem(hock(10), x0=[-10, 10], best=-1, positive=lambda x: 1 - 3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2)
def hs10(x: Array) -> Array:
    return x[0] - x[1]


@problem(
    hock(14),
    x0=[2, 2],
    best=9 - 2.875 * sqrt(7),
    zero=lambda x: x[0] - 2 * x[1] + 1,
    positive=lambda x: 1 - x[0] ** 2 / 4 - x[1] ** 2,
)
def hs14(x: Array) -> Array:
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


@problem(
    hock(18),
    x0=[2, 2],
    lower=[2, 0],
    upper=50,
    best=5,
    positive=lambda x: (x[0] * x[1] - 25, x[0] ** 2 + x[1] ** 2 - 25),
)
def hs18(x: Array) -> Array:
    return 0.01 * x[0] ** 2 + x[1] ** 2


@problem(hock(26), x0=[-2.6, 2, 2], best=0, zero=lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3)
def hs26(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4


@problem(
    hock(29),
    x0=[1, 1, 1],
    best=-16 * sqrt(2),
    positive=lambda x: 48 - x[0] ** 2 - 2 * x[1] ** 2 - 4 * x[2] ** 2,
)
def hs29(x: Array) -> Array:
    return -x[0] * x[1] * x[2]


@problem(
    hock(33),
    x0=[0, 0, 3],
    lower=0,
    upper=[inf, inf, 5],
    best=sqrt(2) - 6,
    positive=lambda x: (x[2] ** 2 - x[0] ** 2 - x[1] ** 2, anp.sum(x**2) - 4),
)
def hs33(x: Array) -> Array:
    return (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2]


@problem(hock(35), x0=[0.5, 0.5, 0.5], lower=0, best=1 / 9, positive=lambda x: 3 - x[0] - x[1] - 2 * x[2])
def hs35(x: Array) -> Array:
    a, b, c = x[0], x[1], x[2]
    return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c


@problem(
    hock(39),
    x0=[2, 2, 2, 2],
    best=-1,
    zero=lambda x: (x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2),
)
def hs39(x: Array) -> Array:
    return -x[0]


def rosen_suzuki(x: Array) -> Array:
    a, b, c, d = x[0], x[1], x[2], x[3]
    return (
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    )


@problem(hock(43), x0=[0, 0, 0, 0], best=-44, positive=rosen_suzuki)
def hs43(x: Array) -> Array:
    return anp.sum(x**2) + x[2] ** 2 - 5 * x[0] - 5 * x[1] - 21 * x[2] + 7 * x[3]


@problem(
    hock(64),
    x0=[1, 1, 1],
    lower=1e-5,
    best=6299.842428,
    positive=lambda x: 1 - 4 / x[0] - 32 / x[1] - 120 / x[2],
)
def hs64(x: Array) -> Array:
    return 5 * x[0] + 50000 / x[0] + 20 * x[1] + 72000 / x[1] + 10 * x[2] + 144000 / x[2]


@problem(
    hock(71),
    x0=[1, 5, 5, 1],
    lower=1,
    upper=5,
    best=17.0140173,
    zero=lambda x: anp.sum(x**2) - 40,
    positive=lambda x: x[0] * x[1] * x[2] * x[3] - 25,
)
def hs71(x: Array) -> Array:
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def powell_equations(x: Array) -> Array:
    return anp.sum(x**2) - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1


@problem(hock(78), x0=[-2, 1.5, 2, -1, -1], best=-2.91970041, zero=powell_equations)
def hs78(x: Array) -> Array:
    return x[0] * x[1] * x[2] * x[3] * x[4]


def heat_exchangers(x: Array) -> Array:
    return (
        1 - 0.0025 * (x[3] + x[5]),
        1 - 0.0025 * (x[4] + x[6] - x[3]),
        1 - 0.01 * (x[7] - x[4]),
        x[0] * x[5] - 833.33252 * x[3] - 100 * x[0] + 83333.333,
        x[1] * x[6] - 1250 * x[4] - x[1] * x[3] + 1250 * x[3],
        x[2] * x[7] - 1250000 - x[2] * x[4] + 2500 * x[4],
    )


@problem(
    hock(106),
    x0=[5000, 5000, 5000, 200, 350, 150, 225, 425],
    lower=[100, 1000, 1000, 10, 10, 10, 10, 10],
    upper=[10000, 10000, 10000, 1000, 1000, 1000, 1000, 1000],
    best=7049.24802,
    positive=heat_exchangers,
)
def hs106(x: Array) -> Array:
    return x[0] + x[1] + x[2]
