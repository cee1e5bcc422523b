"""Stand-ins for the functions of scipy.special that are no plain ufuncs, and for helpers inside SciPy."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from trustopt._tracer.graph.functions import LAMBERT_W, POLYGAMMA
from trustopt._tracer.rules.lowering import elementwise
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain

from .arrays import as_array
from .registry import STAND_INS, ZERO_DERIVATIVE, replaces, stands_for, stepping_into

ZERO_DERIVATIVE.add(special.gammasgn)
STAND_INS[special.polygamma] = lambda n, x: (
    NotImplemented if np.ndim(n) else dispatch(elementwise, POLYGAMMA(int(n)), x)
)
STAND_INS[special.factorial] = lambda n: special.gamma(n + 1.0)
STAND_INS[special.comb] = lambda N, k: special.binom(N, k)
STAND_INS[special.huber] = lambda delta, r: np.where(abs(r) <= delta, r**2 / 2, delta * (abs(r) - delta / 2))
STAND_INS[special.multigammaln] = lambda a, d: (
    d * (d - 1) / 4 * np.log(np.pi) + sum(special.gammaln(a - k / 2) for k in range(d))
)
if hasattr(special, "softplus"):
    STAND_INS[special.softplus] = lambda x: np.logaddexp(0.0, x)


STAND_INS[special.lambertw] = lambda z: (
    dispatch(elementwise, LAMBERT_W, z)
    if z.dtype == float and np.all(z.value > -np.exp(-1))
    else NotImplemented
)
STAND_INS[special.spherical_jn] = lambda n, z: np.sqrt(np.pi / (2 * z)) * special.jv(n + 0.5, z)
STAND_INS[special.eval_legendre] = lambda n, x: (
    NotImplemented
    if np.ndim(n) or n % 1
    else stepping_into(np.polynomial.legendre.legval)(x, np.eye(int(n) + 1)[-1])
)


@stands_for(special.log_softmax)
def _log_softmax(x: Any, axis: Any = None) -> Any:
    return x - dispatch(special.logsumexp, x, axis, keepdims=True)


STAND_INS[special.softmax] = lambda x, axis=None: np.exp(_log_softmax(x, axis))


@stands_for(special.logsumexp)
def _weighted_logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    a, b = np.broadcast_arrays(as_array(a), as_array(b))
    shift = np.floor(np.max(np.where(b == 0, -np.inf, a), axis, keepdims=True))
    return (
        np.log(
            np.sum(b * np.exp(np.where(b == 0, np.minimum(a - shift, 700.0), a - shift)), axis, keepdims=True)
        )
        + shift
    )


@replaces("scipy._lib.apply_where", "scipy._external.apply_where")
def _apply_where(
    cond: Any, args: Any, f1: Any, f2: Any = None, *, fill_value: Any = None, xp: Any = None
) -> Any:
    """SciPy's own lazy `where`. Each branch gets harmless arguments where the other one counts."""
    cond, args = as_array(cond), args if isinstance(args, tuple) else (args,)

    def branch(fun: Any, counts: Any) -> Any:
        arrays = np.broadcast_arrays(counts, *map(as_array, args))
        first = np.unravel_index(np.argmax(plain(arrays[0])), arrays[0].shape)
        return stepping_into(fun)(*[np.where(counts, array, array[first]) for array in arrays[1:]])

    if guarded_value(np.all(cond)):
        return stepping_into(f1)(*args)
    otherwise = fill_value if f2 is None else branch(f2, ~cond)
    return np.where(cond, branch(f1, cond) if guarded_value(np.any(cond)) else 0.0, otherwise)


@replaces("scipy._lib._lazywhere")
def _lazywhere(cond: Any, arrays: Any, f: Any, fillvalue: Any = None, f2: Any = None) -> Any:
    return _apply_where(cond, tuple(arrays), f, f2, fill_value=fillvalue)
