"""Text that prints on any console. Windows gives a pipe or a file an encoding that lacks most symbols."""

import sys
import unicodedata
from functools import lru_cache

_SPELLINGS = {"‖": "|", "–": "-", "−": "-", "×": "x", "≤": "<=", "≥": ">=", "½": "1/2", "ᵀ": "'", "⁻¹": "^-1"}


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
