"""Warnings that point at the user's own line."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType

import numpy as np

_OURS = f"{Path(__file__).parents[1]}{os.sep}", np.errstate.__call__.__code__.co_filename
"""As a decorator, `np.errstate` puts a frame of its own between ours."""


class DerivativeWarning(RuntimeWarning):
    """Derivatives came from another source than the one expected, and may be slower or less accurate."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, which is the one that the user can change."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
