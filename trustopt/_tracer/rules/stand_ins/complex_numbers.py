"""Records complex arithmetic as real arithmetic on the two parts, for which we have our own fast rules."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
from scipy import special

from trustopt._tracer.graph.elementwise import operand
from trustopt._tracer.graph.functions import FADDEEVA
from trustopt._tracer.graph.number_types import from_floats, joined, to_floats
from trustopt._tracer.rules.lowering import concatenated, elementwise, sparse_dot, stacked, take_at
from trustopt._tracer.values.contracts import Array, Function, Value
from trustopt._tracer.values.proxies import NUMBERS, dispatch, plain, recorder_in
from trustopt._tracer.values.traced import Traced

from .registry import StandIn, available, replaces

COMPLEX: dict[Hashable, StandIn] = {}
"""Stand-ins that apply where an argument or the result is complex."""


MAX_POWER_BY_PRODUCTS = 16
"""An integer power up to this is recorded as products, which unlike exp(b log z) are smooth at z = 0."""


def _parts(z: Array) -> tuple[Array, Array]:
    """Splits z into its real and imaginary parts. The second is None if z is real."""
    if not np.iscomplexobj(value := plain(z)):
        return z, None
    values = [np.array(part, float)[()] for part in (np.real(value), np.imag(value))]
    if isinstance(z, Traced):
        values = list(map(z.recorder.wrap, values, to_floats(z.recorder.graph, z.node, z.dtype)))
    return values[0], values[1]


def _real_and_imaginary(z: Array) -> tuple[Array, Array]:
    """As `_parts`, but a real z has an imaginary part of zeros."""
    x, y = _parts(z)
    return x, np.zeros(np.shape(x))[()] if y is None else y


def join(x: Array, y: Array) -> Array:
    """Makes x + iy from two real parts, traced or plain."""
    recorder, value = recorder_in((x, y)), joined.fun(plain(x), plain(y))
    if recorder is None:
        return value
    g = recorder.graph
    nodes = [to_floats(g, p.node, p.dtype)[0] if isinstance(p, Traced) else operand(g, p) for p in (x, y)]
    return recorder.wrap(value, from_floats(g, tuple(nodes), value.dtype))


def _linear(fun: Function, first: int, last: int | None, /, *args: Value, **kwargs: Value) -> Array:
    """Applies to each part a function that is linear in the arguments `args[first:last]`, taken together."""
    kwargs.pop("dtype", None)
    before, after = args[:first], () if last is None else args[last:]
    halves = zip(*map(_real_and_imaginary, args[first:last]))
    return join(*[dispatch(fun, *before, *half, *after, **kwargs) for half in halves])


def _bilinear(fun: Function, a: Array, b: Array, *args: Value, **kwargs: Value) -> Array:
    """Multiplies out (p + iq)(x + iy), for a product such as `dot`."""
    (p, q), (x, y) = _parts(a), _parts(b)

    def times(u: Array, v: Array) -> Array:
        return dispatch(fun, u, v, *args, **kwargs)

    if q is None or y is None:
        return join(times(p, x), times(p, y) if q is None else times(q, x))
    return join(times(p, x) - times(q, y), times(p, y) + times(q, x))


_LINEAR_IN_THE_FIRST = (
    "negative positive sum mean cumsum diff reshape ravel transpose swapaxes moveaxis squeeze expand_dims "
    "atleast_1d atleast_2d broadcast_to roll tile repeat diag diagonal triu tril flipud fliplr"
)
COMPLEX |= {fun: partial(_linear, fun, 0, 1) for fun in (*available(np, _LINEAR_IN_THE_FIRST), take_at)}
COMPLEX |= {fun: partial(_linear, fun, 0, None) for fun in (np.add, np.subtract, stacked)}
COMPLEX |= {fun: partial(_linear, fun, 1, None) for fun in (np.where, concatenated)}
COMPLEX |= {
    fun: partial(_bilinear, fun)
    for fun in (*available(np, "multiply dot matmul outer inner tensordot"), sparse_dot)
}


def _of_parts(*functions: Function) -> Callable[[StandIn], None]:
    """Registers a formula in x and y for f(x + iy). The formula returns a real result, or a pair of parts."""

    def register(formula: StandIn) -> None:
        def stand_in(z: Array) -> Array:
            result = formula(*_real_and_imaginary(z))
            return join(*result) if type(result) is tuple else result

        COMPLEX.update(dict.fromkeys(functions, stand_in))

    return register


def _polar(modulus: Array, angle: Array) -> tuple[Array, Array]:
    return modulus * np.cos(angle), modulus * np.sin(angle)


def _reciprocal(x: Array, y: Array) -> tuple[Array, Array]:
    square = x * x + y * y
    return x / square, -y / square


_of_parts(np.real)(lambda x, y: x)
_of_parts(np.imag)(lambda x, y: y)
_of_parts(np.conj)(lambda x, y: (x, -y))
_of_parts(np.abs)(np.hypot)
_of_parts(np.reciprocal)(_reciprocal)
_of_parts(np.exp)(lambda x, y: _polar(np.exp(x), y))
_of_parts(np.log)(lambda x, y: (np.log(np.hypot(x, y)), np.arctan2(y, x)))
_of_parts(np.sqrt)(lambda x, y: _polar(np.sqrt(np.hypot(x, y)), np.arctan2(y, x) / 2))
_of_parts(np.sin)(lambda x, y: (np.sin(x) * np.cosh(y), np.cos(x) * np.sinh(y)))
_of_parts(np.cos)(lambda x, y: (np.cos(x) * np.cosh(y), -np.sin(x) * np.sinh(y)))
_of_parts(np.sinh)(lambda x, y: (np.sinh(x) * np.cos(y), np.cosh(x) * np.sin(y)))
_of_parts(np.cosh)(lambda x, y: (np.cosh(x) * np.cos(y), np.sinh(x) * np.sin(y)))
_of_parts(np.tanh)(lambda x, y: join(np.tanh(x), np.tan(y)) / join(1.0, np.tanh(x) * np.tan(y)))
_of_parts(special.wofz)(lambda x, y: tuple([dispatch(elementwise, op, x, y) for op in FADDEEVA]))
COMPLEX[np.tan] = lambda z: -1j * np.tanh(1j * z)
COMPLEX[np.log10] = lambda z: np.log(z) / np.log(10)
COMPLEX[np.square] = lambda z: z * z
COMPLEX[np.angle] = lambda z, deg=False: (
    np.arctan2(*_real_and_imaginary(z)[::-1]) * (180 / np.pi if deg else 1.0)
)
COMPLEX[np.divide] = lambda a, b: (
    a * (join(*_reciprocal(*_real_and_imaginary(b))) if np.iscomplexobj(b) else 1 / b)
)


@replaces(np.sign)
def _sign(z: Array) -> Array:
    """Records the sign of a complex number as z/|z|. Only that of a real number has the derivative 0."""
    return z / np.where(z == 0, 1.0, abs(z)) if np.iscomplexobj(plain(z)) else NotImplemented


@replaces(np.real_if_close)
def _real_if_close(a: Array, tol: float = 100) -> Array:
    """Records the choice as a branch, since an imaginary part of 0 may still have a slope."""
    if not (isinstance(a, Traced) and np.iscomplexobj(plain(a))):
        return NotImplemented
    limit = tol * np.finfo(a.dtype).eps if tol > 1 else tol
    return np.real(a) if np.all(np.abs(np.imag(a)) < limit) else a


def _power(a: Array, b: Array) -> Array:
    if type(b) in NUMBERS and b % 1 == 0 and 0 < abs(b) <= MAX_POWER_BY_PRODUCTS:
        result = a
        for bit in f"{int(abs(b)):b}"[1:]:  # by repeated squaring
            result = result * result * a if bit == "1" else result * result
        return result if b > 0 else 1 / result
    return np.exp(b * np.log(join(*_real_and_imaginary(a))))


def _solve(a: Array, b: Array) -> Array:
    """Solves a complex system as a real one of twice the size."""
    if np.ndim(a) != 2 or np.ndim(b) > 2:
        return NotImplemented
    p, q = _real_and_imaginary(a)
    both = np.linalg.solve(
        np.vstack([np.hstack([p, -q]), np.hstack([q, p])]), np.concatenate(_real_and_imaginary(b))
    )
    return join(both[: len(p)], both[len(p) :])


COMPLEX |= {np.power: _power, np.linalg.solve: _solve, np.linalg.inv: lambda a: _solve(a, np.eye(len(a)))}
