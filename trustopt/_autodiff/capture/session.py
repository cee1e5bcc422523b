"""Runs the user's function once on traced values, and leaves its data as a plain call would have."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from trustopt._autodiff import failures
from trustopt._autodiff.budget import Budget
from trustopt._autodiff.capture.door import Door
from trustopt._autodiff.capture.leftovers import Leftovers
from trustopt._autodiff.capture.places import place_of
from trustopt._autodiff.capture.primitives import our_boxes
from trustopt._autodiff.capture.recorder import Abort, Disguise
from trustopt._autodiff.capture.stand_ins import as_array
from trustopt._autodiff.capture.traced import Traced, TracedArray
from trustopt._autodiff.capture.twin.hooks import THIS_THREAD, resolve
from trustopt._autodiff.failures import Unrecordable, Untraceable, reason_for
from trustopt._autodiff.graph.linear import reshape
from trustopt._autodiff.graph.nodes import Graph, Node, Recording
from trustopt._autodiff.graph.number_types import to_floats
from trustopt._autodiff.tracing import QUIETLY
from trustopt._core import Vector


def record(
    fun: Callable[[Any], Any], x: Vector, scalar: bool, g: Graph, budget: Budget, disguise: Disguise
) -> Recording:
    """Raises `Untraceable`, or `Unrecordable` if plain autograd might do better.

    Recorded on an earlier recording's graph, the same computation ends in the very same node.
    """
    recorder = Door(g, budget, disguise)
    leftovers, root = Leftovers(recorder), g.variables(x.shape)
    leftovers.begin()
    THIS_THREAD.recordings += 1
    try:
        with our_boxes(), QUIETLY:
            recorder.check_limits()
            output = _output(resolve(fun)(TracedArray(x.copy(), root, recorder)), g)
    except Abort:
        if recorder.failure is None:  # it ends a recording that this one runs inside
            raise
    except (Unrecordable, Exception) as error:
        recorder.failure = recorder.failure or _explained(error)
    except BaseException as interruption:
        traceback.clear_frames(interruption.__traceback__)
        raise
    finally:
        THIS_THREAD.recordings -= 1
        recorder.close()
        kept_values = leftovers.replace(fun)
    extended = recorder.has_written or kept_values or not recorder.calls_autograd
    if failure := recorder.failure:
        raise Untraceable(str(failure)) if extended and type(failure) is Unrecordable else failure
    output = reshape(g, output, () if scalar and output.size == 1 else (output.size,))
    unboxes, rules = recorder.values_shown > 0, frozenset(recorder.foreign_rules)
    return Recording(
        g, root, output, [*recorder.guards], extended, rules, unboxes or recorder.has_adopted, unboxes
    )


def _output(result: Any, g: Graph) -> Node:
    result = as_array(result)
    if result.dtype.kind not in "fiub":
        raise Unrecordable("its value is not made of real numbers")
    if isinstance(result, Traced):
        return to_floats(g, result.node, result.dtype)[0]
    return g.constant(np.array(result, float))


def _explained(error: BaseException) -> BaseException:
    """A new exception, since the traceback of the old one holds traced values."""
    explained = Unrecordable(reason_for(error) + place_of(error))
    if failures.STRICT:
        explained.add_note("".join(traceback.format_exception(error)))
    return explained
