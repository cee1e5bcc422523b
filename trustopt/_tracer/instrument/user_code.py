"""Tells the user's code from that of Python and the libraries, and identifies functions."""

from __future__ import annotations

import os
import sys
import sysconfig
from functools import cache, lru_cache
from types import FrameType, FunctionType

import numpy as np

from trustopt._tracer.values.contracts import Function, Value

OUTPUT_PACKAGES = {"IPython", "loguru", "matplotlib", "mlflow", "plotly", "rich", "seaborn", "tqdm", "wandb"}
"""Packages that plot, log or show progress."""
_LIBRARIES = {"autograd", "numpy", "pandas", "scipy", "trustopt", *OUTPUT_PACKAGES}
_LIBRARIES |= {"dask", "distributed", "jax", "joblib", "numba", "sympy", "tensorflow", "torch", "xarray"}
"""Their functions are not the user's. Any other installed package might hold the user's model."""
_CYTHON_SOURCES = (".pyx", ".pxd", ".pxi", "stringsource", "stringsource>", "View.MemoryView")
"""The endings of the file names that Cython's frames have in a traceback."""


LRU_CACHE = type(lru_cache(len))
"""The type of a function under `functools.cache` or `lru_cache`."""
_NUMPY_DISPATCHER = type(np.sum)
"""The type of those functions of NumPy that offer their calls to an argument's `__array_function__`."""


def numpy_implementation(fun: Function) -> Function | None:
    """Returns the code behind one of NumPy's dispatching functions, or None for any other function."""
    return getattr(fun, "__wrapped__", None) if type(fun) is _NUMPY_DISPATCHER else None


def name_of(fun: Value) -> str:
    """Names a function without its private modules, as in "scipy.stats.rv_continuous.pdf"."""
    module = getattr(fun, "__module__", None) or type(getattr(fun, "__self__", fun)).__module__
    package = module.split(".")[: 2 if module.startswith("scipy.") else 1]
    name = getattr(fun, "__qualname__", type(fun).__qualname__)
    if module.startswith("numpy.random") and hasattr(fun, "__self__"):  # `np.random.normal` drops its class
        name = f"{type(fun.__self__).__name__}.{fun.__name__}"
    return ".".join([*package, name])


def _lies_in(folder: str, file: str) -> bool:
    """Whether the file is in this folder of `sysconfig`.

    Links are resolved, since Homebrew's folders are links.
    """
    return os.path.realpath(file).startswith(os.path.realpath(sysconfig.get_path(folder)) + os.sep)


@cache
def is_installed(file: str) -> bool:
    """Whether the file belongs to an installed package."""
    return _lies_in("purelib", file)


@cache
def is_users_module(name: str) -> bool:
    """Whether the module may hold the user's model: it is neither Python's own nor a known library's."""
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names:  # unless a file of the user's has taken the name
        file = getattr(sys.modules.get(package), "__file__", None)
        return file is not None and file.endswith(".py") and not _lies_in("stdlib", file)
    return package not in _LIBRARIES


def is_users(fun: Value) -> bool:
    """Whether it is a Python function of the user's.

    Its globals tell, since `functools.wraps` fakes `__module__`.
    """
    return type(fun) is FunctionType and is_users_module(fun.__globals__.get("__name__") or "__main__")


def module_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or "__main__"


def is_users_frame(frame: FrameType) -> bool:
    """Whether it runs the user's Python code. Cython puts frames of its own into tracebacks."""
    return is_users_module(module_of(frame)) and not frame.f_code.co_filename.endswith(_CYTHON_SOURCES)
