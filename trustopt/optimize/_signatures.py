"""Gives a function of ours the signature of SciPy's, whichever release is installed."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.optimize

T = TypeVar("T")


def with_scipys_signature(ours: Callable[..., T]) -> Callable[..., T]:
    """Decorate `ours`, so that it is called by name with only those arguments that the caller wrote.

    That tells a method or a tolerance that the user chose from one that is merely SciPy's default.
    """
    signature = inspect.signature(getattr(scipy.optimize, ours.__name__))
    known = signature.parameters.keys()
    in_order = [name for name, p in signature.parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    required = {name for name, p in signature.parameters.items() if p.default is p.empty}

    @functools.wraps(ours)
    @np.errstate()  # Restores the caller's state even if an interrupt cuts an inner `errstate` short.
    def call(*args: object, **kwargs: object) -> T:
        written = dict(zip(in_order, args), **kwargs)
        has_surplus = len(written) < len(args) + len(kwargs)
        if has_surplus or not required <= written.keys() <= known:
            try:  # `bind` is ten times slower, so it serves only to word the error as Python does.
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{ours.__name__}() {error}") from None
        return ours(**written)

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call
