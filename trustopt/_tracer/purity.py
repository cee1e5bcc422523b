"""Tells from a function's code whether a call of it does anything but compute its value.

The test is one-sided. It passes arithmetic on numbers and arrays, and fails all that it does not know.
"""

from __future__ import annotations

import builtins
import dis
import inspect
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from trustopt._tracer.instrument.bytecode import IS_SUPPORTED
from trustopt._tracer.instrument.calls import Transparent
from trustopt._tracer.instrument.user_code import is_users_module, numpy_implementation
from trustopt._tracer.values.contracts import Value

MOST_OBJECTS = 2000
"""A function that reaches more objects than this is not examined to the end, and so fails."""


def _words(*lines: str) -> frozenset[str]:
    return frozenset(" ".join(lines).split())


_NUMERICAL_PACKAGES = _words("autograd math numpy scipy")
_CHANGES_OF_ARRAYS = _words(
    "at out output inplace copyto fill fill_diagonal place put put_along_axis putmask byteswap partition",
    "resize setdiag setfield setflags shuffle sort",
)
_EFFECTS = _CHANGES_OF_ARRAYS | _words(
    "random rvs io dump tofile fromfile memmap load loadtxt genfromtxt save savetxt savez savez_compressed",
    "save_npz load_npz info seterr seterrcall set_printoptions",
)
"""The names in those packages of what draws a number, uses a file, or changes a setting or an array."""
_CHANGES_OF_CONTAINERS = _words("append clear extend insert pop popitem remove reverse setdefault update")
_CHANGES_OF_OTHER_OBJECTS = _words("acquire load_state_dict pop setattr vector_to_parameters")
_VIEWS = _words(
    "asarray asanyarray ascontiguousarray atleast_1d atleast_2d detach from_numpy get getattr numpy ravel",
    "reshape squeeze swapaxes to_numpy transpose view",
)
"""The names of functions that may return their argument, or an array that shares its memory."""
_INVERSES = {"+=": "-=", "*=": "/="}
_BUILTINS = _words(
    "abs all any bool dict divmod enumerate float int isinstance len list map max min pow range reversed",
    "round slice sorted sum tuple zip",
)
_PLAIN_TYPES = {type(None), type(...), bool, int, float, complex, str, slice, range}
_ASSIGNMENTS = _words(
    "STORE_ATTR STORE_GLOBAL STORE_NAME STORE_SLICE STORE_SUBSCR DELETE_ATTR DELETE_DEREF DELETE_GLOBAL",
    "DELETE_SUBSCR",
)
_INSTRUCTIONS_WITH_EFFECTS = _ASSIGNMENTS | _words(
    "IMPORT_NAME LOAD_BUILD_CLASS",
    "PUSH_EXC_INFO",  # It begins a handler of `try` or `with`.
)
_HARMLESS_SPECIAL_METHODS = {
    f"__{name}__" for name in _words("init post_init call repr str eq hash setattr delattr replace annotate")
}
"""Python would call a class's other special methods without any mention of their names."""


class _MayHaveEffects(Exception):
    """Ends the search at the first thing that is not known to be harmless."""


def _require(condition: object) -> None:
    if not condition:
        raise _MayHaveEffects


def is_pure(fun: object) -> bool:
    """Whether all that `fun` can reach only reads data and computes."""
    try:
        _Search().examine(fun)
    except _MayHaveEffects:
        return False
    return IS_SUPPORTED


_may_write = WeakKeyDictionary[CodeType, bool]()


def may_write(code: CodeType) -> bool:
    """Whether this code, or a function that it defines, seems to change data in place.

    Unlike `is_pure`, this is a guess that trusts the libraries. It only decides what is worth copying.
    """
    if code not in _may_write:
        instructions = list(dis.get_instructions(code))
        keywords = [word for c in code.co_consts if type(c) is tuple for word in c if type(word) is str]
        _may_write[code] = (
            any(instruction.opname in _ASSIGNMENTS for instruction in instructions)
            or _updates_a_borrowed_value(code, instructions)
            or any(map(_names_a_change, [*code.co_names, *keywords]))
            or any(may_write(constant) for constant in code.co_consts if type(constant) is CodeType)
        )
    return _may_write[code]


