"""Stand-ins for Python's operators and builtins, and for `math`, `cmath` and `statistics`."""

from __future__ import annotations

import cmath
import math
import operator
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from scipy import special

from trustopt._tracer.instrument.calls import TAKES_CALLBACK, instrumented, traceable
from trustopt._tracer.instrument.user_code import numpy_implementation
from trustopt._tracer.values.contracts import Array, Function, Value
from trustopt._tracer.values.proxies import Proxy, dispatch, plain, recorder_in, unwrapped
from trustopt._tracer.values.traced import TracedArray

from .arrays import REAL_SCALARS, as_array
from .complex_numbers import join
from .registry import NUMPY_EQUIVALENTS, REPLACEMENTS, STAND_INS, ZERO_DERIVATIVE, available, replaces

MIN_TERMS_AS_ARRAY = 5
"""From this many terms on, stacking a list and summing it takes fewer operations than adding one by one."""
MAX_PAIRWISE_CHOICES = 8
"""`max` and `min` of up to this many numbers compare them in turn, and of more are one array operation."""

_OPERATORS = (
    "add:add sub:subtract mul:multiply truediv:divide floordiv:floor_divide mod:remainder pow:power "
    "matmul:matmul and:bitwise_and or:bitwise_or xor:bitwise_xor neg:negative pos:positive abs:abs "
    "invert:invert lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal"
)
"""Each operator's name in Python and in NumPy."""
for _pair in _OPERATORS.split():
    _in_python, _in_numpy = _pair.split(":")
    NUMPY_EQUIVALENTS[getattr(operator, f"__{_in_python}__")] = getattr(np, _in_numpy)

_AS_IN_NUMPY = (
    "exp exp2 expm1 log log1p log2 log10 sqrt cbrt pow sin cos tan asin acos atan atan2 sinh cosh tanh asinh "
    "acosh atanh fabs fmod copysign degrees radians"
)
for _module in (math, cmath):
    NUMPY_EQUIVALENTS |= {fun: getattr(np, fun.__name__) for fun in available(_module, _AS_IN_NUMPY)}
NUMPY_EQUIVALENTS |= {abs: np.abs, cmath.phase: np.angle, math.lgamma: special.gammaln}
NUMPY_EQUIVALENTS |= {fun: getattr(special, fun.__name__) for fun in (math.erf, math.erfc, math.gamma)}
ZERO_DERIVATIVE.update(available(math, "floor ceil trunc isnan isinf isfinite isclose"), (int, round))

STAND_INS[np.log] = lambda a, base: np.log(a) / np.log(base)  # `math.log` takes a base
STAND_INS[math.hypot] = lambda *sides: (
    reduce(np.hypot, sides, 0.0) if len(sides) < 2 else reduce(np.hypot, sides)
)
STAND_INS[math.dist] = lambda p, q: np.linalg.norm(as_array(p) - as_array(q))
STAND_INS[math.fsum] = lambda terms: np.sum(terms)
STAND_INS[math.prod] = lambda factors, start=1: start * np.prod(factors)
STAND_INS[complex] = lambda real, imag=0.0: real + 1j * imag if np.iscomplexobj(real) else join(real, imag)
STAND_INS[cmath.rect] = lambda r, phi: join(r * np.cos(phi), r * np.sin(phi))
STAND_INS[cmath.polar] = lambda z: (abs(z), np.angle(z))
STAND_INS |= dict.fromkeys(available(math, "sumprod"), np.dot)
STAND_INS |= dict.fromkeys(available(math, "fma"), lambda x, y, z: x * y + z)
STAND_INS |= {fun: getattr(np, fun.__name__) for fun in available(math, "fmax fmin")}
STAND_INS |= {
    "statistics.mean": np.mean,
    "statistics.fmean": np.mean,
    "statistics.median": np.median,
    "statistics.pstdev": lambda data: np.std(data),
    "statistics.pvariance": lambda data: np.var(data),
    "statistics.stdev": lambda data: np.std(data, ddof=1),
    "statistics.variance": lambda data: np.var(data, ddof=1),
}


# Questions about types get the plain value's answer, so that the function takes its usual branches.
REPLACEMENTS[isinstance] = lambda value, kinds: (
    isinstance(unwrapped(value), kinds) or isinstance(value, kinds)
)
REPLACEMENTS[type] = lambda value: value.recorder.type_of(value) if isinstance(value, Proxy) else type(value)
REPLACEMENTS[hasattr] = lambda value, name: hasattr(unwrapped(value), name)


