"""The tables of stand-ins. A key is a function, or its `name_of` if its module is slow to import.

A stand-in declines a call by returning NotImplemented, or by having a signature that does not fit.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from types import ModuleType

from trustopt._tracer.instrument.calls import instrumented
from trustopt._tracer.rules.codebook import Codebook
from trustopt._tracer.values.contracts import Arguments, Array, Function, Keywords, Recorder, Value
from trustopt._tracer.values.proxies import Proxy, map_nested, plain, traced_form

StandIn = Function

STAND_INS: dict[Hashable, StandIn] = {}
"""These supply only the derivative, since the real function is called first for the value.

So a stand-in may round otherwise, or ignore `keepdims`: its result is reshaped to match. A list of traced
numbers arrives as one array.
"""
KEEP_SEQUENCES: set[Hashable] = set()
"""The functions whose stand-ins get their lists and tuples as they are, as `np.stack` must."""
REPLACEMENTS: dict[Hashable, StandIn] = {}
"""These run in the place of the real function, because that has side effects or does not return numbers."""
NUMPY_EQUIVALENTS: dict[Function, Function] = {}
"""For an operator or a function of `math`, the function of NumPy that does the same."""
ZERO_DERIVATIVE: set[Hashable] = set()
"""Functions whose derivative is 0 wherever they have one."""


def available(module: ModuleType, names: str) -> list[Function]:
    """Lists those of the named functions that this version of the module has."""
    return [getattr(module, name) for name in names.split() if hasattr(module, name)]


def stands_for(*functions: Hashable, sequences: bool = False) -> Callable[[StandIn], StandIn]:
    """Registers the decorated function in `STAND_INS`, and with `sequences` in `KEEP_SEQUENCES` too."""

    def register(stand_in: StandIn) -> StandIn:
        STAND_INS.update(dict.fromkeys(functions, stand_in))
        KEEP_SEQUENCES.update(functions if sequences else ())
        return stand_in

    return register


def replaces(*functions: Hashable) -> Callable[[StandIn], StandIn]:
    """Registers the decorated function in `REPLACEMENTS`."""

    def register(stand_in: StandIn) -> StandIn:
        REPLACEMENTS.update(dict.fromkeys(functions, stand_in))
        return stand_in

    return register


def only_rearranges(*functions: Function) -> None:
    """Registers functions that do no arithmetic, so that they are recorded by running them on codes."""
    for fun in functions:
        REPLACEMENTS[fun] = partial(_on_codes, fun)


def _on_codes(fun: Function, /, *args: Value, **kwargs: Value) -> Value:
    return Codebook().rearranged(fun, *args, **kwargs)


def call_or_decline(stand_in: StandIn, args: Arguments, kwargs: Keywords) -> Array:
    """Calls the stand-in or rule. Returns NotImplemented if its signature does not take these arguments."""
    try:
        return stand_in(*args, **kwargs)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # It came from inside the stand-in.
            raise
        return NotImplemented


def stepping_into(fun: Function) -> Function:
    """Wraps a library's Python function, so that its own steps are recorded.

    If it returns a plain array that it filled with traced numbers, the caller gets the traced form.
    """
    return lambda *args, **kwargs: map_nested(traced_form, instrumented(fun)(*args, **kwargs))


def by_autograd(fun: Function, *args: Value) -> Array:
    """Calls fun. A stand-in dispatches this to ask for autograd's rule for fun, and not for itself again."""
    return fun(*args)


class DeferredObject(Proxy):
    """Stands for an object of SciPy's, such as a spline, that the function made from traced values.

    It keeps the constructor and its arguments. The real object is made only when its plain value is needed.
    """

    def __init__(self, recorder: Recorder | None, make: Function, args: Arguments, kwargs: Keywords) -> None:
        if recorder is None:  # The arguments are boxes of an inner `grad`, or the recording has just stopped.
            raise TypeError(f"{make} was not given a traced value")
        self.recorder, self._make, self._args, self._kwargs = recorder, make, args, kwargs

    @property
    def value(self) -> Array:
        return self._make(*plain(self._args), **plain(self._kwargs))

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or not self.recorder.is_running:
            return getattr(self.value, name)
        self.recorder.refuse(f"there is no derivative rule for {type(self.value).__name__}.{name}")
