"""Takes differences with the steps that `Intervals` suggests, and again where a step proves wrong.

A step is too long if the values bend so much that no parabola fits, and too short if their change is lost in
the noise. Most steps are right at once, so the searches here seldom cost a call after the first point.
"""

import numpy as np

from trustopt._core import DenseMatrix, Indices, Vector, altered
from trustopt._core.box import Mask
from trustopt._objectives.differences.intervals import (
    FORWARD_RISE,
    MOST_BEND,
    NEAR_ZERO,
    STEPS_PER_SCALE,
    Intervals,
    Site,
)
from trustopt._objectives.differences.offsets import SHRINK
from trustopt._objectives.differences.stencils import Neighbourhood, Stencil, norms
from trustopt._objectives.objective import Objective
from trustopt._objectives.rounding import CLEAR

MOST_TRIES = 12
"""How often one search may change a variable's step."""
GROW = 1e4
"""Each try multiplies a first step by this, for as long as it changes nothing."""
WORTH_REPEATING = 10
"""A difference is taken again only if the better step is longer or shorter by this factor."""
CLEAR_RISE = 1e3
"""A change below this many times the noise counts as no response to the step."""
FARTHEST, FARTHEST_FROM_ZERO, FARTHEST_FROM_TINY = 1e30, 1e8, 1e-3
"""How long a first step may grow in search of a response: if no variable gives one; if this one starts at
0; and if it starts so near 0 that its value may be what is left of an earlier fit."""
CURVATURE_SURPRISE = 1e3
"""A step that came from a measured curvature is tested only if the curvature has grown by this factor."""
ABRUPT_SHARE = 1 / 9
"""A bend is no curvature if a much shorter step keeps this share of it."""
VANISHED_BEND = 1e-7
"""No smooth function's curvature shrinks by this factor along with the step."""
LEAST_SHRINK = 4
"""Near the spacing of the doubles, a shorter step is tried only if it is this many times shorter."""
SETTLED_CHANGE = 0.01
"""A curvature is confirmed if a shorter step changes it by less than this fraction."""
MISFIT_IN_NOISE = 30
"""A parabola fits a value if it misses by less than this many times the noise, and a tenth of the rise."""
PART_OF_A_STEP = 0.382
"""Where a parabola is tested. Rounding errors would repeat at a simple fraction."""
STRAIGHT = 0.01
"""Values are straight over a step if they bend by less than this fraction of their rise."""
STEP_RATIO = 6.0
"""Between neighbours in the sequence of steps from which one is chosen for Richardson's extrapolation."""


def forward_slopes(intervals: Intervals, site: Site, variables: Indices, steps: Vector) -> DenseMatrix:
    """Slopes by forward differences, and by central ones for a variable whose step no longer suits."""
    noise = intervals.noise(site)
    moves, rises = site.around.forward(variables, steps)
    slopes, changes = rises / moves[:, None], norms(rises)
    suits = changes < 1e-2 * site.around.size + 100 * FORWARD_RISE * noise  # NaN does not.
    if np.count_nonzero(changes) < changes.size:
        suits &= ~((changes == 0) & (intervals.slope[variables] > 0))  # Such a step is too short.
    intervals.slope[variables[suits]] = norms(slopes)[suits]
    if np.count_nonzero(suits) < suits.size:
        slopes[~suits] = central_stencil(intervals, site, variables[~suits]).slopes
    return slopes


def first_point(objective: Objective, x: Vector) -> Vector | None:
    """Where a run's first `central_stencil` makes its first call. None if the bounds leave no room for it."""
    start, point = float(x[0]), x.copy()
    step = objective.precision ** (1 / 3) * (abs(start) or objective.sizes.typical[0])
    above, below = objective.domain.upper[0] - start, start - objective.domain.lower[0]
    point[0] += (start + (step if above >= step else -step)) - start
    return point if max(above, below) >= 2 * step else None


