"""Stand-ins for the distributions of scipy.stats, and for seeded draws from NumPy's.

A distribution of one variable defines its formulas in the methods that SciPy documents for subclasses, such
as `_logpdf`. Their twins are recorded, so the user's own subclasses work too. Only the layer around them,
which shifts, scales and masks by assignment into arrays, is written again here.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, special

from trustopt._tracer.graph.elementwise import ZeroDerivative
from trustopt._tracer.rules.lowering import elementwise
from trustopt._tracer.values.proxies import dispatch, plain, recorder_in
from trustopt._tracer.values.traced import is_active

from .arrays import as_array
from .registry import REPLACEMENTS, STAND_INS, DeferredObject, stands_for, stepping_into

_BEYOND_THE_ENDS = {"pdf": (0.0, 0.0), "pmf": (0.0, 0.0), "cdf": (0.0, 1.0), "sf": (1.0, 0.0)}
_WITHOUT_SLOPE = ZeroDerivative(lambda a: a + 0.0)
"""For a value that is never used. The end of a support can have an infinite slope, and 0 × inf is NaN."""


def _defines(dist: Any, name: str) -> bool:
    owners = [kind.__name__ for kind in type(dist).__mro__ if name in vars(kind)]
    return bool(owners) and owners[0] not in ("rv_generic", "rv_continuous", "rv_discrete")


def _formula(dist: Any, name: str, z: Any, shapes: Any) -> Any:
    """A density comes from its logarithm where there is one, since many densities are compiled code."""
    bare = name.removeprefix("log")
    if bare in ("cdf", "sf") and type(dist).__name__ == "binom_gen":  # which SciPy has as compiled code
        (n, p), k = shapes, np.floor(z)
        value = special.betainc(n - k, k + 1, 1 - p) if bare == "cdf" else special.betainc(k + 1, n - k, p)
        return np.log(value) if name != bare else value
    if _defines(dist, f"_log{bare}") and (name != bare or bare in ("pdf", "pmf")):
        logarithm = stepping_into(getattr(dist, f"_log{bare}"))(z, *shapes)
        return logarithm if name != bare else np.exp(logarithm)
    value = stepping_into(getattr(dist, f"_{bare}"))(z, *shapes)
    return np.log(value) if name != bare else value


def _parameters(dist: Any, args: Any, kwargs: Any) -> tuple[list[Any], Any, Any]:
    shapes, loc, scale = dist._parse_args(*args, **kwargs)
    return [as_array(shape) for shape in shapes], as_array(loc), as_array(scale)


def _is_just(parameter: Any, default: float) -> bool:
    return type(parameter) is np.ndarray and not parameter.ndim and parameter == default


def _by_position(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """The arguments, led by the variable if that was given by keyword. It is taken out of `kwargs`.

    SciPy calls it k for a discrete distribution and q for a quantile. k can also be the name of a shape.
    """
    name = None if args else next((name for name in ("x", "q", "k") if name in kwargs), None)
    return args if name is None else (kwargs.pop(name),)


def _probability(name: str, dist: Any, /, *given: Any, **kwargs: Any) -> Any:
    x, *args = _by_position(given, kwargs)
    (shapes, loc, scale), bare = _parameters(dist, args, kwargs), name.removeprefix("log")
    if not np.all(dist._argcheck(*plain(shapes)) & (plain(scale) > 0)):
        return NotImplemented
    shifted = as_array(x) if _is_just(loc, 0) else as_array(x) - loc
    z = shifted if _is_just(scale, 1) else shifted / scale
    low, high = stepping_into(dist._get_support)(*shapes)
    # A scale cannot carry a number past 0 or infinity, so then the mask is a constant.
    is_fixed = (
        not any(map(is_active, (shifted, low, high)))
        and np.isin([*np.ravel(low), *np.ravel(high)], (0, np.inf)).all()
    )
    probe = shifted / plain(scale) if is_fixed else z
    if not is_active(low) and not is_active(high) and np.all(low == -np.inf) and np.all(high == np.inf):
        inside: Any = np.True_
    elif bare == "pmf":
        inside = (probe >= low) & (probe <= high) & (np.floor(probe) == probe)
    elif hasattr(dist, "pmf"):
        inside = (probe >= low) & (probe < high)
    else:
        inside = stepping_into(dist._support_mask if bare == "pdf" else dist._open_support_mask)(
            probe, *shapes
        )
    if recorder_in((inside,)) is None and np.all(inside):
        value = _formula(dist, name, z, shapes)
    else:
        ends = [
            np.log(end) if name != bare and end else -np.inf if name != bare else end
            for end in _BEYOND_THE_ENDS[bare]
        ]
        interior = dispatch(elementwise, _WITHOUT_SLOPE, _interior(dist, low, high))
        value = _formula(dist, name, np.where(inside, z, interior), shapes)
        value = np.where(inside, value, np.where(probe >= high, ends[1], ends[0]))
    if bare != "pdf" or _is_just(scale, 1):
        return value
    return value / scale if name == "pdf" else value - np.log(scale)


def _interior(dist: Any, low: Any, high: Any) -> Any:
    """A point of the support, at which the formulas and their derivatives are finite."""
    if np.all(np.isfinite(plain(low))):
        return (
            low if hasattr(dist, "pmf") else (low + high) / 2 if np.all(np.isfinite(plain(high))) else low + 1
        )
    return high - 1


def _quantile(name: str, dist: Any, q: Any, *args: Any, **kwargs: Any) -> Any:
    shapes, loc, scale = _parameters(dist, args, kwargs)
    if not np.all((plain(q := as_array(q)) > 0) & (plain(q) < 1)):
        return NotImplemented
    return stepping_into(getattr(dist, f"_{name}"))(q, *shapes) * scale + loc


def _moment(name: str, dist: Any, *args: Any, **kwargs: Any) -> Any:
    shapes, loc, scale = _parameters(dist, args, kwargs)
    if name == "median":
        return _quantile("ppf", dist, 0.5, *args, **kwargs)
    mean, variance, *_ = stepping_into(dist._stats)(*shapes)
    if mean is None or variance is None:
        return NotImplemented
    return (
        mean * scale + loc
        if name == "mean"
        else variance * scale**2
        if name == "var"
        else np.sqrt(variance) * scale
    )


for _name in ("pdf", "pmf", "cdf", "sf", "logpdf", "logpmf", "logcdf", "logsf"):
    for _kind in ("rv_continuous", "rv_discrete"):
        STAND_INS[f"scipy.stats.{_kind}.{_name}"] = partial(_probability, _name)
STAND_INS |= {f"scipy.stats.rv_continuous.{name}": partial(_quantile, name) for name in ("ppf", "isf")}
STAND_INS |= {
    f"scipy.stats.rv_generic.{name}": partial(_moment, name) for name in ("mean", "median", "std", "var")
}


class _Frozen(DeferredObject):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        options = {key: value for key, value in self._kwargs.items() if key != "seed"}

        def method(*args: Any, **kwargs: Any) -> Any:
            args = _by_position(args, kwargs)
            return dispatch(getattr(self._make, name), *args, *self._args, **options, **kwargs)

        return method


def _frozen(dist: Any, *args: Any, **kwargs: Any) -> _Frozen:
    return _Frozen(recorder_in((args, kwargs)), dist, args, kwargs)


for _kind in ("rv_generic", "multivariate_normal_gen", "dirichlet_gen", "multinomial_gen"):
    REPLACEMENTS[f"scipy.stats.{_kind}.__call__"] = REPLACEMENTS[f"scipy.stats.{_kind}.freeze"] = _frozen


def _normal_in_many(_: Any, x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
    x, cov = as_array(x), as_array(cov)
    n = np.size(mean) if mean is not None else len(cov) if cov.ndim else 1
    cov = cov if cov.ndim == 2 else cov * np.eye(n)
    if np.linalg.cond(plain(cov)) > 1e9:  # SciPy drops the smallest eigenvalues then
        return NotImplemented
    factor, centred = (
        np.linalg.cholesky(cov),
        np.reshape(x, (-1, n)) - (0.0 if mean is None else as_array(mean)),
    )
    whitened = dispatch(linalg.solve_triangular, factor, centred.T, lower=True)
    return -0.5 * np.sum(whitened**2, 0) - (np.sum(np.log(np.diag(factor))) + n / 2 * np.log(2 * np.pi))


def _dirichlet(_: Any, x: Any, alpha: Any) -> Any:
    x, alpha = as_array(x), as_array(alpha)
    if len(x) < len(alpha):
        x = np.concatenate([x, 1 - np.sum(x, 0, keepdims=True)])
    return (
        np.sum(special.xlogy(alpha - 1, x.T), -1)
        + special.gammaln(np.sum(alpha))
        - np.sum(special.gammaln(alpha))
    )


def _multinomial(_: Any, x: Any, n: Any, p: Any) -> Any:
    x, p = as_array(x), as_array(p)
    return special.gammaln(np.add(n, 1)) + np.sum(special.xlogy(x, p) - special.gammaln(x + 1), -1)


def _exponential(logarithm: Any, *args: Any, **kwargs: Any) -> Any:
    result = logarithm(*args, **kwargs)
    return result if result is NotImplemented else np.exp(result)


_LOGARITHMS: dict[str, Any] = {
    "multivariate_normal_gen.{}pdf": _normal_in_many,
    "multivariate_normal_frozen.{}pdf": lambda dist, x: _normal_in_many(None, x, dist.mean, dist.cov),
    "dirichlet_gen.{}pdf": _dirichlet,
    "multinomial_gen.{}pmf": _multinomial,
}
for _name, _logarithm in _LOGARITHMS.items():
    STAND_INS["scipy.stats." + _name.format("log")] = _logarithm
    STAND_INS["scipy.stats." + _name.format("")] = partial(_exponential, _logarithm)


@stands_for("scipy.stats.entropy")
def _entropy(pk: Any, qk: Any = None, base: Any = None, axis: int = 0) -> Any:
    p, q = (None if a is None else as_array(a) / np.sum(as_array(a), axis, keepdims=True) for a in (pk, qk))
    return np.sum(special.entr(p) if q is None else special.rel_entr(p, q), axis) / (
        np.log(base) if base else 1.0
    )


@stands_for("scipy.stats.zscore")
def _zscore(a: Any, axis: Any = 0, ddof: int = 0) -> Any:
    return (a - np.mean(a, axis, keepdims=True)) / np.std(a, axis, ddof=ddof, keepdims=True)


STAND_INS["scipy.stats.skew"] = lambda a, axis=0: np.mean(_zscore(a, axis) ** 3, axis)
STAND_INS["scipy.stats.kurtosis"] = lambda a, axis=0, fisher=True: (
    np.mean(_zscore(a, axis) ** 4, axis) - 3 * fisher
)
STAND_INS["scipy.stats.gmean"] = lambda a, axis=0: np.exp(np.mean(np.log(a), axis))
STAND_INS["scipy.stats.boxcox"] = lambda x, lmbda: special.boxcox(x, lmbda)


@stands_for("scipy.stats.boxcox_llf")
def _boxcox_llf(lmb: Any, data: Any) -> Any:
    data = as_array(data)
    if data.ndim != 1:
        return NotImplemented
    # The variance of the transform of data/centre has all its digits, whatever the units of the data.
    logarithms = np.log(data)
    centred = np.exp(logarithms - np.mean(logarithms))
    return -np.sum(logarithms) - len(data) / 2 * np.log(np.var(special.boxcox(centred, lmb)))


def _draw(
    standard: str, transform: Any, defaults: dict[str, float], rng: Any, /, *args: Any, **kwargs: Any
) -> Any:
    """A shifted and scaled standard draw, which uses the same random numbers."""
    given = {**defaults, "size": None} | dict(zip((*defaults, "size"), args)) | kwargs
    size, parameters = given.pop("size"), [as_array(value) for value in given.values()]
    shape = np.broadcast_shapes(*map(np.shape, parameters)) or None
    return transform(getattr(rng, standard)(shape if size is None else size), *parameters)


_DRAWS: dict[str, Any] = {
    "normal": ("standard_normal", lambda z, loc, scale: loc + scale * z, {"loc": 0.0, "scale": 1.0}),
    "lognormal": ("standard_normal", lambda z, m, s: np.exp(m + s * z), {"mean": 0.0, "sigma": 1.0}),
    "exponential": ("standard_exponential", lambda z, scale: scale * z, {"scale": 1.0}),
    "uniform": ("random", lambda z, low, high: low + (high - low) * z, {"low": 0.0, "high": 1.0}),
}
for _kind in ("Generator", "RandomState"):
    REPLACEMENTS |= {f"numpy.{_kind}.{name}": partial(_draw, *recipe) for name, recipe in _DRAWS.items()}
