"""Runs the twin of a function that is handed to a thread, so that its assignments are recorded too."""

from __future__ import annotations

from typing import Any

from trustopt._tracer.instrument.calls import TAKES_CALLBACK, traceable


def _new_thread(kind: Any, /, *args: Any, **kwargs: Any) -> Any:
    if "target" in kwargs:
        kwargs["target"] = traceable(kwargs["target"])
    return kind(*args, **kwargs)


def _in_a_pool(method: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A pool of processes must get the original, since a twin cannot be pickled."""
    if args and type(method.__self__).__name__ == "ThreadPool":
        args = (traceable(args[0]), *args[1:])
    return method(*args, **kwargs)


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
TAKES_CALLBACK |= {f"multiprocessing.Pool.{name}": _in_a_pool for name in _POOL_METHODS}
