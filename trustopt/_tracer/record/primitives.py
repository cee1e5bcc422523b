"""Makes autograd's primitives report to the recorder where no instrumented code calls them, as in `grad`.

For each call of a primitive on boxes, autograd unboxes the arguments, calls the function, makes a node of the
arguments' own node class, and boxes the result. Our node class records the call, and our entry in autograd's
table of box types hands back the traced result.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import autograd.numpy as anp
import numpy as np
from autograd.extend import Box, register_notrace

from trustopt._tracer.private_names import AutogradNode, notrace_primitives, subvals
from trustopt._tracer.process import with_cleanup, with_lock
from trustopt._tracer.values.contracts import Arguments, Function, Keywords, Recorder, Value

T = TypeVar("T")


class RecorderNode(AutogradNode):
    """The node that autograd makes for each call of a primitive on our values. It holds the traced result."""

    __slots__ = ("recorder", "result")
    recorder: Value
    """A `CallRecorder`, whose module imports this one."""
    result: Value

    def __init__(
        self,
        value: Value,
        fun: Value,
        args: Arguments,
        kwargs: Keywords,
        argnums: Sequence[int],
        parents: Sequence[RecorderNode],
    ) -> None:
        self.recorder = parents[0].recorder
        traced = subvals(args, [(i, parent.result) for i, parent in zip(argnums, parents)])
        # Unboxing counts as a look at a plain value, but this one is recorded after all.
        self.recorder.values_shown -= len(parents)
        self.result = self.recorder.note_primitive(fun, value, traced, kwargs)

    def initialize_root(self, recorder: Recorder, result: Value) -> None:
        self.recorder, self.result = recorder, result


class StoppedRecorderNode(RecorderNode):
    """The node of a value whose recording has ended. Every primitive takes such a value as plain."""

    __slots__ = ()


class _EveryPrimitive:
    def __contains__(self, primitive: Value) -> bool:
        return True


notrace_primitives[StoppedRecorderNode] = _EveryPrimitive()

# These depend on shapes and types alone.
for _fun in (anp.size, anp.isscalar, anp.zeros_like, anp.ones_like, anp.empty_like):
    register_notrace(RecorderNode, _fun)

_BOXED_TYPES = {np.ndarray, float, complex, bool, int, tuple, list, dict}
"""The types that a primitive may return."""
_BOXED_TYPES |= {np.dtype(code).type for code in "?bhilqBHILQefdgFDG"}
_lock = threading.RLock()
_recordings: set[object] = set()
"""A token for each recording that is running, in any thread."""
_usual_boxes: dict[type, Function] = {}
"""autograd's own entries in its table of box types."""


def _new_box(value: Value, level: float, node: object) -> Value:
    return node.result if type(node) is RecorderNode else _usual_boxes[type(value)](value, level, node)


_OUR_BOXES = dict.fromkeys(_BOXED_TYPES, _new_box)


def with_our_boxes(work: Callable[[], T]) -> T:
    """Runs `work` with our entries in autograd's table of box types.

    Other traces still get their usual boxes. The table is restored when the last recording in the process
    ends.
    """
    table, recording = Box.type_mappings, object()

    def redirect() -> None:
        _recordings.add(recording)
        _usual_boxes.update(
            {kind: table[kind] for kind in _BOXED_TYPES if table.get(kind, _new_box) is not _new_box}
        )
        table.update(_OUR_BOXES)

    def restore() -> None:
        _recordings.discard(recording)
        if not _recordings and table.get(float) is _new_box:
            for kind in _BOXED_TYPES - _usual_boxes.keys():
                table.pop(kind, None)
            table.update(_usual_boxes)

    def redirect_and_work() -> T:
        with_lock(_lock, redirect)
        return work()

    return with_cleanup(lambda: with_lock(_lock, restore), redirect_and_work)
