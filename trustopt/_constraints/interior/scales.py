"""The sizes of the variables, of f and of the rows, by which the method is free of the user's units.

Newton's step does not depend on them. The trust region, the first barrier parameter and the tolerances do.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from trustopt._constraints.program import Sample
from trustopt._core import Matrix, Vector
from trustopt._core.box import Box, Mask

AS_GOOD_AS_ZERO = 1e-12
"""A start this far below the largest one, like sin(π), is a 0 with a rounding error."""
SHARE_OF_IMPLIED = 0.1
"""A start is too small to be a variable's size if it is below this share of what the derivatives imply."""
WIDEST_DISAGREEMENT = 1e4
"""A row whose terms are all rounding errors implies a tiny size. It is kept within this factor of f's."""
OUTLIER = 1e8
"""A size this far above the known ones may stem from a slope that is only a rounding error. It waits for the
last pass, by when the variable's other rows may have implied a smaller one."""
SHRUNK, SHRUNK_IN_F = 1e-4, 1e-8
"""A size of f that has shrunk by the second factor leaves f only half of its digits."""
TEST_MOVE, MOST_CUTS = 0.03, 20
OVER_ROUNDING = 100.0
"""A bend counts if it is this many times the error in f."""
PASSES = 3
"""Each lets the variables with a size pass one on to those that share a row with them."""


def sizes_from_start(x0: Vector, box: Box) -> Vector:
    """|x0|, or 1 where that is 0, and never more than the width of the box."""
    sizes = np.where(_is_zero(x0), 1.0, np.abs(x0))
    return _within_width(sizes, box)


def sizes_from_derivatives(x0: Vector, sample: Sample, W: Matrix) -> Vector:
    """|x0|, but no less than a share of the move after which a variable matters to f or to some row."""
    box, is_zero = sample.program.box, _is_zero(x0)
    sizes, curvatures = np.where(is_zero, 0.0, np.abs(x0)), np.abs(W.diagonal())
    most = _within_width(np.where(is_zero, np.inf, sizes.max()), box)
    for passes_left in reversed(range(PASSES)):
        # A rate is the relative change in a function when the variable moves by 1.
        of_f = np.max(np.abs(sample.g) * sizes + curvatures * sizes**2)
        of_rows = np.maximum(np.abs(sample.c), _largest(sample.abs_A, sizes, axis=1))
        rates = _largest(sample.abs_A, _ratio(1.0, of_rows), axis=0)
        for_f = np.maximum(_ratio(np.abs(sample.g), of_f), np.sqrt(_ratio(curvatures, of_f)))
        rates = np.where(for_f > 0, np.clip(rates, for_f, WIDEST_DISAGREEMENT * for_f), rates)
        implied = np.minimum(_ratio(np.where(is_zero, 1.0, SHARE_OF_IMPLIED), rates), most)
        if passes_left and implied.any():
            implied[implied > OUTLIER * (sizes.max() or implied[implied > 0].min())] = 0.0
        sizes = np.maximum(sizes, implied)
        if sizes.all():
            break
    # f may suggest a tiny size for a variable at 0 that a violated row needs far away.
    is_out_of_reach = sample.violations > WIDEST_DISAGREEMENT * (sample.abs_A @ sizes)
    if is_out_of_reach.any():
        rates = _largest(sample.abs_A, _ratio(1.0, sample.violations * is_out_of_reach), axis=0)
        sizes = np.maximum(sizes, is_zero * _ratio(1.0, rates))
    plausible = max(np.abs(x0).max(), 1.0)
    is_guess = sizes == 0
    sizes = _borne_out(_within_width(np.where(is_guess, 1.0, sizes), box), plausible, sample)
    return _with_better_guesses(sizes, is_guess, sample)


def _with_better_guesses(sizes: Vector, is_guess: Mask, sample: Sample) -> Vector:
    """Cut back the size 1 of variables that are 0 and have no slope, if f would dwarf its terms over it."""
    terms = abs(sample.f) + np.abs(sample.g) @ (sizes * ~is_guess)
    for _ in range(MOST_CUTS if is_guess.any() and terms > 0 else 0):
        try:
            rise = sample.program.at(sample.x + _test_move(sample, sizes * is_guess)).f - sample.f
        except (ArithmeticError, ValueError):
            break
        if not abs(rise) > terms:
            break
        sizes = np.where(is_guess, TEST_MOVE * sizes, sizes)
    return sizes


