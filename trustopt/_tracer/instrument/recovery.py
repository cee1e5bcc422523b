"""Keeps the failures of a recording away from the user's function, which runs to its end on plain values.

An operation that fails on traced values is made again on plain ones. If it fails there too, the error is the
function's own, and the recording goes on. If not, the recording stops and the plain result is returned.
"""

from __future__ import annotations

import operator
import traceback
from collections.abc import Sequence
from typing import Any

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.instrument.code_cache import is_instrumented
from trustopt._tracer.instrument.search_depth import EVERYTHING, SearchDepth, converted_within
from trustopt._tracer.instrument.user_code import is_users_frame
from trustopt._tracer.values.proxies import plain_if_stopped, unwrapped


class Refused(BaseException):
    """Leaves a stand-in once the recording has stopped. It is caught before it reaches the user's code."""


FAILURES = (Exception, Refused, Unrecordable)
"""All that an operation on traced values may raise, apart from an interrupt."""


def retry_on_plain_values(
    recorder: Any, error: BaseException, fun: Any, args: Sequence[Any], kwargs: Any = None
) -> Any:
    """The plain result of a call that has raised `error`. `recorder` is None if no traced value took part."""
    if recorder is None or comes_from_a_callback(error):
        try:
            raise error
        finally:
            del error  # Or its traceback would hold it, and with it the function's traced values.
    if not isinstance(error, Exception):
        recorder.stop_for(error)
    try:
        result = _call_with(EVERYTHING, unwrapped, fun, args, kwargs or {})
    except Exception as plain_error:
        raise plain_error from None
    recorder.stop_for(error)
    return result


def comes_from_a_callback(error: BaseException) -> bool:
    """Whether a callback of the user's raised it. That has had its own recovery, and must not run twice."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__) if is_users_frame(frame)]
    return isinstance(error, Exception) and bool(frames) and is_instrumented(frames[-1].f_code)


def call_after_stop(reach: SearchDepth, fun: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """fun(*args, **kwargs), without the traced values of recordings that have stopped."""
    return _call_with(reach, plain_if_stopped, fun, args, kwargs)


def _call_with(
    reach: SearchDepth, convert: Any, fun: Any, args: Sequence[Any], kwargs: dict[str, Any]
) -> Any:
    new_args, new_kwargs = converted_within(reach, convert, args, kwargs)
    if all(map(operator.is_, (*new_args, *new_kwargs.values()), (*args, *kwargs.values()))):
        # The traced value lies out of reach, as in a deque. NumPy would hand the call back to us for ever.
        fun = getattr(fun, "_implementation", fun)
    return fun(*new_args, **new_kwargs)
