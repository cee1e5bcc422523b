"""The optional libraries for large sparse systems: which are installed, and which the user allows."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

VARIABLE = "TRUSTOPT_BACKENDS"
MODULES = {"cholmod": "cvxopt.cholmod"}
NO_LIBRARY = {"none", "pyamg"}
"""The settings that allow no library. Multigrid is built in, so it runs with any setting."""


def is_available(backend: str) -> bool:
    """Whether a backend is installed and allowed. This imports nothing."""
    return backend in _allowed() and _is_installed(MODULES[backend].partition(".")[0])


def load(backend: str) -> ModuleType | None:
    """The backend's module; None if its installation is broken."""
    try:
        return import_module(MODULES[backend])
    except ImportError:
        return None


def _allowed() -> set[str]:
    setting = os.environ.get(VARIABLE)
    if setting is None:
        return set(MODULES)
    names = set(setting.lower().replace(",", " ").split()) - NO_LIBRARY
    if unknown := names - MODULES.keys():
        raise ValueError(
            f"{VARIABLE} names {', '.join(sorted(unknown))}, which is no backend. "
            f"List any of {', '.join(MODULES)}, or set it to none."
        )
    return names


@cache
def _is_installed(package: str) -> bool:
    return find_spec(package) is not None
