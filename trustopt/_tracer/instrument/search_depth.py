"""Decides how deep a call's arguments are searched for traced values: as deep as the function reads them.

That keeps the cost of a recording in proportion to that of a plain call. For example, `heappush` reads only a
few items of its heap, and takes a traced number as it takes any object, so the heap is not searched.
"""

from __future__ import annotations

import copy
import operator
from enum import Enum, auto
from functools import cache, partial
from types import BuiltinFunctionType, FunctionType

import numpy as np
from autograd.extend import Box

from trustopt._tracer.instrument.user_code import LRU_CACHE, OUTPUT_PACKAGES
from trustopt._tracer.values.contracts import Arguments, Function, Keywords, Recorder, Value
from trustopt._tracer.values.proxies import LEAF_TYPES, NUMBERS, Proxy, map_nested, recorder_in

OUTPUT = {"_csv", "_io", "_pickle", "csv", "json", "logging", "pickle", "pprint", *OUTPUT_PACKAGES}
"""Packages that show or save what they are given."""
_READ_SEQUENCES = {"_operator", "cmath", "dataclasses", "math", "numpy", "scipy", "statistics"}
"""Packages whose functions read nested lists as arrays."""
_READ_EVERYTHING = {"autograd", "pandas", "trustopt", *OUTPUT}
"""Packages whose functions read dicts too."""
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


def search_depth_of(fun: Value, args: Arguments) -> SearchDepth:
    """Returns how deep this function reads these arguments."""
    kind = type(fun)
    if kind is np.ufunc or kind is LRU_CACHE:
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
    if package in _READ_EVERYTHING:
        return EVERYTHING
    return SEQUENCES if package in _READ_SEQUENCES else ARGUMENTS


def recorder_within(depth: SearchDepth, values: Arguments) -> Recorder | None:
    """Finds the recorder of a traced value that lies within this depth."""
    if depth is SEQUENCES:
        return recorder_in(values, in_dicts=False)
    if depth is ITEMS and _is_sequence(values[0]) and not LEAF_TYPES.issuperset(map(type, values[0])):
        values = [*values, *values[0]]
    for value in values:
        if isinstance(value, Proxy):
            # One is enough. That spares a search of the user's `args`, which our wrappers pass on.
            return recorder_in([value for value in values if isinstance(value, (Box, Proxy))])
    return recorder_in(values) if depth is EVERYTHING else None


def converted_within(
    depth: SearchDepth, convert: Function, args: Arguments, kwargs: Keywords
) -> tuple[Arguments, Keywords]:
    """Applies `convert` to all that lies within this depth, and returns the new arguments."""
    if depth is SEQUENCES or depth is EVERYTHING:
        convert = partial(map_nested, convert, in_dicts=depth is EVERYTHING)
    elif depth is ITEMS and _is_sequence(args[0]) and not NUMBERS.issuperset(map(type, args[0])):
        args = list(map(convert, args[0])), *args[1:]
    return tuple(map(convert, args)), kwargs and {name: convert(arg) for name, arg in kwargs.items()}


def _is_sequence(value: Value) -> bool:
    return type(value) is list or isinstance(value, tuple)
