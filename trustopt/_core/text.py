"""Text that prints on any console. Windows gives a pipe or a file an encoding that lacks most symbols."""

import sys
import unicodedata
from functools import lru_cache

import numpy as np

_SPELLINGS = {"‖": "|", "–": "-", "−": "-", "×": "x", "≤": "<=", "≥": ">=", "½": "1/2", "ᵀ": "'", "⁻¹": "^-1"}
LONGEST_PRINTED = 10
"""Of a longer array, a repr shows only the ends."""


@lru_cache(maxsize=256)
def in_ascii(text: str) -> str:
    """Our own words, such as a result's `message`, which a script may print by themselves."""
    if text.isascii():
        return text
    for sign, spelling in _SPELLINGS.items():
        text = text.replace(sign, spelling)
    letters = (sign for sign in unicodedata.normalize("NFKD", text) if not unicodedata.combining(sign))
    return "".join(letters).encode("ascii", "backslashreplace").decode()


def printable(text: str) -> str:
    """Text with the user's names in it, which stay as they are if standard output can show them."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeEncodeError, LookupError):
        return in_ascii(text)
    return text


def brief_repr(name: str, fields: dict[str, object]) -> str:
    """The text `name(field=value, ...)`, in which each long array is cut to its first and last entries."""

    def show(value: object) -> str:
        if not isinstance(value, np.ndarray) or value.size <= LONGEST_PRINTED:
            return repr(value)
        ends = np.array2string(value, sys.maxsize, separator=", ", threshold=LONGEST_PRINTED, edgeitems=3)
        return f"array({ends}, shape={value.shape})"

    return f"{name}({', '.join(f'{field}={show(value)}' for field, value in fields.items())})"
