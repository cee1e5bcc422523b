"""Complex arithmetic as real arithmetic on the two parts, so that it has our own rules and their speed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from trustopt._tracer.graph.elementwise import operand
from trustopt._tracer.graph.functions import FADDEEVA
from trustopt._tracer.graph.number_types import from_floats, joined, to_floats
from trustopt._tracer.rules.lowering import concatenated, elementwise, sparse_dot, stacked, take_at
from trustopt._tracer.values.proxies import NUMBERS, dispatch, plain, recorder_in
from trustopt._tracer.values.traced import Traced

from .registry import StandIn, available, replaces

COMPLEX: dict[Any, StandIn] = {}
"""Stand-ins that apply where an argument or the result is complex."""


def _parts(z: Any) -> tuple[Any, Any]:
    """The second is None for real numbers."""
    if not np.iscomplexobj(value := plain(z)):
        return z, None
    values = [np.array(part, float)[()] for part in (np.real(value), np.imag(value))]
    if isinstance(z, Traced):
        values = list(map(z.recorder.wrap, values, to_floats(z.recorder.graph, z.node, z.dtype)))
    return values[0], values[1]


def _both(z: Any) -> tuple[Any, Any]:
    x, y = _parts(z)
    return x, np.zeros(np.shape(x))[()] if y is None else y


def join(x: Any, y: Any) -> Any:
    """x + iy."""
    recorder, value = recorder_in((x, y)), joined.fun(plain(x), plain(y))
    if recorder is None:
        return value
    g = recorder.graph
    nodes = [to_floats(g, p.node, p.dtype)[0] if isinstance(p, Traced) else operand(g, p) for p in (x, y)]
    return recorder.wrap(value, from_floats(g, tuple(nodes), value.dtype))


def _linear(fun: Any, first: int, last: int | None, /, *args: Any, **kwargs: Any) -> Any:
    """For a function that is linear in its arguments from `first` up to `last`, taken together."""
    kwargs.pop("dtype", None)
    before, after = args[:first], () if last is None else args[last:]
    halves = zip(*map(_both, args[first:last]))
    return join(*[dispatch(fun, *before, *half, *after, **kwargs) for half in halves])


def _bilinear(fun: Callable[..., Any], a: Any, b: Any, *args: Any, **kwargs: Any) -> Any:
    (p, q), (x, y) = _parts(a), _parts(b)

    def times(u: Any, v: Any) -> Any:
        return dispatch(fun, u, v, *args, **kwargs)

    if q is None or y is None:
        return join(times(p, x), times(p, y) if q is None else times(q, x))
    return join(times(p, x) - times(q, y), times(p, y) + times(q, x))


_IN_THE_FIRST = (
    "negative positive sum mean cumsum diff reshape ravel transpose swapaxes moveaxis squeeze expand_dims "
    "atleast_1d atleast_2d broadcast_to roll tile repeat diag diagonal triu tril flipud fliplr"
)
COMPLEX |= {fun: partial(_linear, fun, 0, 1) for fun in (*available(np, _IN_THE_FIRST), take_at)}
COMPLEX |= {fun: partial(_linear, fun, 0, None) for fun in (np.add, np.subtract, stacked)}
COMPLEX |= {fun: partial(_linear, fun, 1, None) for fun in (np.where, concatenated)}
COMPLEX |= {
    fun: partial(_bilinear, fun)
    for fun in (*available(np, "multiply dot matmul outer inner tensordot"), sparse_dot)
}


def _of_parts(*functions: Any) -> Callable[[StandIn], None]:
    """Registers a function of x and y for f(x + iy). It returns a real result, or the pair of parts."""

    def register(formula: StandIn) -> None:
        def stand_in(z: Any) -> Any:
            result = formula(*_both(z))
            return join(*result) if type(result) is tuple else result

        COMPLEX.update(dict.fromkeys(functions, stand_in))

    return register


def _polar(modulus: Any, angle: Any) -> tuple[Any, Any]:
    return modulus * np.cos(angle), modulus * np.sin(angle)


def _reciprocal(x: Any, y: Any) -> tuple[Any, Any]:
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
COMPLEX[np.angle] = lambda z, deg=False: np.arctan2(*_both(z)[::-1]) * (180 / np.pi if deg else 1.0)
COMPLEX[np.divide] = lambda a, b: a * (join(*_reciprocal(*_both(b))) if np.iscomplexobj(b) else 1 / b)


@replaces(np.sign)
def _sign(z: Any) -> Any:
    """z/|z|, which is flat only for real numbers."""
    return z / np.where(z == 0, 1.0, abs(z)) if np.iscomplexobj(plain(z)) else NotImplemented


def _power(a: Any, b: Any) -> Any:
    if type(b) in NUMBERS and b % 1 == 0 and 0 < abs(b) <= 16:
        result = a
        for bit in bin(int(abs(b)))[3:]:
            result = result * result * a if bit == "1" else result * result
        return result if b > 0 else 1 / result
    return np.exp(b * np.log(join(*_both(a))))


def _solve(a: Any, b: Any) -> Any:
    """As a real system of twice the size."""
    if np.ndim(a) != 2 or np.ndim(b) > 2:
        return NotImplemented
    p, q = _both(a)
    both = np.linalg.solve(np.vstack([np.hstack([p, -q]), np.hstack([q, p])]), np.concatenate(_both(b)))
    return join(both[: len(p)], both[len(p) :])


COMPLEX |= {np.power: _power, np.linalg.solve: _solve, np.linalg.inv: lambda a: _solve(a, np.eye(len(a)))}
