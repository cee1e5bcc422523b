"""Finds the variables that are a large offset plus a small part, as a date is.

|x| says nothing of the scale of such a variable, and tolerances in proportion to it would pass any point.
Its scale is the length over which the functions bend, or within which the constraints keep it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._constraints.interior.optimality import OVER_NOISE
from trustopt._constraints.program import Sample
from trustopt._core import Indices, Vector
from trustopt._core.box import Mask
from trustopt._linalg.fixed_random import fixed_random_vector

SMALL_PART = 1e-4
"""A variable has an offset if its scale is below this share of |x|. Above it the tolerances will do."""
FINEST = 1e-15
"""As a share of |x|: a few times the spacing of the floats."""
BEND, OF_VALUE = 0.1, 0.01
"""A function bends if it leaves its tangent by the first share of its rise plus the second of its value."""
SHORTENING = 10.0
LONG_MOVE = 0.5
"""As a share of |x|. Functions that do not bend over it count as straight."""


class Signs(NamedTuple):
    """The signs of an offset to heed. A point very near a solution may show them without one."""

    bend_of_rows: Mask | bool = True
    bend_of_f: bool = True
    room_in_rows: bool = True


def lengths_beside_offsets(sample: Sample, sizes: Vector, signs: Signs) -> Vector:
    """The scale of each variable that has an offset, and 0 for the others.

    If none has, this takes one call of the functions.
    """
    box, magnitudes = sample.program.box, np.abs(sample.x)
    candidates = (box.lower < box.upper) & (magnitudes > SMALL_PART * sizes)
    lengths, moves = np.where(candidates, box.upper - box.lower, np.inf), _moves(sample, SMALL_PART)
    heeded = np.append(np.broadcast_to(signs.bend_of_rows, sample.c.size), signs.bend_of_f)
    of_bends = _lengths_of_bends(sample, moves, candidates, heeded)
    if (is_found := _is_small_part(of_bends, magnitudes)).any():
        # The long moves of these variables may have hidden a bend in another.
        moves = np.where(is_found, of_bends, moves)
        of_bends = np.minimum(of_bends, _lengths_of_bends(sample, moves, candidates & ~is_found, heeded))
    lengths = np.minimum(lengths, of_bends)
    has_offset = _is_small_part(lengths, magnitudes)

    # A variable in which all the functions are straight can take a scale only from its rows.
    if not (is_straight := candidates & ~has_offset & signs.room_in_rows).any():
        return np.where(has_offset, lengths, 0.0)
    known = np.where(has_offset, lengths, np.maximum(sample.magnitudes, sizes) * (sample.x != 0))
    by_rows = np.minimum(_match_for_minor_terms(sample, known), _room_in_rows(sample))
    is_straight &= _is_small_part(by_rows, magnitudes)
    # They move together, since on a fine grid each alone has too small a share in f to bend it.
    if is_straight.any() and _bends(sample, _moves(sample, LONG_MOVE), np.flatnonzero(is_straight)).any():
        is_straight[:] = False
    return np.select([has_offset, is_straight], [lengths, by_rows])


def _moves(sample: Sample, share: float) -> Vector:
    """By about this share of |x|, within the box. They are uneven, so that they cancel in no difference."""
    x, box = sample.x, sample.program.box
    lengths = share * np.abs(x) * np.clip(np.abs(fixed_random_vector(x.size)), 0.5, 1.5)
    above, below = box.upper - x, x - box.lower
    return np.where(above >= below, np.minimum(lengths, above / 2), -np.minimum(lengths, below / 2))


def _is_small_part(lengths: Vector, magnitudes: Vector) -> Mask:
    return (FINEST * magnitudes < lengths) & (lengths < SMALL_PART * magnitudes)


def _lengths_of_bends(sample: Sample, moves: Vector, variables: Mask, heeded: Mask) -> Vector:
    """For each of these variables, the length over which a heeded function bends, or else inf."""
    lengths = np.full(moves.size, np.inf)
    for j, functions in _bending(sample, moves, np.flatnonzero(variables), heeded):
        lengths[j] = _length_of_bend(sample, j, moves[j], functions)
        if np.isfinite(lengths[j]):  # From within a well whose sides are straight, one side shows no bend.
            move = np.copysign(lengths[j], moves[j])
            lengths[j] = min(lengths[j], _length_of_bend(sample, j, move, functions, both_sides=True))
    return lengths


def _bending(sample: Sample, moves: Vector, group: Indices, heeded: Mask) -> Iterator[tuple[int, Mask]]:
    """The variables over whose moves some functions bend, each with those. They are found by halving."""
    if not group.size:
        return
    bends = _bends(sample, moves, group) & heeded
    if bends.any() and group.size == 1:
        yield int(group[0]), bends
    elif bends.any():
        for half in np.array_split(group, 2):
            yield from _bending(sample, moves, half, heeded)


def _bends(sample: Sample, moves: Vector, group: Indices) -> Mask:
    """The functions that leave their tangents when these variables make their moves."""
    move = np.zeros(moves.size)
    move[group] = moves[group]
    values, move = _values(sample), (sample.x + move) - sample.x
    linear = values + np.append(sample.A @ move, sample.g @ move)
    # The other variables count a little, since a row that is 0 may have no slope in these.
    weights = BEND * np.abs(move) + OF_VALUE * np.abs(moves)
    allowed = np.append(sample.abs_A @ weights, np.abs(sample.g) @ weights) + OF_VALUE * np.abs(values)
    return ~(np.abs(_values_at(sample, sample.x + move) - linear) <= allowed) & (allowed > 0)


def _length_of_bend(sample: Sample, j: int, move: float, functions: Mask, both_sides: bool = False) -> float:
    """The shortest move of one variable over which these functions bend. It is inf if they do over any.

    Only values are compared, since slopes from differences may span the whole bend.
    """
    x, values, unit = sample.x, _values(sample), np.arange(sample.x.size) == j
    length, straight_moves = np.full(values.size, np.inf), np.zeros(values.size)
    # One move may look straight by chance, as over whole periods of a wave, so it takes two in a row.
    while abs(move) > FINEST * abs(x[j]) and (is_open := functions & (straight_moves < 2)).any():
        move = (x[j] + move / SHORTENING) - x[j]
        near, far = (_values_at(sample, x + k * move * unit) for k in (1, 2))
        allowed = BEND * np.abs(near - values) + OF_VALUE * np.abs(values)
        is_straight = (np.abs(far - 2 * near + values) <= allowed) & np.isfinite(near)
        if both_sides and sample.program.box.contains(behind := x - move * unit):
            is_straight &= ~(np.abs(near - 2 * values + _values_at(sample, behind)) > allowed)
        length[is_open & ~is_straight] = np.inf
        length[is_open & is_straight & (straight_moves == 0) & (near != values)] = SHORTENING * abs(move)
        straight_moves = np.where(is_open, (straight_moves + 1) * is_straight, straight_moves)
    return float(length.min())


def _room_in_rows(sample: Sample) -> Vector:
    """How far each variable would have to move to bring the farthest of its rows to 0."""
    rows, columns, slopes = sparse.find(sample.abs_A)
    values = np.where(np.abs(sample.c) > OVER_NOISE * sample.c_noise, np.abs(sample.c), 0.0)
    return _longest(values[rows] / slopes, columns, sample.x.size)


def _match_for_minor_terms(sample: Sample, sizes: Vector) -> Vector:
    """For a variable whose term cancels in a row, the move that matches the row's far smaller terms."""
    rows, columns, slopes = sparse.find(sample.abs_A)
    terms = slopes * sizes[columns]
    is_minor = terms < SMALL_PART * (sample.abs_A @ sizes)[rows]
    minor = np.bincount(rows, terms * is_minor, sample.c.size)[rows]
    moves = np.where(is_minor | (minor == 0), 0.0, (minor + np.abs(sample.c[rows])) / slopes)
    return _longest(moves, columns, sizes.size)


def _longest(moves: Vector, variables: Indices, n: int) -> Vector:
    """For each variable the longest of its moves, or inf if it has none above 0."""
    longest = np.zeros(n)
    np.maximum.at(longest, variables, moves)
    return np.where(longest > 0, longest, np.inf)


def _values(sample: Sample) -> Vector:
    return np.append(sample.c, sample.f)


def _values_at(sample: Sample, x: Vector) -> Vector:
    """The rows and then f. They are NaN outside their domain."""
    try:
        return _values(sample.program.at(sample.program.box.project(x)))
    except (ArithmeticError, ValueError):
        return np.full(sample.c.size + 1, np.nan)
