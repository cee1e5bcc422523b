"""Solves blocks of fits: in step where the ending is plain, and else one by one in the general loop."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._core.state import Code, Status
from trustopt._many.job import Block, Job
from trustopt._many.table import NOT_REACHED, Rows, Table
from trustopt._objectives.layout import Layout
from trustopt._solve.in_step.algebra import MANY
from trustopt._solve.in_step.costs import CostOfMany
from trustopt._solve.in_step.descent import CONVERGED, Fits, descend, is_the_same_value
from trustopt._solve.in_step.hopeless import NOISE
from trustopt._solve.in_step.step import Bounds
from trustopt._solve.in_step.verdict import Verdict, judge
from trustopt._tracer import Formula, Undo, Unrecordable, batched_formula, in_parallel, replaying

KEPT_RECORDINGS = 16
"""A function that branches on its data has a recording for each way through it."""
MOST_WASTED_RECORDINGS = 3
"""After so many in a row that served no other fit than their own, the rest of the block goes one by one."""
CHECKED_EVERY = 64
"""One fit in so many is held against a plain call of the user's function."""


class _Recording(NamedTuple):
    formula: Formula
    is_literal: bool
    """Whether it holds all that the function does. If not, every fit is held against a plain call."""


class _Ended(NamedTuple):
    """Fits that have ended in step. The last axis of each array is the batch."""

    rows: Rows
    fits: Fits
    is_plain: Mask
    is_hopeless: Mask
    covariance: Vector


class BlockSolver:
    """Keeps the recordings of a job from block to block. Only its own thread calls the user's function."""

    def __init__(self, job: Job, in_step: int, advance: Callable[[int], object] = lambda count: None) -> None:
        """`in_step` fits move together on each thread. `advance` is told of the fits that are done."""
        self._job, self._in_step, self._advance = job, in_step, advance
        self._recordings: dict[int, list[_Recording]] = defaultdict(list)
        self.first_error: Exception | None = None
        self.has_run = False
        """Whether any fit has ended without an exception."""

    @np.errstate(all="ignore")
    def solve(self, arrays: Sequence[Any], table: Table) -> None:
        """Fills in the table, which has a row for each row of the arrays."""
        block = self._job.block(arrays, len(table.f))
        table.x0[:], block.starts = block.x0.T, block.x0.copy()
        for fits, reason in reversed(block.faults):
            table.end(np.flatnonzero(fits), Status(Code.NOT_FINITE, reason))
        self._solve_in_step(block, np.flatnonzero(block.may_move_in_step & _is_open(table)), table)
        rest = np.flatnonzero(_is_open(table)).tolist()
        self._advance(len(table.f) - len(rest))
        for row in rest:
            self._solve_alone(block, row, table)
            self._advance(1)

    def _solve_in_step(self, block: Block, pending: Rows, table: Table) -> None:
        kept, wasted = self._recordings[len(block.data)], 0
        for recording in list(kept):
            pending = self._replay(recording, block, pending, table)
        while pending.size and wasted < MOST_WASTED_RECORDINGS:
            count, first = pending.size, int(pending[0])
            if new := _record(block, first):
                pending = self._replay(new, block, pending, table)
            pending = pending[pending != first]
            wasted = wasted + 1 if pending.size == count - 1 else 0
            if new and not wasted and len(kept) < KEPT_RECORDINGS:
                kept.append(new)

    def _replay(self, recording: _Recording, block: Block, rows: Rows, table: Table) -> Rows:
        """Moves the fits for which the recording holds at their start, and gives the others."""
        parts = [rows[k : k + self._in_step] for k in range(0, rows.size, self._in_step)]
        move = partial(_replayed, recording.formula, block)
        groups = [
            ended for ended in (in_parallel(move, parts) if len(parts) > 1 else map(move, parts)) if ended
        ]
        for ended in groups:
            _write(block, ended, _confirmed(block, ended, recording.is_literal), table)
            self.has_run = True
        return np.setdiff1d(rows, np.concatenate([rows[:0], *[ended.rows for ended in groups]]), True)

    def _solve_alone(self, block: Block, row: int, table: Table) -> None:
        try:
            result = block.alone(row)
        except MemoryError:
            raise
        except Exception as error:  # One bad row must not cost the user all the others.
            self.first_error = self.first_error or error
            table.end(row, Status(Code.NOT_FINITE, f"The fit raised {type(error).__name__}: {error}"))
            return
        self.has_run, layout = True, Layout.of(result.x)[0]
        table.x[row], table.f[row] = layout.flatten(result.x), result._value()[1]
        table.active_mask[row] = layout.flatten(result.active_mask)
        table.nit[row], table.points[row] = result.get("nit", 0), block.points[row]
        if result.success:
            with suppress(ValueError):  # The errors are refused, and stay NaN.
                table.covariance[row] = result._covariance.matrix()
        table.end(row, Status(result.status, result.message))


def _is_open(table: Table) -> Mask:
    return table.status == NOT_REACHED.code


