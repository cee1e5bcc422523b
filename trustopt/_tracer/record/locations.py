"""Says where in the user's code a recording gave up."""

from __future__ import annotations

import itertools
import linecache
import sys
from collections.abc import Iterable
from types import CodeType, FrameType

from trustopt._tracer.instrument.user_code import is_installed, is_users_frame, module_of

_LONGEST_QUOTE = 70
"""The most characters of the user's code that a message quotes."""


def location_of(error: BaseException | None = None) -> str:
    """Returns a clause with the user's call, file and line that raised the error, or else that is running.

    It is empty if no code of the user's is on the stack.
    """
    raised, link = [], error.__traceback__ if error else None
    while link:
        raised.append((link.tb_frame, link.tb_lasti))
        link = link.tb_next
    running = [(frame, frame.f_lasti) for frame in frames_of_recording()]
    return _first_users_location([*reversed(raised), *running])


def frames_of_recording() -> list[FrameType]:
    """Lists this thread's frames from the innermost outwards, up to where the recording began."""
    frames, frame = [], sys._getframe().f_back
    while frame is not None and module_of(frame) != f"{__package__}.session":
        frames.append(frame)
        frame = frame.f_back
    return frames


def is_asked_by_a_library() -> bool:
    """Whether the code that has called the recorder is a library's, and not the user's."""
    for frame in frames_of_recording():
        if not module_of(frame).startswith("trustopt._tracer"):
            return not is_users_frame(frame)
    return False


def _first_users_location(steps: Iterable[tuple[FrameType, int]]) -> str:
    """Describes the innermost frame of the user's own. Failing that, an installed package's."""
    location, callee = "", ""
    for frame, offset in steps:
        code = frame.f_code
        if is_users_frame(frame):
            line, source = _source_at(code, offset)
            quote = source or callee
            if len(quote) > _LONGEST_QUOTE:
                quote = quote[: _LONGEST_QUOTE - 1] + "…"
            location = "," + (f" in `{quote}`" if quote else "") + f" at {code.co_filename}, line {line}"
            if not is_installed(code.co_filename):
                break
        elif not module_of(frame).startswith("trustopt."):
            callee = code.co_name
    return location


def _source_at(code: CodeType, offset: int) -> tuple[int | None, str]:
    """Returns the line number and the text of the expression that this byte of the code belongs to."""
    line, end_line, column, end_column = next(itertools.islice(code.co_positions(), offset // 2, None))
    numbers = range(line or 0, (end_line or 0) + 1)
    lines = [linecache.getline(code.co_filename, k).encode() for k in numbers]  # Columns count bytes.
    text = b"".join([*lines[:-1], lines[-1][:end_column]])[column:]
    return line, " ".join(text.decode(errors="ignore").split())
