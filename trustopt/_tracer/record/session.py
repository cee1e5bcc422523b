"""Runs the user's function once on traced values, and leaves its data as a plain call would have."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from functools import cache

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import ChangedData, Unrecordable, Untraceable, reason_for
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Graph, Node, Recording
from trustopt._tracer.graph.number_types import to_floats
from trustopt._tracer.instrument.calls import traceable
from trustopt._tracer.instrument.recovery import FAILURES, Refused
from trustopt._tracer.private_names import require_autograd_internals
from trustopt._tracer.process import collector_paused, quietly, with_cleanup
from trustopt._tracer.record.calls import CallRecorder
from trustopt._tracer.record.kept_values import KeptValues
from trustopt._tracer.record.primitives import with_our_boxes
from trustopt._tracer.record.recorder import ReportPlainTypes
from trustopt._tracer.record.snapshot import BRIEF, Snapshot
from trustopt._tracer.record.undo import Undo, frames_of_other_threads
from trustopt._tracer.rules.stand_ins import as_array
from trustopt._tracer.values.contracts import Function, Value
from trustopt._tracer.values.proxies import MIXED_RECORDINGS, THIS_THREAD, plain
from trustopt._tracer.values.traced import Traced, TracedArray


@quietly
@collector_paused
def record(
    fun: Function,
    x: Vector,
    scalar: bool,
    g: Graph,
    budget: Budget,
    plain_types: ReportPlainTypes,
    undo: Undo,
    keep_result: Callable[[Value], None] = lambda result: None,
) -> Recording:
    """Runs fun once at x on traced values, and returns its operations.

    It raises `Untraceable`, or `Unrecordable` if plain autograd might do better, but only after fun has
    ended. If `g` is an earlier recording's graph, the same computation ends in the very same node.
    If it gives up and fun goes on to return, `keep_result` gets what was returned.
    """
    require_autograd_internals()
    recorder, root = CallRecorder(g, budget, plain_types), g.variables(x.shape)
    recorder.check_limits()
    kept_values, output = KeptValues(recorder, fun), None
    if recorder.is_running:
        # An error can still escape, as from `assert type(x) is np.ndarray`. The call is then undone.
        before = Snapshot(fun, BRIEF)
        recorder.can_be_undone = cache(lambda: before.is_complete and not frames_of_other_threads())
        try:
            output = undo.attempt(lambda: _traced_call(fun, x, recorder, kept_values), before)
        except ChangedData:
            raise
        except Exception as error:
            recorder.failure = recorder.failure or Unrecordable(reason_for(error))
        finally:
            recorder.can_be_undone = lambda: False  # A recorder that lives on must not keep the copies.
        if recorder.written_arrays:
            undo.keep_copies(before.as_they_were(recorder.written_arrays))
    # Plain autograd is no substitute if the function changes data, or is not written for autograd.
    extended = recorder.has_written or kept_values.were_kept or not recorder.calls_autograd
    if failure := recorder.failure:
        if recorder.plain_result is not None:
            keep_result(recorder.plain_result)
        raise Untraceable(str(failure)) if extended and type(failure) is Unrecordable else failure
    assert output is not None
    output = reshape(g, output, () if scalar and output.size == 1 else (output.size,))
    unboxes, rules = recorder.values_shown > 0, frozenset(recorder.foreign_rules)
    return Recording(
        g,
        root,
        output,
        [*recorder.guards],
        extended,
        rules,
        unboxes or recorder.has_traced_forms,
        unboxes,
        has_stand_ins=recorder.has_stand_ins,
    )


def _traced_call(fun: Function, x: Vector, recorder: CallRecorder, kept_values: KeptValues) -> Node | None:
    """Calls fun on a traced x, and then cleans up. Returns the node of its value, or None on giving up."""
    g, checkpoint, outer_recorders = recorder.graph, recorder.graph.checkpoint, THIS_THREAD.recorders

    def call() -> Node | None:
        kept_values.begin()
        THIS_THREAD.recorders = (recorder, *outer_recorders)
        g.checkpoint, recorder.after_stop = recorder.check_time, kept_values.replace_in_running_function
        try:
            # No variable may hold the traced x, or it would count as a value that the function kept.
            return _output(traceable(fun)(TracedArray(x.copy(), g.variables(x.shape), recorder)), recorder)
        except BaseException as error:
            recorder.after_stop = lambda: False
            if isinstance(error, FAILURES):
                recorder.stop_for(error)
            traceback.clear_frames(error.__traceback__)  # Their variables hold traced values.
            if isinstance(error, (Refused, Unrecordable)):
                raise Untraceable from None
            raise

    def clean_up() -> None:
        recorder.close()
        THIS_THREAD.recorders, g.checkpoint, recorder.after_stop = outer_recorders, checkpoint, lambda: False
        kept_values.replace()

    return with_our_boxes(lambda: with_cleanup(clean_up, call))


def _output(result: Value, recorder: CallRecorder) -> Node | None:
    """Returns the node of what the function returned, as real numbers."""
    if not recorder.is_running:
        recorder.plain_result = plain(result)
        return None
    try:
        result = as_array(result)
        if result.dtype.kind not in "fiub":
            raise Unrecordable("its value is not made of real numbers")
        if not isinstance(result, Traced):
            return recorder.graph.constant(np.array(result, float))
        if result.recorder is not recorder:
            recorder.refuse(MIXED_RECORDINGS)
        return to_floats(recorder.graph, result.node, result.dtype)[0]
    except FAILURES as error:
        recorder.stop_for(error)
        return None