def shifts_back(codes: Iterable[CodeType]) -> bool:
    """Whether this code has `a += b` and `a -= c` for one `a`, or the same with `*=` and `/=`."""
    updates = {update for code in codes for update in _updates_in(code)}
    return any((target, _INVERSES.get(operator)) in updates for target, operator in updates)


def _updates_in(code: CodeType) -> Iterator[tuple[Hashable, str]]:
    """The target and the operator of each statement such as `self.data[k] += 1` that may outlast a call."""
    instructions = list(dis.get_instructions(code))
    has_borrowed = _updates_a_borrowed_value(code, instructions)
    for k, update in enumerate(instructions):
        if update.opname == "BINARY_OP" and update.argrepr.endswith("="):
            store = next(later for later in instructions[k:] if later.opname.startswith("STORE"))
            if store.opname in ("STORE_SUBSCR", "STORE_SLICE"):  # The target is what its text names.
                loads = [i for i in instructions[:k] if i.opname.startswith("LOAD") and _is_within(i, store)]
                yield tuple([load.argrepr for load in loads]), update.argrepr
            elif has_borrowed or not store.opname.startswith("STORE_FAST"):
                yield store.argrepr.partition(",")[0], update.argrepr
    for constant in code.co_consts:
        if type(constant) is CodeType:
            yield from _updates_in(constant)


def _is_within(inner: dis.Instruction, outer: dis.Instruction) -> bool:
    """Whether the first instruction's text begins within that of the second, on the same line."""
    a, b = inner.positions, outer.positions
    if not (a and b and a.lineno == b.lineno):
        return False
    return (b.col_offset or 0) <= (a.col_offset or 0) <= (b.end_col_offset or 0)


def _names_a_change(name: str) -> bool:
    is_pytorchs = name.endswith("_") and not name.startswith("_")  # as in `add_`
    return is_pytorchs or name in _CHANGES_OF_ARRAYS or name in _CHANGES_OF_OTHER_OBJECTS


