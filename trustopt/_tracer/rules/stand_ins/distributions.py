"""Stand-ins for the distributions of scipy.stats, and for its summary statistics.

A distribution of one variable defines its formulas in the methods that SciPy documents for subclasses, such
as `_logpdf`. Those methods are recorded, so the user's own subclasses work too. Only the layer around them,
which shifts, scales and masks by assignment into arrays, is written again here.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg, special

from trustopt._tracer.graph.elementwise import ZeroDerivative
from trustopt._tracer.rules.lowering import elementwise
from trustopt._tracer.rules.stand_ins.registry import StandIn
from trustopt._tracer.values.contracts import Arguments, Array, Function, Keywords, Value
from trustopt._tracer.values.proxies import dispatch, plain, recorder_in
from trustopt._tracer.values.traced import is_active

from .arrays import as_array
from .registry import REPLACEMENTS, STAND_INS, DeferredObject, stands_for, stepping_into

MAX_CONDITION = 1e9
"""SciPy drops the smallest eigenvalues of a covariance matrix that has a somewhat larger condition."""
_OUTSIDE_THE_SUPPORT = {"pdf": (0.0, 0.0), "pmf": (0.0, 0.0), "cdf": (0.0, 1.0), "sf": (1.0, 0.0)}
"""The value of each function below the support, and above it."""
_WITHOUT_SLOPE = ZeroDerivative(lambda a: a + 0.0)
"""The identity with a derivative of 0.

The end of a support can have an infinite slope, and 0 × inf is NaN.
"""


def _defines(dist: Value, name: str) -> bool:
    """Whether the distribution has its own version of this method, and not SciPy's generic one."""
    owners = [kind.__name__ for kind in type(dist).__mro__ if name in vars(kind)]
    return bool(owners) and owners[0] not in ("rv_generic", "rv_continuous", "rv_discrete")


def _formula(dist: Value, name: str, z: Array, shapes: Array) -> Array:
    """Records the function `name`, such as "logpdf", of the standard distribution at a z within its support.

    A density comes from its logarithm where there is one, since many densities are compiled code.
    """
    base_name = name.removeprefix("log")
    if base_name in ("cdf", "sf") and type(dist).__name__ == "binom_gen":  # which SciPy has as compiled code
        (n, p), k = shapes, np.floor(z)
        value = (
            special.betainc(n - k, k + 1, 1 - p) if base_name == "cdf" else special.betainc(k + 1, n - k, p)
        )
        return np.log(value) if name != base_name else value
    if _defines(dist, f"_log{base_name}") and (name != base_name or base_name in ("pdf", "pmf")):
        logarithm = stepping_into(getattr(dist, f"_log{base_name}"))(z, *shapes)
        return logarithm if name != base_name else np.exp(logarithm)
    value = stepping_into(getattr(dist, f"_{base_name}"))(z, *shapes)
    return np.log(value) if name != base_name else value


def _parameters(dist: Value, args: Arguments, kwargs: Keywords) -> tuple[list[Array], Array, Array]:
    """Splits the user's arguments into the shapes, the location and the scale."""
    shapes, loc, scale = dist._parse_args(*args, **kwargs)
    return [as_array(shape) for shape in shapes], as_array(loc), as_array(scale)


def _is_default(parameter: Array, default: float) -> bool:
    return type(parameter) is np.ndarray and not parameter.ndim and parameter == default


def _by_position(args: tuple[Array, ...], kwargs: Keywords) -> tuple[Array, ...]:
    """Returns the positional arguments. A variable that was given by keyword is moved there from `kwargs`.

    SciPy calls the variable x, or k for a discrete distribution, or q for a quantile. k can also name a
    shape.
    """
    name = None if args else next((name for name in ("x", "q", "k") if name in kwargs), None)
    return args if name is None else (kwargs.pop(name),)


