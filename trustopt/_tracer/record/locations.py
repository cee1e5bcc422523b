"""Says where in the user's code a recording gave up."""

from __future__ import annotations

import itertools
import linecache
import sys
import traceback
from collections.abc import Iterable
from types import FrameType

from trustopt._tracer.instrument.user_code import is_installed, is_users_frame, module_of

_LONGEST_QUOTE = 70


def location_of(error: BaseException | None = None) -> str:
    """A clause with the call, the file and the line that raised, or else that is running. It may be empty."""
    raised, link = [], error and error.__traceback__
    while link:
        raised.append((link.tb_frame, link.tb_lasti))
        link = link.tb_next
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    running = itertools.takewhile(lambda frame: not module_of(frame).endswith("record.session"), frames)
    return _place([*reversed(raised), *[(frame, frame.f_lasti) for frame in running]])


def _place(steps: Iterable[tuple[FrameType, int]]) -> str:
    """From the innermost frame outwards. An installed package is named only if nothing else is the user's."""
    place, callee = "", ""
    for frame, offset in steps:
        code, module = frame.f_code, module_of(frame)
        if is_users_frame(frame):
            line, end_line, column, end = next(itertools.islice(code.co_positions(), offset // 2, None))
            lines = [
                linecache.getline(code.co_filename, k).encode() for k in range(line or 0, (end_line or 0) + 1)
            ]
            text = b"".join([*lines[:-1], lines[-1][:end]])[column:]
            quote = " ".join(text.decode(errors="ignore").split()) or callee
            quote = quote if len(quote) <= _LONGEST_QUOTE else quote[: _LONGEST_QUOTE - 1] + "…"
            here = (f" in `{quote}`" if quote else "") + f" at {code.co_filename}, line {line}"
            if not is_installed(code.co_filename):
                return "," + here
            place = "," + here
        elif not module.startswith("trustopt."):
            callee = code.co_name
    return place