class _Search:
    """Examines the code and the objects that one function can reach."""

    def __init__(self) -> None:
        self._attributes: set[str] = set()
        """The names of all that the code so far reads from objects."""
        self._owners: list[object] = []
        """The user's modules and objects. Of their members, only those with such a name can be reached."""
        self._has_container = False

    def examine(self, fun: object) -> None:
        pending, seen = [fun], dict[int, object]()
        while pending := [found for found in pending if id(found) not in seen]:
            for found in pending:  # The list grows while it is walked.
                if type(found) not in _PLAIN_TYPES and id(found) not in seen:
                    seen[id(found)] = found
                    _require(len(seen) <= MOST_OBJECTS)
                    pending += self._reached_from(found)
            members = (
                inspect.getattr_static(o, name, None) for o in self._owners for name in self._attributes
            )
            pending = [member for member in members if type(member) not in _PLAIN_TYPES]
        _require(not (self._has_container and self._attributes & _CHANGES_OF_CONTAINERS))

    def _reached_from(self, found: Value) -> Iterable[object]:
        kind = type(found)
        if kind in (tuple, list, dict):
            self._has_container |= kind is not tuple
            return found.values() if kind is dict else found
        if kind is np.ndarray or issubclass(kind, np.generic) or sparse.issparse(found):
            _require(not found.dtype.hasobject)
            return ()
        if kind is FunctionType:
            return self._of_function(found)
        if kind is partial:
            _require(_EFFECTS.isdisjoint(found.keywords))
            return found.func, *found.args, *found.keywords.values()
        if kind is MethodType:
            return found.__func__, found.__self__
        if kind is property:
            return (found.fget,)
        if kind is staticmethod:
            return (found.__func__,)
        if issubclass(kind, Transparent):
            return (found.function,)
        if kind is ModuleType and is_users_module(found.__name__):
            self._owners.append(found)
            return ()
        if kind is SimpleNamespace or (is_users_module(kind.__module__) and not issubclass(kind, type)):
            return self._of_instance(found)
        _require(_is_numerical(found) or any(found is vars(builtins)[name] for name in _BUILTINS))
        return ()

    def _of_instance(self, instance: object) -> Iterable[object]:
        kind = type(instance)
        for base in () if kind is SimpleNamespace else kind.__mro__[:-1]:
            _require(is_users_module(base.__module__))
            methods = [name for name, member in vars(base).items() if type(member) is FunctionType]
            _require(all(name in _HARMLESS_SPECIAL_METHODS for name in methods if _is_special(name)))
        self._owners.append(instance)
        return (inspect.getattr_static(kind, "__call__"),) if callable(instance) else ()

    def _of_function(self, function: FunctionType) -> Iterator[object]:
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # The variable has no value, so the function does not read it.
                continue
        if _is_in_a_numerical_module(function.__globals__.get("__name__")):
            _require(function.__name__ not in _EFFECTS)
            return
        yield from function.__defaults__ or ()
        yield from (function.__kwdefaults__ or {}).values()
        yield from vars(function).values()
        for name in self._globals_of(function.__code__, set(function.__code__.co_freevars)):
            yield function.__globals__.get(name, vars(builtins).get(name))

    def _globals_of(self, code: CodeType, outer_variables: set[str]) -> Iterator[str]:
        """Examines some code, and yields the globals that it reads. `outer_variables` outlast a call."""
        instructions = list(dis.get_instructions(code))
        _require(not _updates_a_borrowed_value(code, instructions))
        for instruction in instructions:
            name, operand = instruction.opname, instruction.argval
            _require(name not in _INSTRUCTIONS_WITH_EFFECTS)
            _require(name != "STORE_DEREF" or operand not in outer_variables)
            if name == "LOAD_GLOBAL":
                yield operand
            elif instruction.opcode in dis.hasname:
                _require(operand not in _EFFECTS and not _is_special(operand))
                self._attributes.add(operand)
        for constant in code.co_consts:
            if type(constant) is CodeType:
                yield from self._globals_of(constant, outer_variables)
            elif type(constant) is tuple:  # The keywords of a call are such a constant.
                _require(_EFFECTS.isdisjoint(constant))


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _is_in_a_numerical_module(name: object) -> bool:
    parts = str(name).split(".")
    return parts[0] in _NUMERICAL_PACKAGES and _EFFECTS.isdisjoint(parts)


def _is_numerical(found: Value) -> bool:
    """Whether it is a numerical package's module, compiled function, type of numbers, or distribution."""
    kind = type(found)
    if kind is ModuleType:
        return _is_in_a_numerical_module(found.__name__)
    if kind is np.ufunc or isinstance(found, np.dtype) or kind.__module__.startswith("scipy.stats."):
        return True
    if not (isinstance(found, type | BuiltinFunctionType) or numpy_implementation(found)):
        return False
    return found.__name__ not in _EFFECTS and _is_in_a_numerical_module(found.__module__)


def _updates_a_borrowed_value(code: CodeType, instructions: list[dis.Instruction]) -> bool:
    """Whether `a += b` or the like is applied to a variable that may hold an object from outside."""
    count = code.co_argcount + code.co_kwonlyargcount
    borrowed, updated = {*code.co_varnames[:count], *code.co_freevars}, set()
    may_be_a_view = False
    for source, store in pairwise(instructions):
        may_be_a_view |= source.opcode in dis.hasname and source.argval in _VIEWS
        if store.opname.startswith(("STORE_FAST", "STORE_DEREF")):
            # Some instructions handle two variables, and so have a pair of names.
            first, *others = store.argval if type(store.argval) is tuple else (store.argval,)
            borrowed.update(others if store.opname.count("STORE") > 1 else ())
            is_arithmetic = source.opname == "BINARY_OP" and source.argrepr != "[]"
            if is_arithmetic and source.argrepr.endswith("="):
                updated.add(first)
            elif source.opname.startswith("CALL"):
                borrowed.update([first] if may_be_a_view else ())
            elif not (is_arithmetic or source.opname.startswith(("UNARY", "LOAD_CONST", "LOAD_SMALL"))):
                borrowed.add(first)
            may_be_a_view = False
    return not borrowed.isdisjoint(updated)
