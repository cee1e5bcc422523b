"""Converts between the user's x, which may be a dict or tuple of arrays, and the solver's flat vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trustopt._core import Indices, Vector, is_finite
from trustopt._objectives.foreign import as_floats, as_plain, mask_of
from trustopt._objectives.libraries import Library, library_of, to_numpy

MOST_NAMED = 5
"""A message names no more variables than this."""
DEEPEST = 100
"""The most levels of nesting in x0: well within what Python's stack, and pickle, can follow."""


@dataclass(frozen=True)
class Layout:
    """The form of the user's x: its containers, and the shapes of their leaves, which are arrays."""

    template: Any = None
    """The user's containers with an array of positions for each leaf; None for a plain vector."""
    library: Library | None = None
    """Whose arrays x0 was made of, if not NumPy's."""
    names: Sequence[str] | None = None
    """Of the entries of a plain vector, if they have any: those of a model's parameters."""

    @classmethod
    def of(cls, x0: Any) -> tuple[Layout, Vector]:
        """The layout of a start, and the start as a checked, flat copy."""
        if type(x0) is np.ndarray and x0.ndim == 1 and x0.dtype == float:
            return cls(), _checked(x0.copy())
        if isinstance(x0, np.ndarray) or not _is_structured(x0):
            x = np.atleast_1d(_real(x0))
            if x.ndim != 1:
                raise ValueError(
                    f"'x0' must only have one dimension, but has shape {x.shape}. "
                    "Flatten it, or keep its shape by passing it in a dict: x0={'w': w0}."
                )
            return cls(library=library_of(x0)), _checked(x)
        leaves: list[Vector] = []
        end = 0

        def positions(leaf: object) -> Indices:
            nonlocal end
            array = _real(leaf)
            leaves.append(array.ravel())
            end += array.size
            return np.arange(end - array.size, end).reshape(array.shape)

        template = _map(positions, x0)
        return cls(template, library_of(x0)), _checked(np.concatenate([np.empty(0), *leaves]))

    def unflatten(self, x: Any) -> Any:
        """x in the user's form. It only slices and reshapes, so autograd can trace it."""
        if self.template is None:
            return x

        def leaf(positions: Indices) -> Any:
            start = int(positions.flat[0]) if positions.size else 0
            if positions.ndim == 0:
                return x[start]
            return x[start : start + positions.size].reshape(positions.shape)

        return _map(leaf, self.template)

    def unflatten_last_axis(self, rows: Vector) -> Any:
        """The same for many x along the first axes of an array. Each leaf gets those axes in front."""
        return rows if self.template is None else _map(lambda positions: rows[..., positions], self.template)

    def name(self, indices: Sequence[int] | Indices) -> str:
        """The variables at these flat positions as the user would write them, for a message."""
        names = ", ".join(self._name_of(int(index)) for index in indices[:MOST_NAMED])
        unnamed = len(indices) - MOST_NAMED
        return f"{names} and {unnamed} more" if unnamed > 0 else names

    def _name_of(self, index: int) -> str:
        if self.names:
            return self.names[index]
        if self.template is None:
            return f"x[{index}]"
        path, positions = next(leaf for leaf in _named("x", self.template) if index in leaf[1])
        where = np.argwhere(positions == index)[0].tolist()  # It is empty for a single number.
        return f"{path}{where or ''}"

    def labels(self, n: int) -> list[str]:
        """A short name for each of the n variables, such as x[0], rate or layers[1].w[0, 2]."""
        if self.template is None:
            return list(self.names or (f"x[{index}]" for index in range(n)))
        has_keys = isinstance(self.template, dict) or hasattr(self.template, "_fields")
        return list(_labelled("" if has_keys else "x", self.template))

    def flatten(self, value: Any) -> Any:
        """A gradient, or anything else with the form of x, as a flat vector. A flat one stays as it is."""
        if self.template is None or isinstance(value, np.ndarray) or np.isscalar(value):
            return value
        try:
            return np.concatenate(list(_leaves(self.template, value)))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"Expected the same keys and shapes as in x0, but: {error!r}") from None


def _is_structured(x0: object) -> bool:
    """Whether x0 is a dict, a named tuple, or a tuple of more than numbers. Anything else is a vector."""
    if isinstance(x0, Mapping) or hasattr(x0, "_fields"):
        return True
    return isinstance(x0, tuple) and any(isinstance(a, Mapping | tuple) or getattr(a, "ndim", 0) for a in x0)


def _is_branch(node: object) -> bool:
    """Whether a sequence is a container of leaves. A list of numbers is itself a leaf."""
    holds_arrays = isinstance(node, list) and any(
        isinstance(a, np.ndarray | Mapping | tuple) or getattr(a, "ndim", 0) for a in node
    )
    return holds_arrays or isinstance(node, tuple)


def _map(function: Callable[[Any], object], node: Any, depth: int = 0) -> Any:
    """The same containers, with the function's value in place of each leaf."""
    if depth > DEEPEST:
        raise ValueError(f"x0 is nested more than {DEEPEST} levels deep, or contains itself. Flatten it.")
    if isinstance(node, Mapping):
        return {key: _map(function, child, depth + 1) for key, child in node.items()}
    if _is_branch(node):
        children = [_map(function, child, depth + 1) for child in node]
        return type(node)(*children) if hasattr(node, "_fields") else type(node)(children)
    return function(node)


def _named(path: str, template: Any) -> Iterator[tuple[str, Indices]]:
    """Each leaf's positions, with the expression that gives the leaf, such as x['layers'][1]."""
    if isinstance(template, np.ndarray):
        yield path, template
    else:
        for key, child in template.items() if isinstance(template, dict) else enumerate(template):
            yield from _named(f"{path}[{key!r}]", child)


def _labelled(path: str, template: Any) -> Iterator[str]:
    """A short label for each variable, in the order of the flat vector."""
    if isinstance(template, np.ndarray):
        yield from (f"{path}{list(where) or ''}" for where in np.ndindex(template.shape))
    elif isinstance(template, dict) or hasattr(template, "_fields"):
        for key, child in (template if isinstance(template, dict) else template._asdict()).items():
            yield from _labelled(f"{path}.{key}" if path else str(key), child)
    else:
        for index, child in enumerate(template):
            yield from _labelled(f"{path}[{index}]", child)


def _leaves(template: Any, value: Any) -> Iterator[Vector]:
    """Each leaf of `value` as a vector, in the template's order."""
    if isinstance(template, np.ndarray):
        yield np.reshape(value, template.size)
    elif isinstance(template, dict):
        for key, child in template.items():
            yield from _leaves(child, value[key])
    else:
        for child, part in zip(template, value, strict=True):
            yield from _leaves(child, part)


def _real(value: object) -> Vector:
    """One leaf of x0 as a new float array."""
    value = to_numpy(value)
    if isinstance(value, float):
        return np.array(value)
    if (mask := mask_of(value)) is not None and mask.any():
        raise ValueError("The start has masked entries. Give every variable a starting value.")
    try:
        if value is not None and (array := as_plain(value)).dtype.kind != "c":
            return np.array(as_floats(array))
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must be numbers, or a dict or tuple of arrays, but: {error}") from None
    raise TypeError("x0 must be real numbers. For complex ones, pass the real and imaginary parts apart.")


def _checked(x: Vector) -> Vector:
    if not x.size:
        raise ValueError("x0 is empty: there must be at least one variable.")
    if not is_finite(x):
        index = next(i for i, value in enumerate(x) if not math.isfinite(value))
        raise ValueError(f"x0 must be finite, but its entry {index} is {x[index]}.")
    return x