def central_stencil(intervals: Intervals, site: Site, variables: Indices) -> Stencil:
    """Central differences, taken again for each variable whose step turns out too long or too short."""
    is_new, had_slope = intervals.longest_sound[variables] == 0, intervals.slope[variables] > 0
    stencil = site.around.central(variables, _steps_to_try(intervals, site, variables, is_new))
    was_shortened = _shorten(intervals, site, variables, stencil, is_new)
    intervals.remember(site, variables, stencil)
    may_be_too_long = np.ones_like(is_new) if intervals.test_offsets(site) else ~is_new

    may_be_too_short = is_new
    if np.count_nonzero(may_be_too_long):
        # After a long move of x, the curvature that chose a step may have been far too small.
        wanted, taken = intervals.central_steps(site)[variables], np.abs(stencil.first)
        is_stale = may_be_too_long & (wanted < taken / WORTH_REPEATING)
        if np.count_nonzero(is_stale):
            stencil[is_stale] = site.around.central(variables[is_stale], wanted[is_stale])
            intervals.remember(site, variables, stencil)
        is_lost = norms(stencil.first_rise) == 0
        has_vanished = np.count_nonzero(is_lost) and (had_slope & (_larger_change(stencil) == 0)).any()
        if has_vanished and _may_have_few_digits(site.around) and site.measure_noise():
            was_shortened[:] = False
        may_be_too_short = is_new | is_stale | is_lost | (wanted > WORTH_REPEATING * taken)

    if np.count_nonzero(may_be_too_short):
        _lengthen(intervals, site, variables, stencil, (~was_shortened).nonzero()[0], is_new, had_slope)
    intervals.longest_sound[variables] = np.maximum(intervals.longest_sound[variables], np.abs(stencil.first))
    return stencil


def _steps_to_try(intervals: Intervals, site: Site, variables: Indices, is_new: Mask) -> Vector:
    """The textbook's step for a variable that is new, and for any other the one that its past suggests."""
    if not (new := np.count_nonzero(is_new)):
        return intervals.central_steps(site)[variables]
    x = site.around.x
    relative = intervals.objective.precision ** (1 / 3) * intervals.narrowing
    textbook = np.maximum(relative * np.where(x == 0, site.sizes, np.abs(x)), site.shortest)[variables]
    if new == is_new.size:
        return textbook
    return np.where(is_new, textbook, intervals.central_steps(site)[variables])


def stencil_with_given_steps(intervals: Intervals, site: Site, variables: Indices, steps: Vector) -> Stencil:
    """Central differences with the user's steps. One that is lost in the noise is lengthened.

    That happens to a relative step when its variable nears 0.
    """
    stencil = site.around.central(variables, steps)
    changes = _larger_change(stencil)
    is_clear = changes > CLEAR_RISE * intervals.noise(site)
    intervals.remember(site, variables[is_clear], stencil[is_clear])

    is_near_zero = np.abs(site.around.x[variables]) < NEAR_ZERO * site.sizes[variables]
    least_change = np.where(is_near_zero, FORWARD_RISE, CLEAR_RISE) * intervals.noise(site)
    lost = np.flatnonzero(changes < least_change)
    if lost.size:
        ours = central_stencil(intervals, site, variables[lost])
        is_longer = np.abs(ours.first) > np.abs(stencil.first[lost])
        stencil[lost[is_longer]] = ours[is_longer]
    return stencil


def start_over(intervals: Intervals, site: Site, variables: Indices, steps: Vector) -> None:
    """Replace what is known of some variables by what these steps show, which are known to be sound."""
    intervals.remember(site, variables, site.around.central(variables, steps))
    intervals.narrowing[variables] = 1.0
    intervals.longest_sound[variables] = SHRINK * steps


