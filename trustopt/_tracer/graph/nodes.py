"""The recorded computation: a graph that knows shapes but holds no intermediate values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from operator import attrgetter
from typing import Any

import numpy as np

Shape = tuple[int, ...]
JacobianEntries = tuple[Any, Any, Any]
"""The entries of a linear map between flattened arrays: rows, columns and weights."""

CONSTANT, POINT, DIRECTION = range(3)
"""The stages. A node is computed once a tape, once for each x, or once for each vector to multiply."""
COPIED_SIZE = 2**15
"""A constant up to this size is copied, in case the function uses it as a buffer."""
NODES_PER_CHECKPOINT = 251
"""About a millisecond of work. It is prime, so that a loop's constants cannot take every turn."""


class Op:
    """An operation. Subclasses add the derivative rules."""

    differentiable = True
    fresh = True
    """Whether the result is a new array, which shares no memory with the arguments."""
    ufunc: Any = None
    """Set if the operation can write its result over an argument."""

    def __init__(self, run: Callable[..., Any], key: Hashable = None) -> None:
        self.run = run
        self.key: Hashable = self if key is None else key
        """Equal for operations that do the same."""

    def kernel(self, node: Node) -> Callable[..., Any]:
        """What computes this node's value from the values of its arguments."""
        return self.run

    def work(self, node: Node) -> float:
        """The counted work of one call."""
        return 0.6 + 6e-4 * node.size if self.fresh else 0.25

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        """Reverse mode: what the node's cotangent adds to that of argument i."""
        raise NotImplementedError

    def push(self, g: Graph, node: Node, tangents: Sequence[Any], lead: Shape) -> Node:
        """Forward mode. A tangent is None if zero, and has the leading axes `lead` for many directions."""
        raise NotImplementedError

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries | None:
        """The Jacobian with respect to argument i, if its pattern is fixed. Weights are None if they vary."""
        return None

    def entry_count(self, node: Node, i: int) -> int:
        """About how many entries `links` would give, without making them."""
        return max(node.size, node.args[i].size)


class Passive(Op):
    """An operation that no derivative passes through: a comparison, an index, or a helper of a rule."""

    differentiable = False
    fresh = False


_LEAF = Passive(lambda: None)


class Node:
    """One value. `real` means float64; `active` means that it has a derivative with respect to x."""

    __slots__ = ("active", "args", "index", "op", "real", "shape", "size", "stage", "value")
    value: Any
    """Only constants have one."""

    def __init__(
        self, index: int, op: Op, args: tuple[Node, ...], shape: Shape, real: bool, stage: int, active: bool
    ) -> None:
        self.index, self.op, self.args, self.shape = index, op, args, shape
        self.size, self.real, self.stage, self.active = prod(shape), real, stage, active

    @property
    def ndim(self) -> int:
        return len(self.shape)


class Graph:
    """Makes nodes, in an order in which they can run. Repeats are merged, and constants are folded."""

    def __init__(self, checkpoint: Callable[[], None] = lambda: None) -> None:
        self.count = 0
        self.checkpoint = checkpoint
        """Called now and then as the graph grows, so that a time limit can raise."""
        self._known: dict[Hashable, Node] = {}

    def branch(self) -> Graph:
        """A graph that goes on from here. Its nodes stay its own, so threads can grow branches at once."""
        branch = Graph(self.checkpoint)
        branch.count, branch._known = self.count, self._known.copy()
        return branch

    def input(self, shape: Shape, stage: int, active: bool = False, real: bool = True) -> Node:
        self.count += 1
        return Node(self.count, _LEAF, (), shape, real, stage, active)

    def variables(self, shape: Shape) -> Node:
        """The input x, which is the same node for all recordings on this graph."""
        if "x" not in self._known:
            self._known["x"] = self.input(shape, POINT, active=True)
        return self._known["x"]

    def number(self, value: float) -> Node:
        key = value or repr(float(value))  # tells 0.0 from -0.0
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.input((), CONSTANT)
            node.value = np.float64(value)
        return node

    def constant(self, value: Any) -> Node:
        value = np.asarray(value)
        small = value.size <= COPIED_SIZE
        key = ("constant", value.shape, value.dtype, value.tobytes()) if small else ("shared", id(value))
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.input(value.shape, CONSTANT, real=value.dtype == float)
            node.value = value.copy()[()] if small else value
        return node

    def apply(self, op: Op, args: tuple[Node, ...], shape: Shape, real: bool = True) -> Node:
        key = (op.key, args)
        node = self._known.get(key)
        if node is None:
            stage, active = CONSTANT, False
            for arg in args:
                if arg.stage > stage:
                    stage = arg.stage
                if arg.active:
                    active = op.differentiable
            if not (self.count + 1) % NODES_PER_CHECKPOINT:
                self.checkpoint()
            self.count += 1
            node = Node(self.count, op, args, shape, real, stage, active)
            if stage == CONSTANT:
                node.value = op.kernel(node)(*[arg.value for arg in args])
            self._known[key] = node
        return node


@dataclass(frozen=True)
class Recording:
    graph: Graph
    x: Node
    output: Node
    """The function's value: a scalar, or else flattened."""
    guards: list[Node]
    """Nodes that raise `PathChanged` at an x where the function would do something else."""
    extended: bool
    """Whether plain autograd is no substitute: the function is not written for it, or changes data."""
    foreign_rules: frozenset[str] = frozenset()
    """The primitives whose derivatives come from a rule of autograd's or of the user's."""
    may_leak: bool = False
    """Whether a number that depends on x could have reached f unseen, as through a string or a buffer."""
    unboxes: bool = False
    """Whether the function looked at a plain value, which a tape would keep as a constant."""
    has_stand_ins: bool = False
    """Whether simpler calls stood in for a library's. They omit its checks, and may leave its domain."""
    solver_errors: Callable[[np.ndarray], np.ndarray] | None = None
    """If the function calls solvers: from x, three samples of what their errors do to its value."""

    @cached_property
    def nodes(self) -> list[Node]:
        """Those that the output and the guards need, in order."""
        return ancestors([self.output, *self.guards])

    @cached_property
    def mean_work(self) -> float:
        """The counted work of one of them."""
        return sum([node.op.work(node) for node in self.nodes]) / max(len(self.nodes), 1)


def ancestors(outputs: Iterable[Node], given: Collection[Node] = (), stage: int = POINT) -> list[Node]:
    """The nodes of `stage` or later that must run to get the outputs from the given ones, in order."""
    met, found = set(given), []
    pending = list(outputs)
    for node in pending:
        if node.stage >= stage and node not in met and node.args:
            met.add(node)
            found.append(node)
            pending += node.args
    return sorted(found, key=attrgetter("index"))


def positions(shape: Shape) -> Any:
    """An array of this shape that holds the flat position of each element."""
    return np.arange(prod(shape)).reshape(shape)


def broadcast_shape(a: Shape, b: Shape) -> Shape:
    if a == b or not b:
        return a
    if not a:
        return b
    if len(a) < len(b):
        a, b = b, a
    extra = len(a) - len(b)
    return a[:extra] + tuple([q if p == 1 else p for p, q in zip(a[extra:], b)])
