"""Runs the user's function once on traced values, and leaves its data as a plain call would have."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import Unrecordable, Untraceable, reason_for
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Graph, Node, Recording
from trustopt._tracer.graph.number_types import to_floats
from trustopt._tracer.instrument.calls import traceable
from trustopt._tracer.instrument.recovery import FAILURES, Refused
from trustopt._tracer.process import collector_paused, quietly, with_cleanup
from trustopt._tracer.record.calls import CallRecorder
from trustopt._tracer.record.kept_values import KeptValues
from trustopt._tracer.record.primitives import with_our_boxes
from trustopt._tracer.record.recorder import ReportPlainTypes
from trustopt._tracer.record.snapshot import BRIEF, attempted
from trustopt._tracer.rules.stand_ins import as_array
from trustopt._tracer.values.proxies import MIXED_RECORDINGS, THIS_THREAD
from trustopt._tracer.values.traced import Traced, TracedArray


@quietly
@collector_paused
def record(
    fun: Callable[[Any], Any],
    x: Vector,
    scalar: bool,
    g: Graph,
    budget: Budget,
    plain_types: ReportPlainTypes,
) -> Recording:
    """Raises `Untraceable`, or `Unrecordable` if plain autograd might do better, but never through fun.

    Recorded on an earlier recording's graph, the same computation ends in the very same node.
    """
    recorder, root = CallRecorder(g, budget, plain_types), g.variables(x.shape)
    recorder.check_limits()
    kept_values, output = KeptValues(recorder, fun), None
    if recorder.is_running:
        # An error can still escape, as from `assert type(x) is np.ndarray`. The call is then undone.
        try:
            output = attempted(fun, x, lambda: _traced_call(fun, x, recorder, kept_values), BRIEF)
        except Exception as error:
            recorder.failure = recorder.failure or Unrecordable(reason_for(error))
    extended = recorder.has_written or kept_values.were_kept or not recorder.calls_autograd
    if failure := recorder.failure:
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


def _traced_call(
    fun: Callable[[Any], Any], x: Vector, recorder: CallRecorder, kept_values: KeptValues
) -> Node | None:
    """The node of fun's value, or None if the recording has stopped."""
    g, checkpoint, outer_recorders = recorder.graph, recorder.graph.checkpoint, THIS_THREAD.recorders

    def call() -> Node | None:
        kept_values.begin()
        THIS_THREAD.recorders = (recorder, *outer_recorders)
        g.checkpoint, recorder.after_stop = recorder.check_time, kept_values.replace_in_running_function
        try:
            return _output(traceable(fun)(TracedArray(x.copy(), g.variables(x.shape), recorder)), recorder)
        except BaseException as error:
            recorder.after_stop = lambda: False
            if isinstance(error, FAILURES):
                recorder.stop_for(error)
            traceback.clear_frames(error.__traceback__)
            if isinstance(error, (Refused, Unrecordable)):
                raise Untraceable from None
            raise

    def clean_up() -> None:
        recorder.close()
        THIS_THREAD.recorders, g.checkpoint, recorder.after_stop = outer_recorders, checkpoint, lambda: False
        kept_values.replace()

    return with_our_boxes(lambda: with_cleanup(clean_up, call))


def _output(result: Any, recorder: CallRecorder) -> Node | None:
    if not recorder.is_running:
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
