"""The ways in which differentiation gives up, and how the reason is put to the user."""

import re
import traceback

from numpy.linalg import LinAlgError

STRICT = False
"""Whether a bug in the replay raises. The tests turn it on; a user's run falls back instead."""


class Untraceable(Exception):
    """No right derivative can be had by tracing, so finite differences must take over.

    The message goes into the user's warning. It is a clause in which "it" is the user's function.
    """


class NotWorthRecording(Untraceable):
    """The function could be recorded, but finite differences would finish first."""


class SolverFailed(Untraceable):
    """The function's value at this x rests on a call of one of SciPy's solvers that found no solution."""


class Unrecordable(BaseException):
    """The function cannot be recorded, though plain autograd might still trace it.

    The message is like `Untraceable`'s. This is no `Exception`, so that the function's `except` cannot
    swallow it.
    """


class ChangedData(RuntimeError):
    """A call of the user's function broke off, and has left it changed. This ends the run."""


class PathChanged(Exception):
    """At this x the function does not do what the tape holds."""


OTHER_VALUE = "it returns another value while it is traced"
HIDDEN_PATH = "part of its value depends on x unseen, as through a cache, a warm start or a file"
NEEDS_NUMBERS = "it hands x to code that needs plain numbers"
_REASONS = {
    r"VJP of (\S+)": r"there is no derivative rule for \1",
    r"real number|bytes-like|(float|int)\(\) argument|array element with a sequence": NEEDS_NUMBERS,
}
"""Patterns in the errors of autograd, NumPy and Python, and what each means to the user."""


def reason_for(error: BaseException) -> str:
    """Words an error as a reason for giving up."""
    text = str(error).partition("\n")[0]
    if isinstance(error, (Untraceable, Unrecordable)):
        return text
    for pattern, reason in _REASONS.items():
        if found := re.search(pattern, text):
            return found.expand(reason)
    return f"tracing it raised {type(error).__name__}: {text[:100].rstrip('. ')}"


class replaying:
    """A context that turns an error in building or running a tape into `Unrecordable`.

    It is entered for every product, and a class takes less time than `contextlib.contextmanager`.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if not isinstance(error, Exception) or isinstance(error, Untraceable | ChangedData | MemoryError):
            return
        if not STRICT or _is_expected(error):
            raise Unrecordable(reason_for(error)) from error


def _is_expected(error: Exception) -> bool:
    """Whether the numbers at this x explain the error, or it comes from a rule that is not ours."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    in_a_foreign_rule = any(name.endswith("graph.opaque") for name in modules)
    return in_a_foreign_rule or isinstance(error, (PathChanged, LinAlgError, FloatingPointError, Warning))
