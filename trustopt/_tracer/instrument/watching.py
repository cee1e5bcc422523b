"""Lets a watcher take over some of the library calls that instrumented functions make in this thread."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from trustopt._tracer.process import with_cleanup

T = TypeVar("T")


class Watcher(Protocol):
    def callee(self, fun: Callable[..., Any]) -> Callable[..., Any] | None:
        """What is called in the place of a library's function; None to treat it as usual."""


class _Watching(threading.local):
    watcher: Watcher | None = None


WATCHING = _Watching()


def watched_by(watcher: Watcher | None, work: Callable[[], T]) -> T:
    before = WATCHING.watcher

    def watch_and_work() -> T:
        WATCHING.watcher = watcher
        return work()

    return with_cleanup(lambda: setattr(WATCHING, "watcher", before), watch_and_work)