def _probability(name: str, dist: Value, /, *given: Value, **kwargs: Value) -> Array:
    """Records a density or a distribution function, or its logarithm, with a location and a scale."""
    x, *args = _by_position(given, kwargs)
    shapes, loc, scale = _parameters(dist, args, kwargs)
    base_name = name.removeprefix("log")
    if not np.all(dist._argcheck(*plain(shapes)) & (plain(scale) > 0)):
        return NotImplemented
    shifted = as_array(x) if _is_default(loc, 0) else as_array(x) - loc
    z = shifted if _is_default(scale, 1) else shifted / scale
    low, high = stepping_into(dist._get_support)(*shapes)

    # A scale cannot carry a number past 0 or infinity. If those are the ends, and only the scale has a
    # derivative, the same elements lie in the support at every x.
    only_scale_varies = not any(map(is_active, (shifted, low, high)))
    is_mask_constant = only_scale_varies and np.isin([*np.ravel(low), *np.ravel(high)], (0, np.inf)).all()
    z_for_mask = shifted / plain(scale) if is_mask_constant else z
    inside = _in_support(dist, base_name, z_for_mask, shapes, low, high)

    if recorder_in((inside,)) is None and np.all(inside):
        value = _formula(dist, name, z, shapes)
    else:
        below, above = _OUTSIDE_THE_SUPPORT[base_name]
        if name != base_name:
            below, above = (np.log(end) if end else -np.inf for end in (below, above))
        interior = dispatch(elementwise, _WITHOUT_SLOPE, _interior(dist, low, high))
        value = _formula(dist, name, np.where(inside, z, interior), shapes)
        value = np.where(inside, value, np.where(z_for_mask >= high, above, below))
    if base_name != "pdf" or _is_default(scale, 1):
        return value
    return value / scale if name == "pdf" else value - np.log(scale)


def _in_support(dist: Value, base_name: str, z: Array, shapes: Arguments, low: Array, high: Array) -> Array:
    """Marks the elements of z for which SciPy uses the distribution's formula."""
    if not is_active(low) and not is_active(high) and np.all(low == -np.inf) and np.all(high == np.inf):
        return np.True_
    if base_name == "pmf":
        return (z >= low) & (z <= high) & (np.floor(z) == z)
    if hasattr(dist, "pmf"):
        return (z >= low) & (z < high)
    mask = dist._support_mask if base_name == "pdf" else dist._open_support_mask
    return stepping_into(mask)(z, *shapes)


def _interior(dist: Value, low: Array, high: Array) -> Array:
    """Picks a point of the support, at which the formulas and their derivatives are finite."""
    if not np.all(np.isfinite(plain(low))):
        return high - 1
    if hasattr(dist, "pmf"):
        return low
    return (low + high) / 2 if np.all(np.isfinite(plain(high))) else low + 1


def _quantile(name: str, dist: Value, q: Array, *args: Value, **kwargs: Value) -> Array:
    shapes, loc, scale = _parameters(dist, args, kwargs)
    if not np.all((plain(q := as_array(q)) > 0) & (plain(q) < 1)):
        return NotImplemented
    return stepping_into(getattr(dist, f"_{name}"))(q, *shapes) * scale + loc


def _moment(name: str, dist: Value, *args: Value, **kwargs: Value) -> Array:
    shapes, loc, scale = _parameters(dist, args, kwargs)
    if name == "median":
        return _quantile("ppf", dist, 0.5, *args, **kwargs)
    mean, variance, *_ = stepping_into(dist._stats)(*shapes)
    if mean is None or variance is None:
        return NotImplemented
    if name == "mean":
        return mean * scale + loc
    return variance * scale**2 if name == "var" else np.sqrt(variance) * scale


for _name in ("pdf", "pmf", "cdf", "sf", "logpdf", "logpmf", "logcdf", "logsf"):
    for _kind in ("rv_continuous", "rv_discrete"):
        STAND_INS[f"scipy.stats.{_kind}.{_name}"] = partial(_probability, _name)
STAND_INS |= {f"scipy.stats.rv_continuous.{name}": partial(_quantile, name) for name in ("ppf", "isf")}
STAND_INS |= {
    f"scipy.stats.rv_generic.{name}": partial(_moment, name) for name in ("mean", "median", "std", "var")
}


class _FrozenDistribution(DeferredObject):
    """A distribution with traced parameters. Each method passes them on to the unfrozen distribution."""

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        options = {key: value for key, value in self._kwargs.items() if key != "seed"}

        def method(*args: Value, **kwargs: Value) -> Array:
            args = _by_position(args, kwargs)
            return dispatch(getattr(self._make, name), *args, *self._args, **options, **kwargs)

        return method


def _freeze(dist: Value, *args: Value, **kwargs: Value) -> _FrozenDistribution:
    return _FrozenDistribution(recorder_in((args, kwargs)), dist, args, kwargs)