def steps_for_extrapolation(intervals: Intervals, site: Site) -> Vector:
    """The steps at which an extrapolated difference best agrees with the one at the next longer step."""
    around, objective = site.around, intervals.objective
    usual = intervals.central_steps(site)
    if around.value.size > 1 and objective.noise.deviations is not None:
        # These steps suit the noise already. Far longer ones may lead where a solver in the model never ends.
        return usual
    steps, pending = usual.copy(), np.arange(usual.size)
    noise = max(objective.precision * around.size, objective.noise.level(around.size))
    for _ in range(4):  # Each round can shorten a step 18 times.
        middle = np.maximum(steps, STEP_RATIO**2 * site.shortest)[pending]
        candidates = np.outer(STEP_RATIO ** np.arange(-2, 4), middle)
        stencils = [around.central(pending, h) for h in candidates]
        slopes = np.array([stencil.slopes for stencil in stencils])
        extrapolated = slopes[:-1] - np.diff(slopes, axis=0) / (STEP_RATIO**2 - 1)
        disagreements = np.array([norms(gap) for gap in np.diff(extrapolated, axis=0)])
        errors = disagreements + noise / candidates[:-2]
        # Steps that are too short to change the values agree perfectly, on a slope of 0.
        has_changed = np.array([norms(s.first_rise) + norms(s.second_rise) > 0 for s in stencils[:-2]])
        errors[~(np.isfinite(errors) & has_changed)] = np.inf
        best, is_found = errors.argmin(axis=0), np.isfinite(errors.min(axis=0))
        steps[pending[is_found]] = 2 * candidates[best, np.arange(best.size)][is_found]
        pending = pending[is_found & (best == 0)]  # The shortest was best, so a shorter may be better still.
        if not pending.size:
            break
    return np.minimum(steps, np.maximum(usual, 1e-3 * site.sizes * intervals.narrowing))


def _shorten(intervals: Intervals, site: Site, variables: Indices, stencil: Stencil, is_new: Mask) -> Mask:
    """Shorten the steps over which the values bend much, until a shorter one confirms the curvature.

    This changes `stencil`, and returns which of its steps were shortened.
    """
    around, was_shortened = site.around, np.zeros(variables.size, bool)
    is_as_expected = norms(stencil.curvatures) <= CURVATURE_SURPRISE * intervals.curvature[variables]
    pending = (is_new | ~is_as_expected).nonzero()[0]
    if not pending.size:
        return was_shortened
    x = np.abs(around.x[variables])
    for _ in range(MOST_TRIES):
        current = stencil[pending]
        is_bent = _has_room(site, variables[pending], current) & _bends_much(
            current, around.size, intervals.noise(site)
        )
        if not np.count_nonzero(is_bent):
            break
        current, pending = current[is_bent], pending[is_bent]
        shorter = _shorter(site, variables[pending], current)
        growth = norms(shorter.curvatures) / norms(current.curvatures)

        # A bend that does not shrink with the step is a narrow feature of f, or noise, or a jump.
        is_abrupt = shorter.bends > ABRUPT_SHARE * current.bends
        is_two_sided = is_abrupt & _is_on_both_sides(current)  # A jump would show on one side only.
        is_narrow = is_two_sided & _is_above_any_noise(around, stencil, current)
        is_abrupt &= ~_zoom_in(site, variables[pending], shorter, is_narrow)
        # A bend that vanishes altogether may have been the last digit of rounded values.
        if is_abrupt.any() or (_may_have_few_digits(around) and (growth < VANISHED_BEND).any()):
            if site.measure_noise():
                break
            is_abrupt &= ~_zoom_in(site, variables[pending], shorter, is_two_sided & ~is_narrow)
        if is_abrupt.any():
            at_a_jump = pending[is_abrupt]
            stencil[at_a_jump] = around.beside_a_jump(variables[at_a_jump], current[is_abrupt])

        # The shorter step is taken if the curvature has not settled, or if the longer biases the slope.
        is_too_short = (norms(shorter.first_rise) == 0) & np.isfinite(norms(current.slopes))
        is_settled = np.abs(growth - 1) < SETTLED_CHANGE
        bias = norms(shorter.slopes - current.slopes) * np.abs(current.first)
        is_biased = bias > 1e-4 * norms(current.first_rise) + MOST_BEND * intervals.noise(site)
        is_better = ~(is_abrupt | is_too_short) & (is_biased | ~is_settled)
        stencil[pending[is_better]] = shorter[is_better]
        was_shortened[pending[is_better]] = True
        pending = pending[is_better & ~is_settled]

    if np.count_nonzero(narrowed := was_shortened & (x > 0)):
        relative_steps = np.abs(stencil.first[narrowed] / x[narrowed])
        intervals.narrowing[variables[narrowed]] = np.minimum(STEPS_PER_SCALE * relative_steps, 1.0)
    return was_shortened