def _test_move(sample: Sample, sizes: Vector) -> Vector:
    box = sample.program.box
    inward = np.where(box.upper - sample.x >= sample.x - box.lower, 1.0, -1.0)
    return box.project(sample.x + TEST_MOVE * inward * sizes) - sample.x


def _borne_out(sizes: Vector, plausible: float, sample: Sample) -> Vector:
    """Cut back sizes above the `plausible` one if the functions bend too much over them.

    A slope near 0 implies a huge size, which the run would never correct, as it does one that is too small.
    """
    box, values = sample.program.box, np.append(sample.c, sample.f)
    while (is_large := sizes > plausible).any():
        move = _test_move(sample, sizes * is_large)
        linear = values + np.append(sample.A @ move, sample.g @ move)
        terms = np.abs(values) + np.append(sample.abs_A @ sizes, np.abs(sample.g) @ sizes)
        with suppress(ArithmeticError, ValueError):
            there = sample.program.at(box.project(sample.x + move))
            if (np.abs(np.append(there.c, there.f) - linear) <= terms)[terms > 0].all():
                break
        sizes = np.where(is_large, np.maximum(TEST_MOVE * sizes, plausible), sizes)
    return np.minimum(sizes, plausible) if _bends_at_short_range(sizes, plausible, sample) else sizes


def _bends_at_short_range(sizes: Vector, plausible: float, sample: Sample) -> bool:
    """Whether f bends far too much for these sizes. A long move does not show that if f is bounded."""
    if not (is_large := sizes > plausible / TEST_MOVE).any():
        return False
    program, move = sample.program, _test_move(sample, np.where(is_large, plausible, 0.0))
    try:
        near, far = (program.at(sample.x + share * move).f - sample.f for share in (0.5, 1.0))
    except (ArithmeticError, ValueError):
        return False
    bend, terms = abs(far - 2 * near), abs(sample.f) + np.abs(sample.g) @ sizes
    is_clear = bend > abs(near) + OVER_ROUNDING * sample.f_noise
    return bool(is_clear and bend * (sizes.max() / plausible) ** 2 > terms)


def size_of_f(sample: Sample, W: Matrix, sizes: Vector) -> float:
    """How much f changes, on average, when one variable moves by its size."""
    return float(np.abs(sample.g) @ sizes + np.abs(W.diagonal()) @ sizes**2) / sizes.size


def were_far_too_large(sizes: Vector, f_size: float, end: Sample, W: Matrix) -> bool:
    """Whether a run has shrunk some variable, and the size of f, so far that its tolerances were too wide."""
    magnitudes = end.magnitudes
    has_shrunk = (magnitudes < SHRUNK * sizes).any() and magnitudes.any()
    return bool(has_shrunk and size_of_f(end, W, magnitudes) < SHRUNK_IN_F * f_size)


def sizes_of_rows(sample: Sample, sizes: Vector) -> Vector:
    """How much each row changes when the variables move by their sizes, or its value if it has no slope."""
    of_rows = sample.abs_A @ sizes
    return (
        of_rows
        if of_rows.all()
        else np.where(of_rows > 0, of_rows, np.where(sample.c, np.abs(sample.c), 1.0))
    )


def _is_zero(x0: Vector) -> Vector:
    return np.abs(x0) <= AS_GOOD_AS_ZERO * np.abs(x0).max()


def _ratio(above: Vector | float, below: Vector | float) -> Vector:
    """0 where there is nothing to divide by."""
    return np.where(below > 0, np.divide(above, below), 0.0)


def _within_width(sizes: Vector, box: Box) -> Vector:
    width = box.upper - box.lower
    return np.where(width > 0, np.minimum(sizes, width), sizes)


def _largest(entries: Matrix, factors: Vector, axis: int) -> Vector:
    """The largest product of an entry with its factor, in each row (axis 1) or in each column (axis 0)."""
    if isinstance(entries, np.ndarray):
        return (entries * (factors if axis else factors[:, None])).max(axis=axis, initial=0.0)
    listed, largest = sparse.coo_array(entries), np.zeros(entries.shape[1 - axis])
    np.maximum.at(largest, listed.coords[1 - axis], listed.data * factors[listed.coords[axis]])
    return largest
