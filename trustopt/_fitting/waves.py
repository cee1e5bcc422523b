"""Finds the frequency of data that look like a wave, and recognizes a fit that is an alias.

On a grid of spacing h, the frequencies ω and ω + 2πk/h give the same values. So they fit equally well, and
yet all but the lowest are wrong everywhere between the points.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from trustopt._core import Vector

FEWEST_POINTS = 8
"""Fewer points show neither a frequency nor a grid."""
FEWEST_CYCLES = 1.5
"""With fewer cycles, the data may as well be one peak or a step, and the plain search finds a wave too."""
OVERSAMPLING = 8
"""The periodogram is this much finer than one cycle over all the data."""
DOMINANT = 0.1
"""A wave is worth a try if it has this fraction of the variance about a straight line."""
OFF_GRID = 0.02
"""Points within this fraction of a step from a grid have its aliases, as when times are rounded."""
BETWEEN = (0.236, 0.382, 0.707, 1.0)
"""Places within a step at which the curve is looked at. They are uneven, so that no wave repeats at all."""
MOST_VARIATION = 1.6
"""A wave below Nyquist's frequency travels at most π/2 times as far as its samples do."""


def dominant_frequency(x: Vector, y: Vector) -> float | None:
    """The angular frequency at the periodogram's peak, or None if the data do not look like a wave."""
    if x.size < FEWEST_POINTS or not 0 < (span := np.ptp(x)) < np.inf:
        return None
    order, grid = np.argsort(x), np.linspace(0, 1, x.size)
    # The median step recovers a grid that has gaps, unless the points come in tight clusters.
    step = np.median(np.diff(x[order])) / span
    if 1 / (OVERSAMPLING * x.size) < step < 1 / x.size:
        grid = np.linspace(0, 1, round(1 / step) + 1)
    even = np.interp(grid, (x[order] - x[order[0]]) / span, y[order])
    centred = grid - 0.5
    even -= even.mean() + centred * (centred @ even) / (centred @ centred)  # Remove the best straight line.
    length = fft.next_fast_len(OVERSAMPLING * grid.size, real=True)
    amplitudes = np.abs(fft.rfft(even, length))
    peak = int(amplitudes.argmax())
    cycles = peak * (grid.size - 1) / length
    is_dominant = 2 * amplitudes[peak] ** 2 > DOMINANT * grid.size * (even @ even)
    return 2 * np.pi * cycles / span if is_dominant and cycles >= FEWEST_CYCLES else None


def ways_to_write(frequency: float) -> Vector:
    """The p that gives this angular frequency to sin(px), sin(2πpx), sin(x/p) and sin(2πx/p).

    Each comes again for half the frequency, which the square of the sine doubles.
    """
    rates = np.array([frequency, frequency / (2 * np.pi), frequency / 2, frequency / (4 * np.pi)])
    return np.concatenate([rates, 1 / rates])


def grid_step(x: Vector) -> float | None:
    """The spacing of an even grid on which all x lie, perhaps with gaps and repeats; or None."""
    steps = np.diff(np.unique(x))
    if steps.size + 1 < FEWEST_POINTS or not np.isfinite(steps).all():
        return None
    step = float(np.mean(steps[steps < 1.5 * steps.min()]))
    multiples = steps / step
    is_even = np.abs(multiples - np.round(multiples)).max() < 2 * OFF_GRID
    return step if is_even and np.median(multiples) < 1 / OFF_GRID else None


def is_alias(curve: Callable[[Vector], Vector], x: Vector, step: float) -> bool:
    """Whether the curve goes up and down between the points of the grid more than they can show."""
    first = curve(x)
    rises = np.diff(first[np.argsort(x)])
    if (rises >= 0).all() or (rises <= 0).all():
        return False
    path = np.array([first, *(curve(np.minimum(x + fraction * step, x.max())) for fraction in BETWEEN)])
    # A narrow peak may turn within a step or two, so the two longest are left out. An alias turns in most.
    between = np.sort(np.abs(np.diff(path, axis=0)).sum(axis=0))[:-2].sum()
    across = np.abs(path[-1] - first).sum()
    return bool(between > MOST_VARIATION * across + 1e-3 * np.ptp(first))
