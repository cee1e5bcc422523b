"""The elementwise functions of NumPy and scipy.special, each with its derivatives as formulas.

A formula is written so that it, and its own derivative, neither cancel nor divide by 0 where the function is
smooth. Where no such formula exists, the derivative is a function of its own, computed in a stable way.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from math import factorial, log, perm, pi, sqrt

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike
from scipy import special as sp

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.elementwise import Elementwise, Partial, operand
from trustopt._tracer.graph.nodes import CONSTANT, Array, Graph, Kernel, Node
from trustopt._tracer.graph.powers import power, product

Builder = Callable[..., Node]
"""Makes a function's node, from the graph and the nodes of its arguments."""
Formula = Callable[..., "Symbol | float"]
"""An expression in symbols, which is written as if they were arrays."""

SERIES_TERMS = 10
"""The Taylor series below are used for arguments under 1, where this many terms reach full precision."""
LOWER_TAIL, FRACTION_DEPTH = -6, 30
"""Below this argument φ/Φ + a cancels, and a continued fraction of this depth has converged."""
BERNOULLI_NUMBERS = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
ASYMPTOTIC_FROM, LEAST_FOR_A_SERIES = 10, 500
"""From that argument on, the series with B₂ to B₁₄ has full precision. It pays on arrays of this size."""
CENTRAL_DIFFERENCE = {1: 45, 2: -9, 3: 1}
"""60 times the weights of f(a + kh) − f(a − kh), by k, in a first derivative of sixth order."""


def _power(g: Graph, a: Node, b: Node) -> Node:
    is_a_number = b.stage == CONSTANT and not b.shape
    return power(g, a, float(b.value)) if is_a_number else ew.POWER(g, a, b)


def _even(op: Elementwise) -> Builder:
    """For an even function, f(|a|) is built as f(a), which has no kink."""
    return lambda g, a: op(g, a.args[0] if a.op is ew.ABS else a)


FUNCTIONS: dict[Kernel, Builder] = {
    op.run: op for op in vars(ew).values() if isinstance(op, Elementwise) and isinstance(op.run, np.ufunc)
}
"""The builder of each elementwise function that has a rule."""
FUNCTIONS |= {np.multiply: product, np.power: _power, np.square: lambda g, a: power(g, a, 2.0)}
FUNCTIONS |= {np.cos: _even(ew.COS), np.cosh: _even(ew.COSH), np.fabs: ew.ABS, np.float_power: _power}


class Symbol(NDArrayOperatorsMixin):
    """A node on which operators and ufuncs work, for writing formulas."""

    def __init__(self, g: Graph, node: Node) -> None:
        self.g, self.node = g, node

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *args: Symbol | float) -> Symbol:
        return _apply(FUNCTIONS[ufunc], *args)


def _apply(build: Builder, *args: Symbol | float) -> Symbol:
    """Applies an operation or a builder to symbols, of which there must be at least one."""
    g = next(arg.g for arg in args if isinstance(arg, Symbol))
    return Symbol(g, build(g, *[_node(g, arg) for arg in args]))


def _node(g: Graph, term: Symbol | float) -> Node:
    return term.node if isinstance(term, Symbol) else operand(g, term)


def _builder_of(formula: Formula) -> Builder:
    return lambda g, *nodes: _node(g, formula(*[Symbol(g, node) for node in nodes]))


def _unknown_partial(*_: object) -> ew.ScaledNode:
    raise NotImplementedError("this function has no derivative by that argument")


class _Function(Elementwise):
    """An operation whose partial derivatives are formulas in the result and the arguments.

    A derivative is None if no formula is known. That argument must then be constant.
    """

    def __init__(self, run: Kernel, *derivatives: Formula | None) -> None:
        def as_partial(derivative: Formula | None) -> Partial:
            if derivative is None:
                return _unknown_partial
            return lambda g, *nodes: ew.scaled(_builder_of(derivative)(g, *nodes))

        super().__init__(run, *map(as_partial, derivatives))
        self.unknown = [i for i, derivative in enumerate(derivatives) if derivative is None]


def has_derivatives(build: Builder, args: list[Node]) -> bool:
    """Whether the function has a derivative by each argument that is active."""
    return not (isinstance(build, _Function) and any(args[i].active for i in build.unknown))


