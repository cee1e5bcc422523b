"""Watches what a worker process reads: files, listings of folders, and environment variables.

Python announces each file that it opens, but compiled code can open one unseen. A process in which that may
have happened reports `UNKNOWN`, and its rows are never reused.
"""

import inspect
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib.util import source_from_cache
from types import FrameType
from typing import Any

from trustopt._compare.provenance import OURS, UNKNOWN, VARIABLE, VERSIONED, is_users_file
from trustopt._compare.references import names_in

OUTSIDE_EVENTS = {
    *("subprocess.Popen", "os.system", "os.exec", "os.fork", "os.posix_spawn", "os.spawn"),
    *("socket.connect", "sqlite3.connect"),
}
ONLY_COMPUTE = {
    *OURS,
    *VERSIONED,
    *("cvxopt", "threadpoolctl"),
    *("pandas", "sklearn", "statsmodels", "jax", "jaxlib", "torch", "numba", "llvmlite"),
}
"""The packages whose compiled code leaves the opening of files to Python, apart from `FILE_READERS`."""
FILE_READERS = [{"mmread"}, {"mminfo"}, {"torch", "jit"}, {"torch", "from_file"}]
"""For each function of theirs that opens a file itself, the names that code must use to reach it."""


class InputWatcher:
    """Reports each input of this process: an absolute path, `VARIABLE` and a name, or `UNKNOWN`."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report = report
        self._users_names: set[str] = set()
        self._readers = list(FILE_READERS)

    def start(self) -> None:
        """Watch from now until the process ends."""
        sys.addaudithook(self.on_event)
        report = self._report

        class WatchedEnvironment(os._Environ):
            def __getitem__(self, name: str) -> str:
                if _is_called_by_user():
                    report(VARIABLE + name)
                return super().__getitem__(name)

        os.environ.__class__ = WatchedEnvironment

    def note_names(self, names: Iterable[str]) -> None:
        """Take note of names in the user's code, since these may lead to compiled code that reads files."""
        self._users_names.update(part for name in names for part in name.split("."))
        if any(reader <= self._users_names for reader in self._readers):
            self._report(UNKNOWN)

    def on_event(self, event: str, args: tuple[Any, ...]) -> None:
        """Act on one of Python's audit events."""
        if event == "open":
            path, _, flags = args
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_EXCL | os.O_TRUNC):
                self._report(_source_of(os.path.abspath(os.fsdecode(path))))
        elif event in ("os.listdir", "os.scandir"):
            if not isinstance(args[0], int) and _is_called_by_user():
                self._report(os.path.abspath(os.fsdecode(args[0] or ".")))
        elif event == "exec" and is_users_file(getattr(args[0], "co_filename", "")):
            self.note_names(names_in(args[0]))
        elif event == "import" and args[1]:  # A compiled module, which the system opens for us.
            self._report(os.path.abspath(args[1]))
            self._note_compiled_code(args[0].partition(".")[0])
        elif event == "import" and ".popen_" in args[0]:  # How multiprocessing and joblib start a process
            self._report(UNKNOWN)
        elif event == "ctypes.dlopen" and args[0]:
            caller = _package_of(_caller())
            self._note_compiled_code(caller if caller in ONLY_COMPUTE else "ctypes library")
        elif event in OUTSIDE_EVENTS and not _is_importing_what_only_computes():
            self._report(UNKNOWN)

    def _note_compiled_code(self, package: str) -> None:
        if package in ONLY_COMPUTE or package in sys.stdlib_module_names:
            return
        if _is_importing_what_only_computes():
            # pandas loads pyarrow, for example. That is harmless unless the user's code calls on it too.
            self._readers.append({package})
            self.note_names(())
        else:
            self._report(UNKNOWN)


def _source_of(path: str) -> str:
    """The source file of a module's cached bytecode. Any other file stands for itself."""
    with suppress(ValueError):
        return source_from_cache(path) if path.endswith(".pyc") else path
    return path


def _stack() -> Iterator[FrameType]:
    """The frames that led to an event, from the innermost outwards."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals is not globals():
            yield frame
        frame = frame.f_back


def _package_of(frame: FrameType | None) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0] if frame else ""


def _caller() -> FrameType | None:
    """The frame that called on the standard library. None if Python's import system did so by itself."""
    for frame in _stack():
        if _package_of(frame) == "importlib":
            return None
        if _package_of(frame) not in sys.stdlib_module_names:
            return frame
    return None


def _is_called_by_user() -> bool:
    frame = _caller()
    return frame is not None and is_users_file(frame.f_code.co_filename)


def _is_importing_what_only_computes() -> bool:
    return any(
        frame.f_code.co_name == "<module>" and _package_of(frame) in ONLY_COMPUTE for frame in _stack()
    )
