"""Plain autograd's reverse mode, made safe for threads."""

from __future__ import annotations

import itertools

from autograd.extend import VJPNode, vspace
from autograd.tracer import isbox

from trustopt._tracer.private_names import backward_pass, new_box, require_autograd_internals, toposort
from trustopt._tracer.values.contracts import Array, Function, Value

_traces_begun = itertools.count(2)


def new_level() -> float:
    """Returns a trace level above all that we gave out before, and below all of autograd's own (0, 1, ...).

    autograd treats the trace with the higher level as the inner one. Its counter goes up and down, so two
    threads can give the same level to nested traces. Ours never repeats, and a `grad` inside the user's
    function still counts as the inner trace.
    """
    return -1 / next(_traces_begun)


class Pullback:
    """Traces `fun` at x. `value` is fun(x), and a call multiplies by the transposed Jacobian."""

    def __init__(self, fun: Function, x: Array) -> None:
        require_autograd_internals()
        level = new_level()
        result = fun(new_box(x, level, VJPNode.new_root()))
        traced = isbox(result) and result._trace == level
        self.value: Value = result._value if traced else result
        self._end: VJPNode | None = result._node if traced else None
        self._x = x

    def __call__(self, cotangent: Value) -> Array:
        return vspace(self._x).zeros() if self._end is None else backward_pass(cotangent, self._end)

    def operations(self) -> int:
        """Counts the derivative rules that one call runs."""
        return 0 if self._end is None else sum(1 for _ in toposort(self._end))