def _define(fun: Kernel, *derivatives: Formula | None) -> None:
    FUNCTIONS[fun] = _Function(fun, *derivatives)


def derivative_family(run: Callable[[int, Array], ArrayLike]) -> Callable[[int], Elementwise]:
    """Makes an operation for each derivative of a function, given `run(k, a)`, the k-th derivative at a."""

    @cache
    def member(k: int) -> Elementwise:
        return _Function(lambda a: np.asarray(run(k, a), float)[()], lambda y, a: _apply(member(k + 1), a))

    return member


def _sinc(k: int, a: Array) -> Array:
    """The k-th derivative of sin(t)/t at t = πa.

    Near 0 it is the Taylor series. Elsewhere it follows from Leibniz's rule for t sinc = sin t.
    """
    t = pi * np.asarray(a)
    near = abs(t) < 1
    small, large = np.where(near, t, 0), np.where(near, 1, t)
    even_powers = range(k + k % 2, k + 2 * SERIES_TERMS, 2)
    series = sum((-1) ** (j // 2) * small ** (j - k) / factorial(j - k) / (j + 1) for j in even_powers)
    far = np.sin(large) / large
    for j in range(1, k + 1):
        derivative_of_sine = (np.cos(large) if j % 2 else np.sin(large)) * (-1) ** (j // 2)
        far = (derivative_of_sine - j * far) / large
    return pi**k * np.where(near, series, far)


def _sinc_of_root(k: int, a: Array) -> Array:
    """The k-th derivative of sin(√a)/√a: by its series near 0, and else from a spherical Bessel function."""
    near = np.asarray(a) < 1
    small, root = np.where(near, a, 0), np.sqrt(np.where(near, 1, a))
    series = sum(
        (-1) ** j * perm(j, k) / factorial(2 * j + 1) * small ** (j - k) for j in range(k, k + SERIES_TERMS)
    )
    return np.where(near, series, sp.spherical_jn(k, root) / (-2 * root) ** k)


def _polygamma(k: int, a: Array) -> Array:
    """The k-th derivative of ψ. On a long array the first is computed here, ten times faster than by ζ.

    It is ψ′(a) = 1/a² + ψ′(a + 1), until the asymptotic series holds (Abramowitz and Stegun, 6.4.12).
    """
    if k != 1 or np.size(a) < LEAST_FOR_A_SERIES or not a.min() > 0:
        return (-1) ** (k + 1) * factorial(k) * sp.zeta(k + 1, a) if k else sp.psi(a)
    t = 1 / (a + ASYMPTOTIC_FROM)
    square, result = t * t, np.zeros(a.shape)
    for number in BERNOULLI_NUMBERS[::-1]:
        result += number
        result *= square
    result = t + square / 2 + t * result
    for shift in range(ASYMPTOTIC_FROM)[::-1]:
        result += np.square(1 / (a + shift))
    return result


def _mills_excess(k: int, a: Array) -> Array:
    """φ/Φ + a, or for k = 1 its slope. In the lower tail, where both cancel, by a continued fraction."""
    tail, mills = np.asarray(a) < LOWER_TAIL, _mills(a)
    result = np.asarray(1 - mills * (mills + a) if k else mills + a)
    if tail.any():
        t = -np.asarray(a)[tail]
        rest = np.zeros_like(t)
        for j in range(FRACTION_DEPTH, 1, -1):
            rest = j / (t + rest)
        excess = 1 / (t + rest)
        result[tail] = excess * (rest - excess) if k else excess
    return result[()]


def _mills(a: Array) -> Array:
    """The inverse Mills ratio φ/Φ of the normal distribution, which is the slope of log Φ."""
    return sqrt(2 / pi) / sp.erfcx(-a / sqrt(2))


_MILLS: Elementwise = _Function(_mills, lambda y, a: -y * _apply(_MILLS_EXCESS, a))
_MILLS_EXCESS: Elementwise = _Function(lambda a: _mills_excess(0, a), lambda y, a: _apply(_MILLS_SLOPE, a))
_MILLS_SLOPE: Elementwise = _Function(
    lambda a: _mills_excess(1, a), lambda y, a: _apply(_MILLS, a) * (_apply(_MILLS_EXCESS, a) ** 2 - y)
)
_FLOOR_DIVIDE, _TRUNCATE, _SIGN_BIT = (
    ew.ZeroDerivative(np.floor_divide),
    ew.ZeroDerivative(np.trunc),
    ew.ZeroDerivative(np.copysign),
)
_SINC = derivative_family(lambda k, a: _sinc(k, a) if k else np.sinc(a))
SINC_OF_ROOT = derivative_family(_sinc_of_root)
POLYGAMMA = derivative_family(_polygamma)
_EXPREL = derivative_family(lambda k, a: sp.hyp1f1(k + 1, k + 2, a) / (k + 1) if k else sp.exprel(a))
_LOGREL = derivative_family(  # log(1 + a)/a
    lambda k, a: (-1) ** k * factorial(k) / (k + 1) * sp.hyp2f1(k + 1, k + 1, k + 2, -a)
)
_RATIO: Elementwise = _Function(  # a/b, but 0 where a is
    lambda a, b: np.where(a == 0, 0.0, a / np.where(a == 0, 1.0, b))[()],
    lambda y, a, b: 1 / b,
    lambda y, a, b: -_apply(_RATIO, y, b),
)


def _faddeeva_slopes(x: Symbol, y: Symbol) -> tuple[Symbol, Symbol]:
    """The real and the imaginary part of w′(z) = 2i/√π − 2z w(z), for the Faddeeva function w."""
    u, v = _apply(FADDEEVA[0], x, y), _apply(FADDEEVA[1], x, y)
    return -2 * (x * u - y * v), 2 / sqrt(pi) - 2 * (x * v + y * u)


FADDEEVA: tuple[Elementwise, Elementwise] = (
    _Function(
        lambda x, y: sp.wofz(x + 1j * y).real.copy(),
        lambda _, x, y: _faddeeva_slopes(x, y)[0],
        lambda _, x, y: -_faddeeva_slopes(x, y)[1],
    ),
    _Function(
        lambda x, y: sp.wofz(x + 1j * y).imag.copy(),
        lambda _, x, y: _faddeeva_slopes(x, y)[1],
        lambda _, x, y: _faddeeva_slopes(x, y)[0],
    ),
)
"""The real and the imaginary part of w(x + iy)."""


def _gamma_density(shape: Symbol, a: Symbol) -> Symbol:
    return np.exp(sp.xlogy(shape - 1, a) - a - sp.gammaln(shape))


def _student_density(freedom: Symbol, a: Symbol) -> Symbol:
    logarithm = -(freedom + 1) / 2 * np.log1p(a * a / freedom) - sp.betaln(freedom / 2, 0.5)
    return np.exp(logarithm) / np.sqrt(freedom)


_SHAPE_STEP = ew.ZeroDerivative(lambda shape: 0.01 * np.minimum(shape, np.sqrt(shape)))
"""A hundredth of the distance over which a distribution function changes with its shape."""


def _define_with_shapes(fun: np.ufunc, density: Formula) -> None:
    """Defines a distribution function, whose derivatives by its shape parameters have no closed form.

    They are central differences of sixth order of this one smooth function, and have about 12 digits.
    """

    def by_shape(i: int, y: Symbol, *args: Symbol) -> Symbol:
        step = _apply(_SHAPE_STEP, args[i])
        values = {k: fun(*args[:i], args[i] + k * step, *args[i + 1 :]) for k in (-3, -2, -1, 1, 2, 3)}
        return sum(c * (values[k] - values[-k]) for k, c in CENTRAL_DIFFERENCE.items()) / (60 * step)

    _define(fun, *[partial(by_shape, i) for i in range(fun.nin - 1)], density)


LAMBERT_W: Elementwise = _Function(lambda a: sp.lambertw(a).real.copy(), lambda y, a: np.exp(-y) / (1 + y))


def _neighbours(fun: Kernel, sign: float, order: Symbol, a: Symbol) -> Symbol:
    """Half the sum or difference of the Bessel functions of the adjacent orders, which gives the slope."""
    return (fun(order - 1, a) + sign * fun(order + 1, a)) / 2


FUNCTIONS |= {np.sinc: _even(_SINC(0)), sp.psi: POLYGAMMA(0), sp.exprel: _EXPREL(0)}
_define(np.arcsin, lambda y, a: ((1 - a) * (1 + a)) ** -0.5)
_define(np.arccos, lambda y, a: -(((1 - a) * (1 + a)) ** -0.5))
_define(np.arctanh, lambda y, a: 1 / ((1 - a) * (1 + a)))
_define(np.arcsinh, lambda y, a: 1 / np.hypot(a, 1))
_define(np.arccosh, lambda y, a: ((a - 1) * (a + 1)) ** -0.5)
_define(np.arctan2, lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b))
_define(np.exp2, lambda y, a: log(2) * y)
_define(np.log2, lambda y, a: (1 / log(2)) / a)
_define(np.log10, lambda y, a: (1 / log(10)) / a)
_define(np.cbrt, lambda y, a: y**-2 / 3)
_define(np.remainder, lambda y, a, b: 1, lambda y, a, b: -_apply(_FLOOR_DIVIDE, a, b))
_define(np.fmod, lambda y, a, b: 1, lambda y, a, b: -_apply(_TRUNCATE, a / b))

_define(sp.logit, lambda y, a: 1 / (a * (1 - a)))
_define(sp.log_expit, lambda y, a: sp.expit(-a))
_define(sp.xlogy, lambda y, a, b: np.log(b), lambda y, a, b: _apply(_RATIO, a, b))
_define(sp.xlog1py, lambda y, a, b: np.log1p(b), lambda y, a, b: _apply(_RATIO, a, 1 + b))
_define(sp.erf, lambda y, a: 2 / sqrt(pi) * np.exp(-(a * a)))
_define(sp.erfc, lambda y, a: -2 / sqrt(pi) * np.exp(-(a * a)))
_define(sp.erfcx, lambda y, a: -sqrt(2) * y * _apply(_MILLS_EXCESS, -sqrt(2) * a))
_define(sp.erfi, lambda y, a: 2 / sqrt(pi) * np.exp(a * a))
_define(sp.dawsn, lambda y, a: 1 - 2 * a * y)
_define(sp.erfinv, lambda y, a: sqrt(pi) / 2 * np.exp(y * y))
_define(sp.erfcinv, lambda y, a: -sqrt(pi) / 2 * np.exp(y * y))
_define(sp.ndtr, lambda y, a: np.exp(-0.5 * a**2) / sqrt(2 * pi))
_define(sp.ndtri, lambda y, a: sqrt(2 * pi) * np.exp(0.5 * y**2))
_define(sp.log_ndtr, lambda y, a: _apply(_MILLS, a))
_define(sp.gammaln, lambda y, a: sp.psi(a))
_define(sp.loggamma, lambda y, a: sp.psi(a))
_define(sp.gamma, lambda y, a: y * sp.psi(a))
_define(sp.rgamma, lambda y, a: -y * sp.psi(a))
_define(sp.poch, lambda y, a, m: y * (sp.psi(a + m) - sp.psi(a)), lambda y, a, m: y * sp.psi(a + m))
_define(sp.betaln, lambda y, a, b: sp.psi(a) - sp.psi(a + b), lambda y, a, b: sp.psi(b) - sp.psi(a + b))
_define(
    sp.beta, lambda y, a, b: y * (sp.psi(a) - sp.psi(a + b)), lambda y, a, b: y * (sp.psi(b) - sp.psi(a + b))
)
_define_with_shapes(sp.gammainc, lambda y, shape, a: _gamma_density(shape, a))
_define_with_shapes(sp.gammaincc, lambda y, shape, a: -_gamma_density(shape, a))
_define_with_shapes(sp.chdtr, lambda y, freedom, a: _gamma_density(freedom / 2, a / 2) / 2)
_define_with_shapes(sp.chdtrc, lambda y, freedom, a: -_gamma_density(freedom / 2, a / 2) / 2)
_define_with_shapes(sp.stdtr, lambda y, freedom, a: _student_density(freedom, a))
_define_with_shapes(
    sp.betainc, lambda y, p, q, a: np.exp(sp.xlogy(p - 1, a) + sp.xlog1py(q - 1, -a) - sp.betaln(p, q))
)
_define(sp.pdtr, None, lambda y, k, mean: -_gamma_density(_apply(_TRUNCATE, k) + 1, mean))
_define(sp.pdtrc, None, lambda y, k, mean: _gamma_density(_apply(_TRUNCATE, k) + 1, mean))
_define(sp.hyp1f1, None, None, lambda y, p, q, a: p / q * sp.hyp1f1(p + 1, q + 1, a))
_define(sp.hyp2f1, None, None, None, lambda y, p, q, r, a: p * q / r * sp.hyp2f1(p + 1, q + 1, r + 1, a))
_define(sp.ellipk, lambda y, a: pi / 8 * sp.hyp2f1(1.5, 1.5, 2, a))
_define(sp.ellipe, lambda y, a: -pi / 8 * sp.hyp2f1(0.5, 1.5, 2, a))
_define(sp.exp1, lambda y, a: -np.exp(-a) / a)
_define(sp.expi, lambda y, a: np.exp(a) / a)
_define(sp.jv, None, lambda y, order, a: _neighbours(sp.jv, -1, order, a))
_define(sp.yv, None, lambda y, order, a: _neighbours(sp.yv, -1, order, a))
_define(sp.iv, None, lambda y, order, a: _neighbours(sp.iv, 1, order, a))
_define(sp.kv, None, lambda y, order, a: -_neighbours(sp.kv, 1, order, a))
_define(sp.ive, None, lambda y, order, a: _neighbours(sp.ive, 1, order, a) - _apply(_SIGN_BIT, 1, a) * y)
_define(sp.kve, None, lambda y, order, a: y - _neighbours(sp.kve, 1, order, a))


def _of_fixed_order(general: Kernel, order: int) -> Builder:
    return _builder_of(lambda a: _apply(FUNCTIONS[general], order, a))


_BESSEL_OF_ORDERS_0_AND_1 = {
    sp.jv: (sp.j0, sp.j1),
    sp.yv: (sp.y0, sp.y1),
    sp.iv: (sp.i0, sp.i1),
    sp.kv: (sp.k0, sp.k1),
    sp.ive: (sp.i0e, sp.i1e),
    sp.kve: (sp.k0e, sp.k1e),
}
FUNCTIONS |= {
    fun: _of_fixed_order(general, order)
    for general, funs in _BESSEL_OF_ORDERS_0_AND_1.items()
    for order, fun in enumerate(funs)
}

# These need no operation of their own, since they are formulas in the others.
_COMPOSITES: dict[Kernel, Formula] = {
    np.positive: lambda a: a,
    np.deg2rad: lambda a: a * (pi / 180),
    np.radians: lambda a: a * (pi / 180),
    np.rad2deg: lambda a: a * (180 / pi),
    np.degrees: lambda a: a * (180 / pi),
    np.copysign: lambda a, b: abs(a) * _apply(_SIGN_BIT, 1, b),
    np.logaddexp2: lambda a, b: np.logaddexp(log(2) * a, log(2) * b) / log(2),
    sp.log1p: np.log1p,
    sp.expm1: np.expm1,
    sp.cbrt: np.cbrt,
    sp.exp2: np.exp2,
    sp.exp10: lambda a: 10**a,
    sp.cosm1: lambda a: -2 * np.sin(a / 2) ** 2,
    sp.powm1: lambda a, b: np.expm1(sp.xlogy(b, a)),
    sp.entr: lambda a: -sp.xlogy(a, a),
    sp.rel_entr: lambda a, b: sp.xlogy(a, _apply(_RATIO, a, b)),
    sp.kl_div: lambda a, b: sp.rel_entr(a, b) - a + b,
    sp.pseudo_huber: lambda delta, r: r * r / (1 + np.hypot(1, r / delta)),
    sp.boxcox: lambda a, exponent: np.log(a) * sp.exprel(exponent * np.log(a)),
    sp.boxcox1p: lambda a, exponent: np.log1p(a) * sp.exprel(exponent * np.log1p(a)),
    sp.inv_boxcox: lambda a, exponent: np.exp(a * _apply(_LOGREL(0), exponent * a)),
    sp.inv_boxcox1p: lambda a, exponent: np.expm1(a * _apply(_LOGREL(0), exponent * a)),
    sp.binom: lambda n, k: 1 / ((n + 1) * sp.beta(n - k + 1, k + 1)),
    sp.voigt_profile: lambda a, sigma, gamma: (
        _apply(FADDEEVA[0], a / (sqrt(2) * sigma), gamma / (sqrt(2) * sigma)) / (sqrt(2 * pi) * sigma)
    ),
}
FUNCTIONS |= {fun: _builder_of(formula) for fun, formula in _COMPOSITES.items()}
FUNCTIONS |= {sp.yn: FUNCTIONS[sp.yv], sp.kn: FUNCTIONS[sp.kv]}