for _kind in ("rv_generic", "multivariate_normal_gen", "dirichlet_gen", "multinomial_gen"):
    REPLACEMENTS[f"scipy.stats.{_kind}.__call__"] = REPLACEMENTS[f"scipy.stats.{_kind}.freeze"] = _freeze


def _multivariate_normal(
    _: object, x: Array, mean: Array = None, cov: Array = 1, allow_singular: bool = False
) -> Array:
    x, cov = as_array(x), as_array(cov)
    n = len(np.atleast_1d(plain(cov))) if mean is None else np.size(mean)
    cov = cov if cov.ndim == 2 else cov * np.eye(n)
    if np.linalg.cond(plain(cov)) > MAX_CONDITION:
        return NotImplemented
    factor = np.linalg.cholesky(cov)
    centred = np.reshape(x, (-1, n)) - (0.0 if mean is None else as_array(mean))
    whitened = dispatch(linalg.solve_triangular, factor, centred.T, lower=True)
    return -0.5 * np.sum(whitened**2, 0) - (np.sum(np.log(np.diag(factor))) + n / 2 * np.log(2 * np.pi))


def _dirichlet(_: object, x: Array, alpha: Array) -> Array:
    x, alpha = as_array(x), as_array(alpha)
    if len(x) < len(alpha):  # The last component may be left out.
        x = np.concatenate([x, 1 - np.sum(x, 0, keepdims=True)])
    return (
        np.sum(special.xlogy(alpha - 1, x.T), -1)
        + special.gammaln(np.sum(alpha))
        - np.sum(special.gammaln(alpha))
    )


def _multinomial(_: object, x: Array, n: Array, p: Array) -> Array:
    x, p = as_array(x), as_array(p)
    return special.gammaln(np.add(n, 1)) + np.sum(special.xlogy(x, p) - special.gammaln(x + 1), -1)


def _exponential(logarithm: Function, *args: Value, **kwargs: Value) -> Array:
    result = logarithm(*args, **kwargs)
    return result if result is NotImplemented else np.exp(result)


_LOGARITHMS: dict[str, StandIn] = {
    "multivariate_normal_gen.{}pdf": _multivariate_normal,
    "multivariate_normal_frozen.{}pdf": lambda dist, x: _multivariate_normal(None, x, dist.mean, dist.cov),
    "dirichlet_gen.{}pdf": _dirichlet,
    "multinomial_gen.{}pmf": _multinomial,
}
"""The log-densities of several variables. `{}` stands for "log", or for nothing in the density's name."""
for _name, _logarithm in _LOGARITHMS.items():
    STAND_INS["scipy.stats." + _name.format("log")] = _logarithm
    STAND_INS["scipy.stats." + _name.format("")] = partial(_exponential, _logarithm)


@stands_for("scipy.stats.entropy")
def _entropy(pk: Array, qk: Array = None, base: Array = None, axis: int = 0) -> Array:
    p, q = (None if a is None else as_array(a) / np.sum(as_array(a), axis, keepdims=True) for a in (pk, qk))
    terms = special.entr(p) if q is None else special.rel_entr(p, q)
    return np.sum(terms, axis) / (np.log(base) if base else 1.0)


@stands_for("scipy.stats.zscore")
def _zscore(a: Array, axis: int | None = 0, ddof: int = 0) -> Array:
    return (a - np.mean(a, axis, keepdims=True)) / np.std(a, axis, ddof=ddof, keepdims=True)


STAND_INS["scipy.stats.skew"] = lambda a, axis=0: np.mean(_zscore(a, axis) ** 3, axis)
STAND_INS["scipy.stats.kurtosis"] = lambda a, axis=0, fisher=True: (
    np.mean(_zscore(a, axis) ** 4, axis) - 3 * fisher
)
STAND_INS["scipy.stats.gmean"] = lambda a, axis=0: np.exp(np.mean(np.log(a), axis))
STAND_INS["scipy.stats.boxcox"] = lambda x, lmbda: special.boxcox(x, lmbda)


@stands_for("scipy.stats.boxcox_llf")
def _boxcox_llf(lmb: Array, data: Array) -> Array:
    data = as_array(data)
    if data.ndim != 1:
        return NotImplemented
    # The data are divided by their geometric mean, so that the variance has all its digits in any units.
    logarithms = np.log(data)
    centred = np.exp(logarithms - np.mean(logarithms))
    return -np.sum(logarithms) - len(data) / 2 * np.log(np.var(special.boxcox(centred, lmb)))