@replaces(sum)
def _sum(terms: Array, start: Array = 0) -> Array:
    """Records Python's `sum` as one operation, and not as one for each term."""
    is_long_list = (
        type(terms) is list and len(terms) >= MIN_TERMS_AS_ARRAY and REAL_SCALARS.issuperset(map(type, terms))
    )
    if not (is_long_list or (type(terms) is TracedArray and len(terms))):
        return NotImplemented
    total = np.sum(as_array(terms), 0)
    return total if type(start) is int and start == 0 else start + total


def _max_or_min(is_better: Function, reduction: Function, *args: Value) -> Array:
    """Records Python's `max` or `min` without a guard, so that one tape serves whichever argument wins."""
    items = args if len(args) > 1 else args[0]
    if type(items) is TracedArray and items.ndim == 1:
        return reduction(items)
    if type(items) not in (list, tuple) or not REAL_SCALARS.issuperset(map(type, items)):
        return NotImplemented
    if len(items) > MAX_PAIRWISE_CHOICES:
        return reduction(as_array(items))
    return reduce(lambda best, item: dispatch(_choice, is_better(item, best), item, best), items)


def _choice(condition: Array, a: Array, b: Array) -> Array:
    """`np.where` for single numbers. It returns the chosen object itself, as `max` does."""
    chosen = a if condition else b
    return chosen if isinstance(chosen, float) else float(chosen)


NUMPY_EQUIVALENTS[_choice] = np.where
REPLACEMENTS |= {
    max: partial(_max_or_min, operator.gt, np.max),
    min: partial(_max_or_min, operator.lt, np.min),
}


def _vectorized(call: Value, /, *args: Value, **kwargs: Value) -> Array:
    """Calls a function under `np.vectorize`, whose own loop would turn the traced results into floats."""
    fun = call.__self__
    if fun.excluded or fun.signature or any(np.ndim(plain(value)) for value in kwargs.values()):
        return call(*args, **kwargs)
    arrays, call_once = [*map(as_array, args)], traceable(fun.pyfunc)
    shape = np.broadcast_shapes(*[array.shape for array in arrays])
    # A single number stays one node for all the calls, so that what they compute from it is recorded once.
    items_of_each = [
        np.ravel(np.broadcast_to(array, shape)).tolist() if array.ndim else [array.item()] * math.prod(shape)
        for array in arrays
    ]
    results = [call_once(*items, **kwargs) for items in zip(*items_of_each)]
    if not results or not (recorder_in(results) or REAL_SCALARS.issuperset(map(type, results))):
        return call(*args, **kwargs)

    def gathered(items: Sequence[Value], dtype: Value) -> Array:
        dtype = dtype or np.asarray(plain(items[0])).dtype  # NumPy too goes by the first result.
        return np.reshape(as_array(list(items)), shape).astype(dtype)

    columns = list(zip(*results)) if type(results[0]) is tuple else [results]
    outputs = tuple(map(gathered, columns, fun.otypes or [None] * len(columns)))
    return outputs if type(results[0]) is tuple else outputs[0]


def _apply_along_axis(
    fun: Function, /, func1d: Function, axis: int, arr: Array, *args: Value, **kwargs: Value
) -> Array:
    moved, call_once = np.moveaxis(as_array(arr), axis, -1), traceable(func1d)
    results = as_array([call_once(moved[place], *args, **kwargs) for place in np.ndindex(moved.shape[:-1])])
    results, outer = np.reshape(results, moved.shape[:-1] + results.shape[1:]), moved.ndim - 1
    # The axes of each call's result take the place of `axis`.
    destinations = np.arange(results.ndim - outer) + axis % moved.ndim
    return np.moveaxis(results, range(outer, results.ndim), destinations)


TAKES_CALLBACK["numpy.vectorize.__call__"] = _vectorized
TAKES_CALLBACK["numpy.apply_along_axis"] = _apply_along_axis
TAKES_CALLBACK["numpy.piecewise"] = lambda fun, /, *args, **kwargs: instrumented(
    numpy_implementation(fun) or fun
)(*args, **kwargs)
