"""Errors for names that we do not know, and for optional packages that are missing."""

import difflib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterable
from types import ModuleType

MOST_CHOICES_LISTED = 40


def nearest(name: object, choices: Iterable[str]) -> list[str]:
    """Up to three choices that look like `name`, whatever their letter case."""
    by_lower = {choice.lower(): choice for choice in choices}
    return [by_lower[match] for match in difflib.get_close_matches(str(name).lower(), by_lower, cutoff=0.5)]


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> ValueError:
    """The error for an unknown method, policy or the like: it gives the nearest names and the choices."""
    choices = list(choices)
    message = f"Unknown {kind} {name!r}."
    if close := nearest(name, choices):
        message += f" Did you mean {' or '.join(map(repr, close))}?"
    if len(choices) <= MOST_CHOICES_LISTED:
        message += f" The choices are {', '.join(map(repr, choices))}."
    return ValueError(message)


def signature_of(function: Callable[..., object]) -> inspect.Signature:
    """Python 3.14 evaluates annotations here, and those imported for type checking alone do not resolve."""
    if sys.version_info >= (3, 14):
        import annotationlib

        return inspect.signature(function, annotation_format=annotationlib.Format.STRING)
    return inspect.signature(function)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        requirement = "dask[array,dataframe,distributed]" if extra == "dask" else package
        raise ImportError(
            f"This needs {package}, from trustopt's {extra!r} extra. Install it with: "
            f'pip install "{requirement}"  (or, in a clone of trustopt: pip install ".[{extra}]")'
        ) from error