def _record(block: Block, row: int) -> _Recording | None:
    x, data = block.starts[:, row].copy(), [np.asarray(array[row]) for array in block.data]
    if not np.isfinite(f := _plain_value(block, row, x)):
        return None
    undo = Undo.after_a_call(partial(_plain_value, block, row), x, f)
    found = batched_formula(block.function, x, data, not block.is_vector, undo)
    return _Recording(*found) if found and (found[0].is_linear or not block.is_start_a_guess) else None


def _plain_value(block: Block, row: int, x: Vector) -> float:
    """f by a plain call. It is NaN if that fails, or has less than double precision."""
    with suppress(Exception):  # The fit on its own will say what is wrong.
        value = block.function(x.copy(), *[array[row].copy() for array in block.data])
        if isinstance(value, float) or (type(value) is np.ndarray and value.dtype == float):
            if block.is_vector:
                return block.loss(np.asarray(value)).cost if block.loss else float(np.dot(value, value)) / 2
            return np.asarray(value).item()
    return np.nan


def _replayed(formula: Formula, block: Block, rows: Rows) -> _Ended | None:
    """An operation that fails for the whole batch leaves its fits to be solved one by one."""
    with suppress(Unrecordable), replaying():
        return _move_in_step(formula, block, rows)
    return None


def _move_in_step(formula: Formula, block: Block, rows: Rows) -> _Ended | None:
    """Solve these fits together. It calls nothing of the user's but a loss, so it may run on any thread."""
    fixed, holds = formula.prepared([np.moveaxis(array[rows], 0, -1).copy() for array in block.data])
    if not (chosen := np.flatnonzero(np.broadcast_to(holds, rows.shape))).size:
        return None
    cost, own = CostOfMany(formula, fixed, block.is_vector, block.loss), rows[chosen]
    bounds = Bounds(*[side.take(own, -1) for side in block.bounds]) if block.is_bounded else None
    x0 = block.starts.take(own, -1)
    at_start = cost(x0, chosen, np.full(chosen.size, not block.is_vector))
    fits = descend(
        cost, x0, at_start, bounds, chosen, lambda slow: block.hopeless(cost, slow, rows[slow.rows])
    )
    # A start that was moved off a special value may need another recording.
    has_started = np.isfinite(fits.f0)
    block.starts[:, rows[fits.rows[~has_started]]] = fits.x[:, ~has_started]
    if not (fits := fits.take(np.flatnonzero(has_started))).rows.size:
        return None
    verdict, rows = judge(cost, fits), rows[fits.rows]
    is_hopeless = np.zeros(rows.size, bool)
    if (others := np.flatnonzero(~verdict.is_plain)).size:
        is_hopeless[others] = block.hopeless(cost, fits.take(others), rows[others])
    covariance = _with_held(block.covariances(cost, fits, verdict, rows), fits, verdict)
    fits.x = verdict.x
    return _Ended(rows, fits, verdict.is_plain, is_hopeless, covariance)


def _with_held(covariance: Vector, fits: Fits, verdict: Verdict) -> Vector:
    """The covariance as a single result has it: 0 for a fixed variable, and NaN for one on a bound."""
    if fits.bounds is None or (held := verdict.held) is None:
        return covariance
    on_bound = held & (fits.bounds.lower < fits.bounds.upper)
    return np.where(on_bound | on_bound[:, None], np.nan, np.where(held | held[:, None], 0.0, covariance))


def _confirmed(block: Block, ended: _Ended, is_literal: bool) -> Mask:
    """The fits that are done, without those whose value a plain call of the user's function contradicts."""

    def agree(places: Rows) -> Mask:
        fits = ended.fits.take(places)
        plain = np.array([_plain_value(block, row, x) for row, x in zip(ended.rows[places], fits.x.T)])
        return is_the_same_value(MANY, plain, fits.model.f, fits.x, fits.model)

    is_done = ended.is_plain | ended.is_hopeless
    done = np.flatnonzero(is_done)
    # The sample has the last fit too, so that it is never the recorded one alone.
    if not (is_literal and agree(np.append(done[:-1:CHECKED_EVERY], done[-1:])).all()):
        is_done[done] = agree(done)
    return is_done


def _write(block: Block, ended: _Ended, is_done: Mask, table: Table) -> None:
    for chosen, ending in (is_done & ended.is_plain, CONVERGED), (is_done & ended.is_hopeless, NOISE):
        rows, fits = ended.rows[chosen], ended.fits
        table.x[rows], table.f[rows] = fits.x.T[chosen], fits.model.f[chosen]
        table.nit[rows], table.points[rows] = fits.nit[chosen], block.points[rows]
        if fits.bounds:
            table.active_mask[rows] = np.where(
                fits.x <= fits.bounds.lower, -1, fits.x >= fits.bounds.upper
            ).T[chosen]
        if ending is CONVERGED:
            table.covariance[rows] = ended.covariance.T[chosen]
        table.end(rows, ending)
