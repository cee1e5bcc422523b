"""The software and files on which a run depended. A saved row is reused only while they are unchanged.

A row's `software` is a list of stamps, such as "scipy=1.17.1 pandas#3fa0c1d2 ./model.py#77b1e0aa". Each has
the name of a package or an environment variable, or the path of a file or a folder, and its version or a
digest of its contents.
"""

import hashlib
import os
import platform
import sysconfig
from collections.abc import Iterable
from functools import cache, lru_cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote, unquote

UNKNOWN = "unknown-inputs"
"""The stamp of a run that may have read something unseen. Such a row is never reused."""
VARIABLE = "$"
"""What stands before the name of an environment variable."""
OURS = ("trustopt", "cutest_like_problems")
VERSIONED = ("scipy", "numpy", "autograd")
STANDARD_LIBRARY = sysconfig.get_path("stdlib")
SYSTEM_FOLDERS = ("/proc", "/sys", "/etc", "/usr/share")
"""Libraries read these to learn about the machine."""


def stamps_of(inputs: Iterable[str], since: float) -> str:
    """The stamps for what an `InputWatcher` has reported since this time, apart from those of every run."""
    names = set()
    for path in inputs:
        if path == UNKNOWN:
            return UNKNOWN
        if path.startswith(VARIABLE):
            names.add(VARIABLE + quote(path.removeprefix(VARIABLE), safe=""))
        elif name := _name_of(Path(path)):
            if "/" in name and os.path.exists(path) and os.path.getmtime(path) > since:
                return UNKNOWN  # The run may have read it before the change.
            names.add(name)
    return " ".join(name + _digest(name) for name in sorted(names))


@cache
def is_users_file(path: str) -> bool:
    """Whether this file belongs neither to Python, nor to an installed package, nor to us."""
    return not path.startswith("<frozen") and "/" in (_name_of(Path(path).absolute()) or "")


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
        """Whether all the stamps hold."""
        if not f"{software} ".startswith(f"{self.common} "):
            return False
        return all(map(self._holds, software.removeprefix(self.common).split()))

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
    if path.is_char_device():
        return None
    ours = [Path(__file__).parents[2] / name for name in OURS]
    if any(path.is_relative_to(str(folder)) for folder in [*ours, STANDARD_LIBRARY, *SYSTEM_FOLDERS]):
        return None
    same_drive = path.drive == Path.cwd().drive
    return quote(f"./{Path(os.path.relpath(path)).as_posix()}" if same_drive else path.as_posix())


def _digest(name: str) -> str:
    if name.startswith(VARIABLE):
        return _digest_of_text(os.environ.get(unquote(name.removeprefix(VARIABLE))))
    if "/" not in name:
        return _digest_of_files(_files_of(name))
    path = Path(unquote(name))
    return _digest_of_text(sorted(os.listdir(path))) if path.is_dir() else _digest_of_files([path])


def _digest_of_text(text: str | list[str] | None) -> str:
    return "#" + hashlib.sha256(ascii(text).encode()).hexdigest()[:8]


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
