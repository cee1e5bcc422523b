"""The parameters of a model: their names, their start and their bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from inspect import CO_VARARGS
from types import FunctionType
from typing import Any, Self

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Box, Mask
from trustopt._core.names import signature_of, unknown_name
from trustopt._objectives.foreign import as_floats
from trustopt._objectives.layout import Layout
from trustopt._objectives.libraries import to_numpy
from trustopt._solve.arguments import BoundsLike, UserCallable
from trustopt._solve.bounds import read_bounds, require_inside

MOST_SHOWN = 12
"""An error message shows at most this many parameters."""


@dataclass(frozen=True)
class Parameters:
    names: list[str]
    """The names in the model's signature. Those that it takes as `*p` are p[0], p[1] and so on."""
    start: Vector
    unknown: Mask
    """The parameters for which the user gave no start."""
    box: Box

    @classmethod
    def read(cls, model: UserCallable, p0: object, bounds: BoundsLike) -> Self:
        names, given = read_start(model, p0)
        box = read_bounds(bounds, bounds_layout(bounds, names), len(names), sides_first=True)
        unknown = np.isnan(given)
        start = np.where(unknown, default_start(box.lower, box.upper), given) if unknown.any() else given
        if not box.contains(start):
            try:
                require_inside(start, box)
            except ValueError as error:
                name = names[int((box.project(start) != start).argmax())]
                raise ValueError(f"{error} That is the parameter {name}.") from None
        return cls(names, start, unknown, box)

    def describe(self, p: Vector) -> str:
        """The first few of these values, by name."""
        shown = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names[:MOST_SHOWN], p))
        return shown + (", ..." if p.size > MOST_SHOWN else "")


def read_start(model: UserCallable, p0: Any) -> tuple[list[str], Vector]:
    """The names of the parameters, and their start. It is NaN where the user gave none."""
    names, rest = _parameter_names(model)
    if hasattr(type(p0), "iloc") and np.ndim(p0) == 1 and set(p0.index) == set(names):
        p0 = dict(p0.items())  # A series whose labels are the names, perhaps in another order.
    if p0 is None or isinstance(p0, Mapping):
        if not names:
            cure = "Give p0." if p0 is None else "The model does not name them, so give p0 as a list."
            raise ValueError(f"Unable to determine number of fit parameters. {cure}")
        given = _start_by_name(p0 or {}, names)
    else:
        given = _start(p0)
        names = [*names, *(f"{rest}[{k}]" for k in range(given.size - len(names)))][: given.size]
    return names, given


def _parameter_names(model: UserCallable) -> tuple[list[str], str]:
    """The names of the positional parameters that follow x, and the name of any `*rest`."""
    if type(model) is FunctionType and not vars(model):  # It wraps no other, and `inspect` is slow.
        code = model.__code__
        after = code.co_argcount + code.co_kwonlyargcount
        rest = code.co_varnames[after] if code.co_flags & CO_VARARGS else "p"
        return list(code.co_varnames[1 : code.co_argcount]), rest
    try:
        parameters = signature_of(model).parameters.values()
    except ValueError:  # A builtin, or a ufunc.
        return [], "p"
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[1:], next((p.name for p in parameters if p.kind is p.VAR_POSITIONAL), "p")


def _start(p0: object) -> Vector:
    try:
        start = np.array(as_floats(to_numpy(p0))).ravel()
    except (TypeError, ValueError) as error:
        raise type(error)(f"p0 must be plain real numbers, one for each parameter, but: {error}") from None
    if not start.size:
        raise ValueError("p0 is empty: there must be at least one parameter.")
    if not np.isfinite(start).all():
        raise ValueError(f"p0 must be finite, with no masked or missing entry, but is {start}.")
    return start


def _start_by_name(p0: Mapping[str, object], names: list[str]) -> Vector:
    """Read a start that is a dict. It is NaN for a parameter that is not named."""
    start = np.full(len(names), np.nan)
    for name, value in p0.items():
        if name not in names:
            raise unknown_name("parameter in p0:", name, names)
        if (number := _start(value)).size != 1:
            raise ValueError(f"p0[{name!r}] must be one number, but has {number.size}.")
        start[names.index(name)] = number[0]
    return start


def bounds_layout(bounds: BoundsLike, names: list[str]) -> Layout:
    """The layout by which to read the bounds. It is that of a dict if they, or one of their sides, are."""
    sides = bounds if isinstance(bounds, tuple | list) else [bounds]
    if not any(isinstance(side, Mapping) for side in sides):
        return Layout(names=names)
    return Layout(Layout.of(dict.fromkeys(names, 0.0))[0].template, names=names)


def default_start(lower: Vector, upper: Vector) -> Vector:
    """SciPy's default start: 1, or the middle of two bounds, or 1 inside a single one."""
    low, high = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select([low & high, low, high], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)
