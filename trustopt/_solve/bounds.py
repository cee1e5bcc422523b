"""Reads the argument `bounds`, in any of the forms that users write, into a checked `Box`.

`minimize` takes a pair (lower, upper) for each variable, and a fit takes the two sides (lows, highs). Where
x0 is a dict or a tuple, the bounds may follow its structure. Then `positions` is the part of the layout's
template that is being read, and `path` names that part in an error.
"""

import math
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._core.names import unknown_name
from trustopt._objectives.layout import Layout
from trustopt._solve.arguments import BoundsLike

UNBOUNDED = (-np.inf, np.inf)
"""The default of SciPy's fits."""
_PLAIN_ENTRIES = {int, float, np.float64, type(None)}


def read_bounds(bounds: BoundsLike, layout: Layout, n: int, sides_first: bool = False) -> Box:
    """Read a pair for each variable, as in `minimize`, or with `sides_first` the two sides, as in a fit.

    For two variables those forms look alike, so neither is ever read as the other, whatever n is.
    """
    if bounds is None or (sides_first and _is_the_default(bounds)):
        return Box.everywhere(n)
    lower, upper = sides = read_sides(bounds, layout, n, sides_first)
    if np.count_nonzero((lower <= upper) & (lower < np.inf) & (upper > -np.inf)) == n:
        return Box(lower, upper)
    for wrong, what in (
        (np.isnan(sides).any(axis=0), "is NaN. Write None or inf for no bound"),
        (lower > upper, "is reversed. An upper bound is less than the corresponding lower bound"),
        ((lower == np.inf) | (upper == -np.inf), "leaves no finite value"),
    ):
        if wrong.any():
            i = int(wrong.argmax())
            raise ValueError(
                f"In bounds, the pair ({lower[i]:g}, {upper[i]:g}) for {layout.name([i])} {what}."
            )
    return Box(lower, upper)


def _is_the_default(bounds: Any) -> bool:
    return type(bounds) is tuple and all(isinstance(side, float) for side in bounds) and bounds == UNBOUNDED


def read_sides(bounds: BoundsLike, layout: Layout, n: int, sides_first: bool) -> Vector:
    """The lower and the upper bounds as two rows, whose values are not checked."""
    if (
        layout.template is None
        and not sides_first
        and (plain := _sides_of_plain_pairs(bounds, n)) is not None
    ):
        return plain
    sides = np.array([np.full(n, -np.inf), np.full(n, np.inf)])
    if not isinstance(bounds, Mapping | Bounds | np.ndarray | tuple) and isinstance(bounds, Iterable):
        bounds = list(bounds)
    if layout.template is None and isinstance(bounds, Mapping):
        raise TypeError("bounds by name need an x0 with those names, such as {'a': 1.0, 'b': 2.0}.")
    if layout.template is None or _is_flat(bounds, n):
        _fill(sides, np.arange(n), bounds, "bounds", sides_first)
    elif sides_first and isinstance(bounds, tuple | list):
        _require_two_sides(bounds, "bounds")
        for side, given in zip(sides, bounds):
            _fill_side(side, layout.template, given, "bounds")
    else:
        _fill(sides, layout.template, bounds, "bounds", sides_first)
    return sides


def _sides_of_plain_pairs(bounds: object, n: int) -> Vector | None:
    """Read the usual form quickly: a list of n pairs of numbers or None. A form in doubt gives None."""
    if type(bounds) is not list or len(bounds) != n or (n == 2 and type(bounds[0]) is not tuple):
        return None
    if not all(type(pair) in (tuple, list) and len(pair) == 2 for pair in bounds):
        return None
    lower, upper = zip(*bounds)
    if not _PLAIN_ENTRIES.issuperset(map(type, lower + upper)):
        return None
    lows = [-np.inf if entry is None else entry for entry in lower]
    return np.array([lows, [np.inf if entry is None else entry for entry in upper]], float)


