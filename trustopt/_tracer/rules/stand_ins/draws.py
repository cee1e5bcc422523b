"""Replacements for seeded random draws with traced parameters, as in `rng.normal(x[0], x[1])`.

NumPy makes each by shifting and scaling a standard draw. We do the same, so the random numbers are the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from trustopt._tracer.values.contracts import Array, Function, Keywords, Value

from .arrays import as_array
from .registry import REPLACEMENTS


class _Distribution(NamedTuple):
    standard: str
    """The generator's method for the standard draw z."""
    transform: Function
    """Makes the draw from z and the parameters."""
    defaults: dict[str, float]
    """The parameters, in the order of NumPy's signature."""


def _draw(distribution: _Distribution, rng: Value, /, *args: Array, **kwargs: Array) -> Array:
    standard, transform, defaults = distribution
    given: Keywords = {**defaults, "size": None}
    given |= dict(zip(given, args)) | kwargs
    size = given.pop("size")
    parameters = [as_array(value) for value in given.values()]
    if size is None:
        size = np.broadcast_shapes(*map(np.shape, parameters)) or None
    return transform(getattr(rng, standard)(size), *parameters)


_DISTRIBUTIONS = {
    "normal": _Distribution("standard_normal", lambda z, m, s: m + s * z, {"loc": 0.0, "scale": 1.0}),
    "lognormal": _Distribution(
        "standard_normal", lambda z, m, s: np.exp(m + s * z), {"mean": 0.0, "sigma": 1.0}
    ),
    "exponential": _Distribution("standard_exponential", lambda z, scale: scale * z, {"scale": 1.0}),
    "uniform": _Distribution("random", lambda z, a, b: a + (b - a) * z, {"low": 0.0, "high": 1.0}),
}
for _name, _distribution in _DISTRIBUTIONS.items():
    for _kind in ("Generator", "RandomState"):
        REPLACEMENTS[f"numpy.{_kind}.{_name}"] = partial(_draw, _distribution)
