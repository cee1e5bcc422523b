"""The software and files on which a run depended. A saved row is reused only while they are unchanged.

A row's `software` is a list of stamps, such as "scipy=1.17.1 pandas#3fa0c1d2 ./model.py#77b1e0aa". Each has
the name of a package or the path of a file, and its version or a digest of its contents.

Compiled code can open a file unseen. Where any was loaded, a stamp such as "f(x)=5be1c07d" therefore has a
digest of some values of the problem's function.
"""

import hashlib
import os
import platform
import sys
import sysconfig
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from importlib.metadata import version
from importlib.util import find_spec, source_from_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

UNKNOWN = "unknown-inputs"
"""The stamp of a run that started a program or opened a connection. Such a row is never reused."""
VALUES = "f(x)="
"""The beginning of the stamp of a function's values."""
OURS = ("trustopt", "cutest_like_problems")
VERSIONED = ("scipy", "numpy", "autograd")
OUTSIDE_EVENTS = {"subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.spawn", "socket.connect"}
SYSTEM_FOLDERS = ("/proc", "/sys", "/dev", "/etc", "/usr/share")
"""Libraries read these to learn about the machine."""


def watch_inputs(report: Callable[[str], None]) -> None:
    """From now on, report each file that this process reads, as an absolute path, or else `UNKNOWN`."""

    def on_event(event: str, args: tuple[Any, ...]) -> None:
        if event == "open":
            path, _, flags = args
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_CREAT):
                report(_source_of(os.path.abspath(os.fsdecode(path))))
        elif event == "import" and args[1]:  # A compiled module, which the system opens for us.
            report(os.path.abspath(args[1]))
        elif event in ("ctypes.dlopen", "sqlite3.connect") and args[0] and os.path.isfile(args[0]):
            report(os.path.abspath(args[0]))
        elif event in OUTSIDE_EVENTS:
            report(UNKNOWN)

    sys.addaudithook(on_event)


def _source_of(path: str) -> str:
    """The source file of a module's cached bytecode. Any other file stands for itself."""
    with suppress(ValueError):
        return source_from_cache(path) if path.endswith(".pyc") else path
    return path


def stamps_of(inputs: Iterable[str], since: float) -> str:
    """The stamps for what `watch_inputs` has reported since this time, apart from those of every run."""
    stamps = set()
    for path in inputs:
        if path == UNKNOWN:
            stamps.add(UNKNOWN)
        elif name := _name_of(Path(path)):
            is_edited = os.path.isfile(unquote(name)) and os.path.getmtime(unquote(name)) > since
            stamps.add(UNKNOWN if is_edited else name)
    return " ".join(name if name == UNKNOWN else name + _digest(name) for name in sorted(stamps))


def has_compiled_code(inputs: Iterable[str]) -> bool:
    """Whether these files include a compiled module or library, apart from those of every run."""
    compiled = {".so", ".pyd", ".dll", ".dylib"}
    return any(compiled.intersection(path.suffixes) and _name_of(path) for path in map(Path, inputs))


def values_stamp_in(software: str) -> str | None:
    return next((stamp for stamp in software.split() if stamp.startswith(VALUES)), None)


def common_stamps() -> str:
    """What every run depends on. Our source stands for our version, since a clone changes without one."""
    versions = (f"{name}={version(name)}" for name in VERSIONED)
    ours = _digest_of_files(path for name in OURS for path in _files_of(name))
    return f"trustopt{ours} {' '.join(versions)} python={platform.python_version()}"


class CurrentSoftware:
    """The software and files as they are now. It reads each of them once."""

    def __init__(self) -> None:
        self.common = common_stamps()
        self._digests: dict[str, str] = {}

    def matches(self, software: str) -> bool:
        """Whether all the stamps hold, apart from that of the values, which only a worker can check."""
        if not f"{software} ".startswith(f"{self.common} "):
            return False
        stamps = software.removeprefix(self.common).split()
        return all(self._holds(stamp) for stamp in stamps if not stamp.startswith(VALUES))

    def _holds(self, stamp: str) -> bool:
        name = stamp.partition("#")[0]
        if name not in self._digests:
            self._digests[name] = _digest(name)
        return stamp == name + self._digests[name]


def _name_of(path: Path) -> str | None:
    """The installed package that has this file, or else its relative path. None if no stamp is needed."""
    for folder, name in zip(path.parts, path.parts[1:]):
        if folder in ("site-packages", "dist-packages"):
            package = name.partition(".")[0]
            return package if package.isidentifier() and package not in (*OURS, *VERSIONED) else None
    ours = [Path(__file__).parents[2] / name for name in OURS]
    if any(
        path.is_relative_to(str(folder)) for folder in [*ours, sysconfig.get_path("stdlib"), *SYSTEM_FOLDERS]
    ):
        return None
    same_drive = path.drive == Path.cwd().drive
    return quote(f"./{Path(os.path.relpath(path)).as_posix()}" if same_drive else path.as_posix())


def _digest(name: str) -> str:
    return _digest_of_files([Path(unquote(name))] if "/" in name else _files_of(name))


def _files_of(package: str) -> list[Path]:
    """The Python and compiled modules of an installed package."""
    spec = find_spec(package) if package.isidentifier() else None
    if spec is None:
        return []
    if spec.submodule_search_locations is None:
        return [Path(spec.origin or "")]
    found = (path for folder in spec.submodule_search_locations for path in Path(folder).rglob("*"))
    return sorted(path for path in found if path.suffix in (".py", ".so", ".pyd"))


def _digest_of_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in filter(Path.is_file, paths):
        digest.update(_file_digest(path, path.stat().st_mtime_ns, path.stat().st_size))
    return "#" + digest.hexdigest()[:8]


@lru_cache(maxsize=100_000)
def _file_digest(path: Path, modified: int, size: int) -> bytes:
    """The digest of a file's contents. The time and the size tell the cache when it has changed."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