def as_in_scipy(bounds: Any) -> BoundsLike:
    """Make the form unambiguous: in a call of SciPy's `minimize`, two sequences are always two pairs."""
    if (
        _is_pair(bounds)
        and not _is_list_of_tuples(bounds)
        and _is_flat(bounds, 2)
        and all(map(_is_pair, bounds))
    ):
        return [tuple(pair) for pair in bounds]
    return list(bounds) if isinstance(bounds, tuple) else bounds


def require_inside(x0: Vector, box: Box) -> None:
    """Refuse a start outside the bounds, as SciPy's fits do. Our own entry points move it inside."""
    if not box.contains(x0):
        index = int((box.project(x0) != x0).argmax())
        raise ValueError(
            f"Initial guess is outside of provided bounds: entry {index} is {x0[index]:g}, which is not in "
            f"[{box.lower[index]:g}, {box.upper[index]:g}]."
        )


def _is_flat(bounds: object, n: int) -> bool:
    """Whether the bounds of a structured x0 are for its flat vector."""
    if isinstance(bounds, Bounds):
        return True
    try:
        return not isinstance(bounds, Mapping) and np.shape(np.array(bounds, float)) in ((n, 2), (2, n), (2,))
    except (TypeError, ValueError):
        return False


def _fill(sides: Vector, positions: object, bounds: object, path: str, sides_first: bool) -> None:
    """Write the bounds of one part of x0 into `sides`."""
    if bounds is None:
        return
    if isinstance(positions, np.ndarray):
        for side, given in zip(sides, _two_sides(bounds, positions.shape, path, sides_first)):
            _fill_side(side, positions, given, path)
    else:
        for child, given, name in _children(positions, bounds, path):
            _fill(sides, child, given, name, sides_first)


def _fill_side(side: Vector, positions: object, given: object, path: str) -> None:
    """Write the lower or the upper bounds of one part of x0 into `side`. None leaves a variable free."""
    if given is None:
        return
    if not isinstance(positions, np.ndarray):
        for child, part, name in _children(positions, given, path):
            _fill_side(side, child, part, name)
        return
    values = np.asarray(given)
    try:
        values = values.reshape(()) if values.size == 1 else values
        if values.shape not in ((), positions.shape):
            values = np.broadcast_to(values, positions.shape)
        if values.dtype == object:
            values = np.where(np.equal(values, np.array(None)), side[positions], values)
        side[positions] = values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{path} must have one number, or one for each of its {positions.size} variables, on each side, "
            f"but has {given!r:.60}."
        ) from None


def _children(template: Any, given: object, path: str) -> list[tuple[object, object, str]]:
    """Each part of a dict or tuple x0, with its own part of `given` and its path.

    A single number applies to all the parts, and so does a single pair if x0 is a dict.
    """
    named = template
    if not isinstance(template, dict):
        keys = getattr(template, "_fields", range(len(template)))  # A named tuple has fields.
        named = dict(zip(keys, template))
    if isinstance(given, Mapping):
        if unknown := [key for key in given if key not in named]:
            raise unknown_name(f"parameter in {path}:", unknown[0], map(str, named))
    elif isinstance(given, tuple | list) and not isinstance(template, dict):
        if len(given) != len(named):
            raise ValueError(f"{path} must have {len(named)} parts, as x0 does, but has {len(given)}.")
        given = dict(zip(named, given))
    else:
        given = dict.fromkeys(named, given)
    return [(child, given.get(key), f"{path}[{key!r}]") for key, child in named.items()]


