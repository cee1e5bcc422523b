"""Lets autograd's primitives report to the recorder where no twin calls them, as in an inner gradient."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import autograd.numpy as anp
import numpy as np
from autograd.tracer import Box, Node, notrace_primitives, register_notrace
from autograd.util import subvals

from trustopt._tracer.process import with_cleanup, with_lock

T = TypeVar("T")


class RecorderNode(Node):
    """What autograd makes for each call of a primitive on our values. It holds the traced result."""

    __slots__ = ("recorder", "result")

    def __init__(self, value: Any, fun: Any, args: Any, kwargs: Any, argnums: Any, parents: Any) -> None:
        self.recorder: Any = parents[0].recorder
        traced = subvals(args, [(i, parent.result) for i, parent in zip(argnums, parents)])
        self.recorder.values_shown -= len(parents)  # autograd unboxed them, and has told us what for
        self.result = self.recorder.note_primitive(fun, value, traced, kwargs)

    def initialize_root(self, recorder: Any, result: Any) -> None:
        self.recorder, self.result = recorder, result


class StoppedRecorderNode(RecorderNode):
    """The mark of a value whose recording has ended. Every primitive takes it as plain."""

    __slots__ = ()


class _Everything:
    def __contains__(self, primitive: Any) -> bool:
        return True


notrace_primitives[StoppedRecorderNode] = _Everything()

# These depend on shapes and types alone.
for _fun in (anp.size, anp.isscalar, anp.zeros_like, anp.ones_like, anp.empty_like):
    register_notrace(RecorderNode, _fun)

_KINDS = {np.ndarray, float, complex, bool, int, tuple, list, dict}
_KINDS |= {np.dtype(code).type for code in "?bhilqBHILQefdgFDG"}
_lock = threading.RLock()
_recordings: set[object] = set()
_usual_boxes: dict[type, Any] = {}


def _new_box(value: Any, level: float, node: Any) -> Any:
    return node.result if type(node) is RecorderNode else _usual_boxes[type(value)](value, level, node)


_OUR_BOXES = dict.fromkeys(_KINDS, _new_box)


def with_our_boxes(work: Callable[[], T]) -> T:
    """While any thread records, autograd's table of box types asks us. Other traces get their usual boxes."""
    table, recording = Box.type_mappings, object()

    def redirect() -> None:
        _recordings.add(recording)
        _usual_boxes.update(
            {kind: table[kind] for kind in _KINDS if table.get(kind, _new_box) is not _new_box}
        )
        table.update(_OUR_BOXES)

    def restore() -> None:
        _recordings.discard(recording)
        if not _recordings and table.get(float) is _new_box:
            for kind in _KINDS - _usual_boxes.keys():
                table.pop(kind, None)
            table.update(_usual_boxes)

    def redirect_and_work() -> T:
        with_lock(_lock, redirect)
        return work()

    return with_cleanup(lambda: with_lock(_lock, restore), redirect_and_work)
