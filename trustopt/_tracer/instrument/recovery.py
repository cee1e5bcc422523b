"""Keeps the failures of a recording away from the user's function, which runs to its end on plain values.

An operation that fails on traced values is made again on plain ones. If it fails there too, the error is the
function's own, and the recording goes on. If not, the recording stops and the plain result is returned.
"""

from __future__ import annotations

import operator
import traceback

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.instrument.code_cache import is_instrumented
from trustopt._tracer.instrument.search_depth import EVERYTHING, SearchDepth, converted_within
from trustopt._tracer.instrument.user_code import is_users_frame, numpy_implementation
from trustopt._tracer.values.contracts import Arguments, Function, Keywords, Recorder, Value
from trustopt._tracer.values.proxies import plain_if_stopped, unwrapped


class Refused(BaseException):
    """Leaves a stand-in once the recording has stopped. It is caught before it reaches the user's code."""


FAILURES = (Exception, Refused, Unrecordable)
"""All that an operation on traced values may raise, apart from an interrupt."""


def retry_on_plain_values(
    recorder: Recorder | None,
    error: BaseException,
    fun: Value,
    args: Arguments,
    kwargs: Keywords | None = None,
) -> Value:
    """Repeats on plain values a call that has raised `error`, and returns its result.

    If no traced value took part, `recorder` is None, and the error is just raised again.
    """
    if recorder is None or comes_from_a_callback(error):
        try:
            raise error
        finally:
            del error  # Else a cycle through its traceback would keep the traced values alive.
    if not isinstance(error, Exception):
        recorder.stop_for(error)
    try:
        result = _call_with(EVERYTHING, unwrapped, fun, args, kwargs or {})
    except Exception as plain_error:
        raise plain_error from None
    recorder.stop_for(error)
    return result


def comes_from_a_callback(error: BaseException) -> bool:
    """Whether a callback of the user's raised the error.

    A callback is instrumented, so it has had its own retry, and must not run twice.
    """
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__) if is_users_frame(frame)]
    return isinstance(error, Exception) and bool(frames) and is_instrumented(frames[-1].f_code)


def call_after_stop(depth: SearchDepth, fun: Value, args: Arguments, kwargs: Keywords) -> Value:
    """Calls fun, with plain values in the place of those whose recording has stopped."""
    return _call_with(depth, plain_if_stopped, fun, args, kwargs)


def _call_with(depth: SearchDepth, convert: Function, fun: Value, args: Arguments, kwargs: Keywords) -> Value:
    new_args, new_kwargs = converted_within(depth, convert, args, kwargs)
    if all(map(operator.is_, (*new_args, *new_kwargs.values()), (*args, *kwargs.values()))):
        # The search missed the traced value, as in a deque. NumPy would hand the call back to us for ever.
        fun = numpy_implementation(fun) or fun
    return fun(*new_args, **new_kwargs)