def _two_sides(bounds: Any, shape: tuple[int, ...], path: str, sides_first: bool) -> tuple[object, object]:
    """The lower and the upper bounds of one array in x0."""
    if isinstance(bounds, Bounds):
        if np.size(bounds.lb) != 1 and path == "bounds" and np.shape(bounds.lb) != shape:
            raise ValueError(
                f"The number of bounds is not compatible with the length of `x0`. There are "
                f"{np.size(bounds.lb)} bounds for {math.prod(shape)} variables."
            )
        return bounds.lb, bounds.ub
    if not isinstance(bounds, tuple | list | np.ndarray) or not np.ndim(bounds[:0]):
        raise TypeError(f"{path} must be pairs (lower, upper) or a Bounds, not {bounds!r:.60}.")
    if math.prod(shape) == 2:
        _refuse_if_ambiguous(bounds, path, sides_first)
    if sides_first:
        _require_two_sides(bounds, path)
    elif len(bounds) != 2 or all(map(_is_sequence, bounds)):
        return _sides_of_pairs(bounds, shape, path)
    return bounds[0], bounds[1]


def _require_two_sides(bounds: Sized, path: str) -> None:
    if len(bounds) != 2:
        raise ValueError(
            f"In a fit, {path} must contain 2 elements, (lows, highs), but has {len(bounds)}. "
            "If you have a pair for each variable, write Bounds(*zip(*pairs))."
        )


def _sides_of_pairs(pairs: Any, shape: tuple[int, ...], path: str) -> tuple[object, object]:
    """Split pairs into the two sides. As in SciPy, a single pair applies to every variable."""
    size = math.prod(shape)
    if isinstance(pairs, np.ndarray) and pairs.shape == (size, 2):
        return pairs[:, 0].reshape(shape), pairs[:, 1].reshape(shape)
    if len(pairs) not in (1, size) or not all(map(_is_pair, pairs)):
        raise ValueError(
            f"{path} must have one pair (lower, upper) for each of the {size} variables, but has "
            f"{len(pairs)} entries: {pairs!r:.60}. If you have the two sides, write Bounds(lows, highs)."
        )
    lower, upper = (np.array([_number(pair[k]) for pair in pairs], object) for k in (0, 1))
    return (lower, upper) if len(pairs) == 1 else (lower.reshape(shape), upper.reshape(shape))


def _refuse_if_ambiguous(bounds: Any, path: str, sides_first: bool) -> None:
    """Refuse bounds on two variables that look like the other form, and would also be valid in it.

    ((a, b), (c, d)) means a ≤ x₀ ≤ b and c ≤ x₁ ≤ d as pairs, but a ≤ x₀ ≤ c and b ≤ x₁ ≤ d as sides.
    """
    if len(bounds) != 2:
        return
    if isinstance(bounds, list) and {type(entry) for entry in bounds} == {tuple, type(None)}:
        raise ValueError(f"In {path}, write (None, None) for a variable with no bounds, and not None.")
    try:
        (a, b), (c, d) = np.array(bounds, float)  # None becomes NaN, which no comparison below objects to.
    except (TypeError, ValueError):
        return
    is_written_as_sides = isinstance(bounds, tuple) and not any(isinstance(part, tuple) for part in bounds)
    if sides_first:
        # SciPy's fits take any two sequences as the sides, but have no equal bounds and no names.
        is_scipys = path == "bounds" and a != c and b != d
        is_unclear = not (is_written_as_sides or is_scipys or a >= b or c >= d)
    else:
        fixes_both = a == b and c == d and not _is_list_of_tuples(bounds)
        is_unclear = (is_written_as_sides or fixes_both) and not (a >= c or b >= d)
    if is_unclear:
        cure = "Bounds(*zip(*pairs))" if sides_first else "a list of tuples"
        raise ValueError(
            f"{path} = {bounds!r:.60} may be the two sides, or a pair (lower, upper) for each of the two "
            f"variables. Write Bounds(lows, highs) for the sides, and {cure} for the pairs."
        )


def _is_list_of_tuples(bounds: object) -> bool:
    return isinstance(bounds, list) and all(isinstance(part, tuple) for part in bounds)


def _is_sequence(value: object) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _is_pair(value: Any) -> bool:
    return _is_sequence(value) and len(value) == 2


def _number(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
