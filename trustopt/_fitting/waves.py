"""Finds the frequency of data that look like a wave, and recognizes a fit that is an alias.

On a grid of spacing h, the frequencies ω and ω + 2πk/h give the same values. So they fit equally well, and
yet all but the lowest are wrong everywhere between the points.
"""

import math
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
FALSE_ALARMS = 1e-3
"""About this fraction of residuals that are only noise seem to have a wave."""
FINER, MOST_NODES = 8, 100_000
"""Uneven points go to a grid with this many nodes for each, up to the second number."""
CLEARLY_HIGHER = 1.5
"""A peak beyond Nyquist's frequency must have this many times the power of any below it."""
SAME_PHASE = 0.4
"""Points cannot show a wave if this fraction of them have one phase, as on a logarithmic axis."""
OFF_GRID = 0.02
"""Points within this fraction of a step from a grid have its aliases, as when times are rounded."""
BETWEEN = (0.236, 0.382, 0.707, 1.0)
"""Places within a step at which the curve is looked at. They are uneven, so that no wave repeats at all."""
MOST_VARIATION = 1.6
"""A wave below Nyquist's frequency travels at most π/2 times as far as its samples do."""


def dominant_frequency(x: Vector, y: Vector) -> float | None:
    """The angular frequency at the periodogram's peak, or None if the data do not look like a wave."""
    frequency, share = _peak_of_periodogram(x, y)
    return frequency if share > DOMINANT else None


def significant_frequency(x: Vector, r: Vector) -> float | None:
    """The angular frequency of a wave in the residuals r, or None if noise could give as high a peak."""
    frequency, share = _peak_of_periodogram(x, r)
    return frequency if share * x.size / 2 > math.log(x.size / FALSE_ALARMS) else None


def _peak_of_periodogram(x: Vector, y: Vector) -> tuple[float, float]:
    """Its angular frequency, and its share of the variance about a straight line. That is 0 for no wave.

    Each point goes to the nearest node of a grid, and the other nodes are 0, so uneven x need no more than
    one Fourier transform.
    """
    if x.size < FEWEST_POINTS or not 0 < (span := np.ptp(x)) < np.inf:
        return 0.0, 0.0
    places = (x - x.min()) / span
    centred = places - places.mean()
    y = y - y.mean() - centred * (centred @ y) / (centred @ centred)
    step, usual_step = grid_step(places), max(np.median(np.diff(np.sort(places))), 1 / (FINER * x.size))
    is_even = step is not None and step > 1 / (FINER * x.size)
    steps = round(1 / step) if step and is_even else min(FINER * x.size, max(MOST_NODES, x.size))
    length = fft.next_fast_len(OVERSAMPLING * (steps + 1), real=True)
    powers = np.abs(fft.rfft(np.bincount(np.rint(places * steps).astype(int), y), length)) ** 2
    cycles = np.arange(powers.size) * steps / length
    # Uneven points can show a faster wave than their spacing, but nearly even ones have aliases there.
    peak = int((powers / np.where(cycles * usual_step > 0.5, CLEARLY_HIGHER, 1.0)).argmax())
    share = 2 * powers[peak] / x.size / ((y @ y) or math.inf)
    is_seen = is_even or abs(np.exp(2j * np.pi * cycles[peak] * places).mean()) < SAME_PHASE
    return 2 * np.pi * cycles[peak] / span, share if is_seen and cycles[peak] >= FEWEST_CYCLES else 0.0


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
