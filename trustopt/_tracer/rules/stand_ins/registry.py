"""The tables of stand-ins. A key is a function, or its `name_of` if its module is slow to import.

A stand-in declines a call by a signature that does not fit, or by returning NotImplemented.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from trustopt._tracer.instrument.calls import instrumented
from trustopt._tracer.values.codebook import Codebook
from trustopt._tracer.values.proxies import Proxy, map_nested, plain, traced_form

StandIn = Callable[..., Any]

STAND_INS: dict[Any, StandIn] = {}
"""They give the derivative. The value comes from the real function, and lists arrive as arrays."""
KEEP_SEQUENCES: set[Any] = set()
"""Those whose lists and tuples must stay as they are."""
REPLACEMENTS: dict[Any, StandIn] = {}
"""They run in the place of the real function, which has effects or does not return numbers."""
NUMPY_EQUIVALENTS: dict[Any, Any] = {}
"""For an operator or a function of `math`, the function of NumPy that does the same."""
ZERO_DERIVATIVE: set[Any] = set()
"""Functions whose derivative is 0 wherever they have one."""


def available(module: Any, names: str) -> list[Any]:
    """Those of the functions that this version of the module has."""
    return [getattr(module, name) for name in names.split() if hasattr(module, name)]


def stands_for(*functions: Any, sequences: bool = False) -> Callable[[StandIn], StandIn]:
    def register(stand_in: StandIn) -> StandIn:
        STAND_INS.update(dict.fromkeys(functions, stand_in))
        KEEP_SEQUENCES.update(functions if sequences else ())
        return stand_in

    return register


def replaces(*functions: Any) -> Callable[[StandIn], StandIn]:
    def register(stand_in: StandIn) -> StandIn:
        REPLACEMENTS.update(dict.fromkeys(functions, stand_in))
        return stand_in

    return register


def only_rearranges(*functions: Any) -> None:
    for fun in functions:
        REPLACEMENTS[fun] = partial(
            lambda fun, /, *args, **kwargs: Codebook().rearranged(fun, *args, **kwargs), fun
        )


def call_or_decline(stand_in: StandIn, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """The stand-in's result, or NotImplemented if it does not take these arguments."""
    try:
        return stand_in(*args, **kwargs)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:
            raise
        return NotImplemented


def stepping_into(fun: Any) -> Any:
    """A library's function as its twin. If it returns an array that it filled, that comes in traced form."""
    return lambda *args, **kwargs: map_nested(traced_form, instrumented(fun)(*args, **kwargs))


def by_autograd(fun: Any, *args: Any) -> Any:
    """Dispatch this to ask for autograd's rule for fun, and not for its stand-in."""
    return fun(*args)


class DeferredObject(Proxy):
    """Stands for an object of SciPy's that was made from traced values. The real one is made only if kept."""

    def __init__(self, recorder: Any, make: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        self.recorder, self._make, self._args, self._kwargs = recorder, make, args, kwargs

    @property
    def value(self) -> Any:
        return self._make(*plain(self._args), **plain(self._kwargs))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not self.recorder.is_running:
            return getattr(self.value, name)
        self.recorder.refuse(f"there is no derivative rule for {type(self.value).__name__}.{name}")
