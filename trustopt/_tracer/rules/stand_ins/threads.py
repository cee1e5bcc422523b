"""Has a thread run the instrumented copy of its function, so that its work is recorded too."""

from __future__ import annotations

from trustopt._tracer.instrument.calls import TAKES_CALLBACK, traceable
from trustopt._tracer.instrument.user_code import name_of
from trustopt._tracer.values.contracts import Array, Function, Value


def _new_thread(kind: type, /, *args: Value, **kwargs: Value) -> object:
    if "target" in kwargs:
        kwargs["target"] = traceable(kwargs["target"])
    return kind(*args, **kwargs)


def _in_a_pool(method: Value, /, *args: Value, **kwargs: Value) -> Array:
    """A pool of processes must get the original, since an instrumented copy cannot be pickled."""
    if args and type(method.__self__).__name__ == "ThreadPool":
        args = (traceable(args[0]), *args[1:])
    return method(*args, **kwargs)


def _in_an_executor(method: Value, fun: Function, /, *args: Value, **kwargs: Value) -> Value:
    is_threaded = name_of(type(method.__self__)) == "concurrent.ThreadPoolExecutor"
    return method(traceable(fun) if is_threaded else fun, *args, **kwargs)


_POOL_METHODS = (
    "apply",
    "apply_async",
    "imap",
    "imap_unordered",
    "map",
    "map_async",
    "starmap",
    "starmap_async",
)
TAKES_CALLBACK["threading.Thread"] = _new_thread
TAKES_CALLBACK["concurrent.Executor.map"] = _in_an_executor
TAKES_CALLBACK["concurrent.ThreadPoolExecutor.submit"] = _in_an_executor
TAKES_CALLBACK |= {f"multiprocessing.Pool.{name}": _in_a_pool for name in _POOL_METHODS}
