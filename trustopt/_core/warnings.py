"""Warnings that point at the user's own line."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_OURS = f"{Path(__file__).parents[1]}{os.sep}", np.errstate.__call__.__code__.co_filename
"""As a decorator, `np.errstate` puts a frame of its own between ours."""
_CALL = compile(f"function(*args, **kwargs{' ' * 200})", "", "eval").replace(co_name="<call>")
"""It is wider than the user's line, so that a traceback underlines no arbitrary part of that."""


class DerivativeWarning(RuntimeWarning):
    """Derivatives came from another source than the one expected, and may be slower or less accurate."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, which is the one that the user can change."""
    warnings.warn(message, category, stacklevel=_users_frame()[1])


def call_from_users_line(function: Callable[..., T], /, *args: object, **kwargs: object) -> T:
    """Call another library's function, so that the warnings that it aims at its caller name that line too."""
    frame = _users_frame()[0]
    code = _CALL.replace(co_filename=frame.f_code.co_filename, co_firstlineno=frame.f_lineno or 1)
    return eval(code, frame.f_globals, {"function": function, "args": args, "kwargs": kwargs})


def _users_frame() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and its `stacklevel` as seen from our caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    return frame, level
