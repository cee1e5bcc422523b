"""How far a call's arguments are searched for traced values: about as far as the function itself reads them.

That keeps a recording in proportion to a plain call. `heappush` reads a few items of its heap, and takes a
traced number as it takes any object, so the heap is not searched.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import _lru_cache_wrapper, cache, partial
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np
from autograd.tracer import Box

from trustopt._tracer.instrument.user_code import OUTPUT_PACKAGES
from trustopt._tracer.values.proxies import LEAF_TYPES, NUMBERS, Proxy, map_nested, recorder_in

OUTPUT = {"_csv", "_io", "_pickle", "csv", "json", "logging", "pickle", "pprint", *OUTPUT_PACKAGES}
"""Packages that show or save what they are given."""
_READ_SEQUENCES = {"_operator", "cmath", "dataclasses", "math", "numpy", "scipy", "statistics"}
_READ_EVERYTHING = {"autograd", "pandas", "trustopt", *OUTPUT}
_SUBSCRIPTS = {operator.getitem, operator.setitem, operator.delitem, operator.contains}


class SearchDepth(Enum):
    ARGUMENTS = auto()
    """Only the arguments themselves."""
    ITEMS = auto()
    """The items of a list or tuple too, as `sum` reads them."""
    SEQUENCES = auto()
    """Nested lists and tuples too, which NumPy reads as arrays."""
    EVERYTHING = auto()
    """Dicts too."""


ARGUMENTS, ITEMS, SEQUENCES, EVERYTHING = SearchDepth


def search_depth_of(fun: Any, args: Sequence[Any]) -> SearchDepth:
    kind = type(fun)
    if kind is np.ufunc or kind is _lru_cache_wrapper:
        return SEQUENCES
    if kind is BuiltinFunctionType and args:
        if fun is sum or fun is min or fun is max:
            return ITEMS if fun is sum or len(args) == 1 else ARGUMENTS
        if fun in _SUBSCRIPTS and isinstance(args[0], (list, tuple, dict)):
            return ARGUMENTS
    if fun is copy.deepcopy:
        return EVERYTHING
    module = fun.__globals__.get("__name__") if kind is FunctionType else getattr(fun, "__module__", None)
    return _search_depth_in(module or type(getattr(fun, "__self__", fun)).__module__)


@cache
def _search_depth_in(module: str) -> SearchDepth:
    package = module.partition(".")[0]
    return (
        EVERYTHING if package in _READ_EVERYTHING else SEQUENCES if package in _READ_SEQUENCES else ARGUMENTS
    )


def recorder_within(reach: SearchDepth, values: Sequence[Any]) -> Any:
    """The recorder of a traced value that lies within reach, or None."""
    if reach is SEQUENCES:
        return recorder_in(values, in_dicts=False)
    if reach is ITEMS and _is_sequence(values[0]) and not LEAF_TYPES.issuperset(map(type, values[0])):
        values = [*values, *values[0]]
    for value in values:
        if isinstance(value, Proxy):  # That spares a search of the user's `args`, which our wrappers pass on.
            return recorder_in([value for value in values if isinstance(value, (Box, Proxy))])
    return recorder_in(values) if reach is EVERYTHING else None


def converted_within(
    reach: SearchDepth, convert: Callable[[Any], Any], args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Sequence[Any], dict[str, Any]]:
    """The arguments, with `convert` applied to all that lies within reach."""
    if reach is SEQUENCES or reach is EVERYTHING:
        convert = partial(map_nested, convert, in_dicts=reach is EVERYTHING)
    elif reach is ITEMS and _is_sequence(args[0]) and not NUMBERS.issuperset(map(type, args[0])):
        args = list(map(convert, args[0])), *args[1:]
    return tuple(map(convert, args)), kwargs and {name: convert(arg) for name, arg in kwargs.items()}


def _is_sequence(value: Any) -> bool:
    return type(value) is list or isinstance(value, tuple)
