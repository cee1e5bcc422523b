"""The profile intervals of a result, which are made to agree with each other.

Each profile follows one valley of f. Where two components can trade places, another valley may be lower at a
supposed end. The profile of another parameter often leads into it, and its points then serve as starts.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.optimize import OptimizeWarning

from trustopt._core.warnings import warn
from trustopt._result.uncertainty.profile import LowerMinimum, Profile

NEARLY_PARABOLIC = 0.15
"""A profile has no second valley nearby if its ends are within this fraction of those of a parabola."""
MOST_COMPARED = 12
"""With more parameters than this, the profiles that were not asked for would cost too much."""


def intervals(profiles: Sequence[Profile], chosen: Sequence[int], quantile: float) -> list[list[float]]:
    """The two ends for each `chosen` position among the `profiles` of all the parameters."""
    try:
        return _intervals(profiles, chosen, quantile)
    except LowerMinimum as found:
        better = np.array2string(found.args[0], separator=", ", threshold=12)
        warn(f"The intervals are NaN, since x is not the best fit. Fit again from {better}.", OptimizeWarning)
        return [[math.nan, math.nan] for _ in chosen]


def _intervals(profiles: Sequence[Profile], chosen: Sequence[int], quantile: float) -> list[list[float]]:
    @cache
    def alone(index: int) -> tuple[float, float]:
        return profiles[index].interval(quantile)

    compared = range(len(profiles)) if len(profiles) <= MOST_COMPARED else chosen
    is_bent = [not _is_nearly_parabolic(profiles[index], alone(index), quantile) for index in chosen]
    fits = []
    for index in compared if any(is_bent) else ():
        alone(index)
        fits += profiles[index].fits_within(quantile)

    found = []
    for index, bent in zip(chosen, is_bent):
        profile, ends = profiles[index], list(alone(index))
        for side, bound in enumerate(profile.bounds):
            ends[side] = profile.extended(ends[side], bound, quantile, fits if bent else [])
            if math.isnan(ends[side]):
                profile.warn_of_unknown(bound)
        found.append(ends)
    return found


def _is_nearly_parabolic(profile: Profile, ends: tuple[float, float], quantile: float) -> bool:
    """Whether each end that is not a bound lies about where the standard error puts it."""
    half_width = quantile * profile.error or math.inf
    return all(
        abs(abs(end - profile.centre) / half_width - 1) <= NEARLY_PARABOLIC
        for end, bound in zip(ends, profile.bounds)
        if end != bound or math.isinf(end)
    )
