"""Stand-ins for the functions of scipy.special that are no plain ufuncs, and for helpers inside SciPy."""

from __future__ import annotations

import numpy as np
from scipy import special

from trustopt._tracer.graph.functions import LAMBERT_W, POLYGAMMA
from trustopt._tracer.rules.lowering import elementwise
from trustopt._tracer.values.contracts import Arguments, Array, Axis, Function
from trustopt._tracer.values.proxies import dispatch, guarded_value, plain

from .arrays import as_array
from .registry import STAND_INS, ZERO_DERIVATIVE, replaces, stands_for, stepping_into

MAX_EXPONENT = 700.0
"""exp of this is still finite."""

ZERO_DERIVATIVE.add(special.gammasgn)

STAND_INS[special.factorial] = lambda n: special.gamma(n + 1.0)
STAND_INS[special.comb] = lambda N, k: special.binom(N, k)
STAND_INS[special.huber] = lambda delta, r: np.where(abs(r) <= delta, r**2 / 2, delta * (abs(r) - delta / 2))
STAND_INS[special.multigammaln] = lambda a, d: (
    d * (d - 1) / 4 * np.log(np.pi) + sum(special.gammaln(a - k / 2) for k in range(d))
)
if hasattr(special, "softplus"):
    STAND_INS[special.softplus] = lambda x: np.logaddexp(0.0, x)


@stands_for(special.polygamma)
def _polygamma(n: Array, x: Array) -> Array:
    return NotImplemented if np.ndim(n) else dispatch(elementwise, POLYGAMMA(int(n)), x)


@stands_for(special.lambertw)
def _lambertw(z: Array) -> Array:
    """Only the principal branch, to the right of its branch point -1/e, where it is real and smooth."""
    if z.dtype == float and np.all(z.value > -np.exp(-1)):
        return dispatch(elementwise, LAMBERT_W, z)
    return NotImplemented


STAND_INS[special.spherical_jn] = lambda n, z: np.sqrt(np.pi / (2 * z)) * special.jv(n + 0.5, z)


@stands_for(special.eval_legendre)
def _legendre(n: Array, x: Array) -> Array:
    """As a Legendre series whose only term is that of degree n."""
    if np.ndim(n) or n % 1:
        return NotImplemented
    return stepping_into(np.polynomial.legendre.legval)(x, np.eye(int(n) + 1)[-1])


@stands_for(special.log_softmax)
def _log_softmax(x: Array, axis: Axis = None) -> Array:
    return x - dispatch(special.logsumexp, x, axis, keepdims=True)


STAND_INS[special.softmax] = lambda x, axis=None: np.exp(_log_softmax(x, axis))


@stands_for(special.logsumexp)
def _weighted_logsumexp(a: Array, axis: Axis = None, b: Array = 1.0, keepdims: bool = False) -> Array:
    a, b = np.broadcast_arrays(as_array(a), as_array(b))
    # The shift cancels, so it needs no derivative, and `floor` gives it none.
    shift = np.floor(np.max(np.where(b == 0, -np.inf, a), axis, keepdims=True))
    # A term of weight 0 may lie far above the shift, and 0 × inf is NaN.
    exponents = np.where(b == 0, np.minimum(a - shift, MAX_EXPONENT), a - shift)
    return np.log(np.sum(b * np.exp(exponents), axis, keepdims=True)) + shift


@replaces("scipy._lib.apply_where", "scipy._external.apply_where")
def _apply_where(
    cond: Array,
    args: Arguments,
    f1: Function,
    f2: Function | None = None,
    *,
    fill_value: Array = None,
    xp: object = None,
) -> Array:
    """Records SciPy's own `where`, which evaluates each branch only on the elements that take it.

    Here both branches get all elements. One that does not take a branch is replaced by the first one that
    does.
    """
    cond, args = as_array(cond), args if isinstance(args, tuple) else (args,)

    def branch(fun: Function, is_taken: Array) -> Array:
        arrays = np.broadcast_arrays(is_taken, *map(as_array, args))
        first = np.unravel_index(np.argmax(plain(arrays[0])), arrays[0].shape)
        return stepping_into(fun)(*[np.where(is_taken, array, array[first]) for array in arrays[1:]])

    if guarded_value(np.all(cond)):
        return stepping_into(f1)(*args)
    otherwise = fill_value if f2 is None else branch(f2, ~cond)
    return np.where(cond, branch(f1, cond) if guarded_value(np.any(cond)) else 0.0, otherwise)


@replaces("scipy._lib._lazywhere")
def _lazywhere(
    cond: Array, arrays: Array, f: Function, fillvalue: Array = None, f2: Function | None = None
) -> Array:
    return _apply_where(cond, tuple(arrays), f, f2, fill_value=fillvalue)