def _has_room(site: Site, variables: Indices, stencil: Stencil) -> Mask:
    """Whether the spacing of the doubles allows each step to be much shorter."""
    return np.abs(stencil.first) > LEAST_SHRINK * site.shortest[variables]


def _shorter(site: Site, variables: Indices, stencil: Stencil) -> Stencil:
    return site.around.central(
        variables, np.maximum(np.abs(stencil.first) / SHRINK, site.shortest[variables])
    )


def _bends_much(stencil: Stencil, size: float, noise: float) -> Mask:
    """Whether each bend is not finite, or not small beside the values' `size`, their rise and their noise."""
    slight = 1e-6 * size + 1e-3 * norms(stencil.first_rise) + 10 * MOST_BEND * noise
    return ~(stencil.bends <= slight) | ~np.isfinite(norms(stencil.slopes))


def _is_on_both_sides(stencil: Stencil) -> Mask:
    changes = _changes(stencil)
    return changes.min(axis=0) > 1e-3 * changes.max(axis=0)


def _is_above_any_noise(around: Neighbourhood, everyone: Stencil, bent: Stencil) -> Mask:
    """Whether each change is too large for noise, which shows in every variable and is small beside f."""
    least_bend = everyone.bends.min(where=norms(everyone.first_rise) > 0, initial=np.inf)
    return _changes(bent).min(axis=0) > min(0.1 * around.size, 1e5 * least_bend)


