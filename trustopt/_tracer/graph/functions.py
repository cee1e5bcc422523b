"""The elementwise functions of NumPy and scipy.special, each with its derivatives as formulas.

A formula is written so that it, and its own derivative, neither cancel nor divide by 0 where the function is
smooth. Where no such formula exists, the derivative is a function of its own, computed in a stable way.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from math import factorial, log, perm, pi, sqrt
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special as sp

from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.elementwise import Elementwise, Partial, operand
from trustopt._tracer.graph.nodes import Graph, Node

Builder = Callable[..., Node]
Formula = Callable[..., Any]
"""From terms to a term or a number."""


def _power(g: Graph, a: Node, b: Node) -> Node:
    return ew.POWER(g, a, b) if b.stage or b.shape else ew.power(g, a, float(b.value))


def _even(op: Elementwise) -> Builder:
    return lambda g, a: op(g, a.args[0] if a.op is ew.ABS else a)


FUNCTIONS: dict[Any, Builder] = {
    op.run: op for op in vars(ew).values() if isinstance(op, Elementwise) and isinstance(op.run, np.ufunc)
}
"""By function: what makes its node from the graph and the nodes of its arguments."""
FUNCTIONS |= {np.multiply: ew.product, np.power: _power, np.square: lambda g, a: ew.power(g, a, 2.0)}
FUNCTIONS |= {np.cos: _even(ew.COS), np.cosh: _even(ew.COSH), np.fabs: ew.ABS, np.float_power: _power}


class Term(NDArrayOperatorsMixin):
    """A node on which operators and ufuncs work, for writing formulas."""

    def __init__(self, g: Graph, node: Node) -> None:
        self.g, self.node = g, node

    def __array_ufunc__(self, ufunc: Any, _: str, *args: Any) -> Any:
        return _at(FUNCTIONS[ufunc], *args)


def _at(build: Builder, *args: Any) -> Any:
    g = next(arg.g for arg in args if isinstance(arg, Term))
    return Term(g, build(g, *[_node(g, arg) for arg in args]))


def _node(g: Graph, term: Any) -> Node:
    return term.node if isinstance(term, Term) else operand(g, term)


def _built(formula: Formula) -> Builder:
    return lambda g, *nodes: _node(g, formula(*[Term(g, node) for node in nodes]))


class _Function(Elementwise):
    """Each derivative is a formula in the result and the arguments, or None if none is known."""

    def __init__(self, run: Callable[..., Any], *derivatives: Formula | None) -> None:
        def as_partial(derivative: Any) -> Partial:
            return lambda g, *nodes: ew.scaled(_built(derivative)(g, *nodes))

        super().__init__(run, *map(as_partial, derivatives))
        self.unknown = [i for i, derivative in enumerate(derivatives) if derivative is None]


def has_derivatives(build: Builder, args: list[Node]) -> bool:
    return not (isinstance(build, _Function) and any(args[i].active for i in build.unknown))


def _define(fun: Any, *derivatives: Formula | None) -> None:
    FUNCTIONS[fun] = _Function(fun, *derivatives)


def derivative_family(run: Callable[[int, Any], Any]) -> Callable[[int], Elementwise]:
    """From `run(k, a)`, the k-th derivative of a function at a, the operation for each k."""

    @cache
    def member(k: int) -> Elementwise:
        return _Function(lambda a: np.asarray(run(k, a), float)[()], lambda y, a: _at(member(k + 1), a))

    return member


def _sinc(k: int, a: Any) -> Any:
    """The Taylor series near 0. Elsewhere, Leibniz's rule for t sinc = sin t, with t = πa."""
    t = pi * np.asarray(a)
    near = abs(t) < 1
    small, large = np.where(near, t, 0), np.where(near, 1, t)
    series = sum(
        (-1) ** (j // 2) * small ** (j - k) / factorial(j - k) / (j + 1) for j in range(k + k % 2, k + 20, 2)
    )
    far = np.sin(large) / large
    for j in range(1, k + 1):
        far = ((np.cos if j % 2 else np.sin)(large) * (-1) ** (j // 2) - j * far) / large
    return pi**k * np.where(near, series, far)


def _sinc_of_root(k: int, a: Any) -> Any:
    """The k-th derivative of sin(√a)/√a: by its series near 0, and else from a spherical Bessel function."""
    near = np.asarray(a) < 1
    small, root = np.where(near, a, 0), np.sqrt(np.where(near, 1, a))
    series = sum((-1) ** j * perm(j, k) / factorial(2 * j + 1) * small ** (j - k) for j in range(k, k + 10))
    return np.where(near, series, sp.spherical_jn(k, root) / (-2 * root) ** k)


def _mills_excess(k: int, a: Any) -> Any:
    """φ/Φ + a, or for k = 1 its slope. In the lower tail, where both cancel, by a continued fraction."""
    tail, mills = np.asarray(a) < -6, _mills(a)
    result = np.asarray(1 - mills * (mills + a) if k else mills + a)
    if tail.any():
        t, rest = -np.asarray(a)[tail], 0.0
        for j in range(30, 1, -1):
            rest = j / (t + rest)
        excess = 1 / (t + rest)
        result[tail] = excess * (rest - excess) if k else excess
    return result[()]


def _mills(a: Any) -> Any:
    """φ/Φ, the slope of log Φ."""
    return sqrt(2 / pi) / sp.erfcx(-a / sqrt(2))


_MILLS: Elementwise = _Function(_mills, lambda y, a: -y * _at(_MILLS_EXCESS, a))
_MILLS_EXCESS: Elementwise = _Function(lambda a: _mills_excess(0, a), lambda y, a: _at(_MILLS_SLOPE, a))
_MILLS_SLOPE: Elementwise = _Function(
    lambda a: _mills_excess(1, a), lambda y, a: _at(_MILLS, a) * (_at(_MILLS_EXCESS, a) ** 2 - y)
)
_FLOOR_DIVIDE, _TRUNCATE, _SIGN_BIT = (
    ew.ZeroDerivative(np.floor_divide),
    ew.ZeroDerivative(np.trunc),
    ew.ZeroDerivative(np.copysign),
)
_SINC = derivative_family(lambda k, a: _sinc(k, a) if k else np.sinc(a))
SINC_OF_ROOT = derivative_family(_sinc_of_root)
POLYGAMMA = derivative_family(
    lambda k, a: (-1) ** (k + 1) * factorial(k) * sp.zeta(k + 1, a) if k else sp.psi(a)
)
_EXPREL = derivative_family(lambda k, a: sp.hyp1f1(k + 1, k + 2, a) / (k + 1) if k else sp.exprel(a))
_LOGREL = derivative_family(  # log(1 + a)/a
    lambda k, a: (-1) ** k * factorial(k) / (k + 1) * sp.hyp2f1(k + 1, k + 1, k + 2, -a)
)
_RATIO: Elementwise = _Function(  # a/b, but 0 where a is
    lambda a, b: np.where(a == 0, 0.0, a / np.where(a == 0, 1.0, b))[()],
    lambda y, a, b: 1 / b,
    lambda y, a, b: -_at(_RATIO, y, b),
)


def _faddeeva_slopes(x: Any, y: Any) -> tuple[Any, Any]:
    """The parts of w′(z) = 2i/√π − 2z w(z)."""
    u, v = _at(FADDEEVA[0], x, y), _at(FADDEEVA[1], x, y)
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


def _gamma_density(shape: Any, a: Any) -> Any:
    return np.exp(sp.xlogy(shape - 1, a) - a - sp.gammaln(shape))


def _student_density(freedom: Any, a: Any) -> Any:
    logarithm = -(freedom + 1) / 2 * np.log1p(a * a / freedom) - sp.betaln(freedom / 2, 0.5)
    return np.exp(logarithm) / np.sqrt(freedom)


_SHAPE_STEP = ew.ZeroDerivative(lambda shape: 0.01 * np.minimum(shape, np.sqrt(shape)))
"""A hundredth of the distance over which a distribution function changes with its shape."""


def _define_with_shapes(fun: Any, density: Formula) -> None:
    """For a distribution function, whose derivatives by its shapes have no closed form.

    They are central differences of sixth order of this one smooth function, and have about 12 digits.
    """

    def by_shape(i: int, y: Any, *args: Any) -> Any:
        step = _at(_SHAPE_STEP, args[i])
        values = {k: fun(*args[:i], args[i] + k * step, *args[i + 1 :]) for k in (-3, -2, -1, 1, 2, 3)}
        return sum(c * (values[k] - values[-k]) for k, c in ((1, 45), (2, -9), (3, 1))) / (60 * step)

    _define(fun, *[partial(by_shape, i) for i in range(fun.nin - 1)], density)


LAMBERT_W: Elementwise = _Function(lambda a: sp.lambertw(a).real.copy(), lambda y, a: np.exp(-y) / (1 + y))


def _neighbours(fun: Any, sign: float, order: Any, a: Any) -> Any:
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
_define(np.remainder, lambda y, a, b: 1, lambda y, a, b: -_at(_FLOOR_DIVIDE, a, b))
_define(np.fmod, lambda y, a, b: 1, lambda y, a, b: -_at(_TRUNCATE, a / b))

_define(sp.logit, lambda y, a: 1 / (a * (1 - a)))
_define(sp.log_expit, lambda y, a: sp.expit(-a))
_define(sp.xlogy, lambda y, a, b: np.log(b), lambda y, a, b: _at(_RATIO, a, b))
_define(sp.xlog1py, lambda y, a, b: np.log1p(b), lambda y, a, b: _at(_RATIO, a, 1 + b))
_define(sp.erf, lambda y, a: 2 / sqrt(pi) * np.exp(-(a * a)))
_define(sp.erfc, lambda y, a: -2 / sqrt(pi) * np.exp(-(a * a)))
_define(sp.erfcx, lambda y, a: -sqrt(2) * y * _at(_MILLS_EXCESS, -sqrt(2) * a))
_define(sp.erfi, lambda y, a: 2 / sqrt(pi) * np.exp(a * a))
_define(sp.dawsn, lambda y, a: 1 - 2 * a * y)
_define(sp.erfinv, lambda y, a: sqrt(pi) / 2 * np.exp(y * y))
_define(sp.erfcinv, lambda y, a: -sqrt(pi) / 2 * np.exp(y * y))
_define(sp.ndtr, lambda y, a: np.exp(-0.5 * a**2) / sqrt(2 * pi))
_define(sp.ndtri, lambda y, a: sqrt(2 * pi) * np.exp(0.5 * y**2))
_define(sp.log_ndtr, lambda y, a: _at(_MILLS, a))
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
_define(sp.pdtr, None, lambda y, k, mean: -_gamma_density(_at(_TRUNCATE, k) + 1, mean))
_define(sp.pdtrc, None, lambda y, k, mean: _gamma_density(_at(_TRUNCATE, k) + 1, mean))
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
_define(sp.ive, None, lambda y, order, a: _neighbours(sp.ive, 1, order, a) - _at(_SIGN_BIT, 1, a) * y)
_define(sp.kve, None, lambda y, order, a: y - _neighbours(sp.kve, 1, order, a))
for _kind in ("j", "y", "i", "k", "ie", "ke"):
    for _order in (0, 1):
        _general = FUNCTIONS[getattr(sp, f"{_kind[0]}v{_kind[1:]}")]
        FUNCTIONS[getattr(sp, f"{_kind[0]}{_order}{_kind[1:]}")] = _built(
            lambda a, general=_general, order=_order: _at(general, order, a)
        )

_COMPOSITES: dict[Any, Formula] = {
    np.positive: lambda a: a,
    np.deg2rad: lambda a: a * (pi / 180),
    np.radians: lambda a: a * (pi / 180),
    np.rad2deg: lambda a: a * (180 / pi),
    np.degrees: lambda a: a * (180 / pi),
    np.copysign: lambda a, b: abs(a) * _at(_SIGN_BIT, 1, b),
    np.logaddexp2: lambda a, b: np.logaddexp(log(2) * a, log(2) * b) / log(2),
    sp.log1p: np.log1p,
    sp.expm1: np.expm1,
    sp.cbrt: np.cbrt,
    sp.exp2: np.exp2,
    sp.exp10: lambda a: 10**a,
    sp.cosm1: lambda a: -2 * np.sin(a / 2) ** 2,
    sp.powm1: lambda a, b: np.expm1(sp.xlogy(b, a)),
    sp.entr: lambda a: -sp.xlogy(a, a),
    sp.rel_entr: lambda a, b: sp.xlogy(a, _at(_RATIO, a, b)),
    sp.kl_div: lambda a, b: sp.rel_entr(a, b) - a + b,
    sp.pseudo_huber: lambda delta, r: r * r / (1 + np.hypot(1, r / delta)),
    sp.boxcox: lambda a, power: np.log(a) * sp.exprel(power * np.log(a)),
    sp.boxcox1p: lambda a, power: np.log1p(a) * sp.exprel(power * np.log1p(a)),
    sp.inv_boxcox: lambda a, power: np.exp(a * _at(_LOGREL(0), power * a)),
    sp.inv_boxcox1p: lambda a, power: np.expm1(a * _at(_LOGREL(0), power * a)),
    sp.binom: lambda n, k: 1 / ((n + 1) * sp.beta(n - k + 1, k + 1)),
    sp.voigt_profile: lambda a, sigma, gamma: (
        _at(FADDEEVA[0], a / (sqrt(2) * sigma), gamma / (sqrt(2) * sigma)) / (sqrt(2 * pi) * sigma)
    ),
}
FUNCTIONS |= {fun: _built(formula) for fun, formula in _COMPOSITES.items()}
FUNCTIONS |= {sp.yn: FUNCTIONS[sp.yv], sp.kn: FUNCTIONS[sp.kv]}