def _zoom_in(site: Site, variables: Indices, stencil: Stencil, chosen: Mask) -> Mask:
    """Shorten steps that may span a whole peak or period, until the changes shrink along with them.

    Returns for which of the `chosen` rows that happened, and changes those in `stencil`.
    """
    pending, is_resolved = chosen.nonzero()[0], np.zeros(variables.size, bool)
    current = stencil[pending]
    for _ in range(MOST_TRIES // 2):
        has_room = _has_room(site, variables[pending], current)
        if not has_room.any():
            break
        pending, current = pending[has_room], current[has_room]
        shorter = _shorter(site, variables[pending], current)
        before, after = _changes(current), _changes(shorter)
        # A smooth function's change would shrink as much as the step. Two thirds of that will do.
        allowed = 1.5 * before.max(axis=0) * np.abs(shorter.first / current.first)
        is_smooth = (after.min(axis=0) > 0) & (after.max(axis=0) < allowed)
        is_resolved[pending[is_smooth]], stencil[pending[is_smooth]] = True, shorter[is_smooth]
        pending, current = pending[~is_smooth], shorter[~is_smooth]
    return is_resolved


def _lengthen(
    intervals: Intervals,
    site: Site,
    variables: Indices,
    stencil: Stencil,
    pending: Indices,
    is_new: Mask,
    had_slope: Mask,
) -> None:
    """Lengthen the steps that are lost in the noise, for as long as the longer agrees with the shorter.

    This changes `stencil`, in the rows that `pending` lists.
    """
    starts_at_zero, sizes = site.around.x[variables] == 0, site.sizes[variables]
    at_first = stencil[np.arange(variables.size)]
    site = altered(site, sizes=site.sizes.copy())
    if intervals.objective.noise.deviations is None:
        site.sizes[variables[is_new & starts_at_zero]] = FARTHEST_FROM_ZERO  # Their true size is unknown.
    for _ in range(MOST_TRIES):
        noise, steps, changes = intervals.noise(site), np.abs(stencil.first), _larger_change(stencil)
        wanted = intervals.central_steps(site)[variables]
        has_no_effect = changes < CLEAR_RISE * noise
        is_unknown = is_new & has_no_effect
        if np.count_nonzero(is_unknown):
            farthest = np.where(starts_at_zero, FARTHEST_FROM_ZERO, FARTHEST_FROM_TINY)
            # The least of 1e-12 saves many tries after a start such as 1e-300.
            grown = np.minimum(np.maximum(GROW * steps, 1e-12), FARTHEST if has_no_effect.all() else farthest)
            wanted[is_unknown] = np.maximum(wanted, grown)[is_unknown]
        is_lost = (changes == 0) & (site.around.value.size > 1)
        if np.count_nonzero(is_lost):
            wanted[is_lost & had_slope] = intervals.longest_sound[variables[is_lost & had_slope]]
        pending = pending[wanted[pending] > WORTH_REPEATING * steps[pending]]
        if not pending.size:
            break

        # The parabola of the longer step must predict the rise over the shorter.
        current, longer = stencil[pending], site.around.central(variables[pending], wanted[pending])
        change = norms(current.first_rise)
        misfit = norms(longer.rises_over(current.first) - current.first_rise)
        is_sound = _fits(misfit, change, noise)
        # Residuals that are straight over the longer step only lost the shorter in rounding.
        if np.count_nonzero(is_lost):
            is_sound |= is_lost[pending] & (longer.bends < STRAIGHT * norms(longer.first_rise))
        is_missing = (change == 0) & _may_have_few_digits(site.around)
        may_be_noise = np.isfinite(misfit) & ~is_sound & ((change > MISFIT_IN_NOISE * noise) | is_missing)
        if np.count_nonzero(may_be_noise) and site.measure_noise():
            is_sound = np.isfinite(misfit)
        is_sound &= np.abs(longer.first) > 2 * np.abs(current.first)  # The box may have had no room for it.
        pending = pending[is_sound]
        stencil[pending] = longer[is_sound]
        intervals.remember(site, variables[pending], stencil[pending])

    # A search that went far and found nothing shows no scale. The variable may act once others have moved.
    far = np.flatnonzero(is_new & (np.abs(stencil.first) > sizes))
    if far.size:
        in_vain = far[~_is_a_real_response(site, variables[far], stencil[far], intervals.noise(site))]
        stencil[in_vain] = at_first[in_vain]
        intervals.remember(site, variables[in_vain], stencil[in_vain])


def _is_a_real_response(site: Site, variables: Indices, stencil: Stencil, noise: float) -> Mask:
    """Whether each parabola stands clear of the noise, and predicts one more value within its step.

    After a long step, the rounding of x itself can change the values by far more than their usual noise.
    """
    is_real = _larger_change(stencil) > CLEAR * noise
    clear = stencil[is_real]
    moves, rises = site.around.along(variables[is_real], PART_OF_A_STEP * clear.first)
    is_real[is_real] = _fits(norms(clear.rises_over(moves) - rises), norms(rises), noise)
    return is_real


def _may_have_few_digits(around: Neighbourhood) -> bool:
    """Whether a rise of exactly 0 may mean that f is rounded. Residuals, and an f of 0, have other tests."""
    return around.value.size == 1 and around.size > 0


def _fits(misfit: Vector, change: Vector, noise: float) -> Mask:
    return misfit <= MISFIT_IN_NOISE * noise + 0.1 * change


def _changes(stencil: Stencil) -> DenseMatrix:
    """The norms of the rises over the first moves and over the second, as two rows."""
    return np.array([norms(stencil.first_rise), norms(stencil.second_rise)])


def _larger_change(stencil: Stencil) -> Vector:
    return np.maximum(norms(stencil.first_rise), norms(stencil.second_rise))
