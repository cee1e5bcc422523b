"""The recorded computation: a graph of operations that knows shapes but holds no intermediate values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from math import prod
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from trustopt._core import Indices

Shape = tuple[int, ...]
Array = NDArray[np.float64]
"""Floats of any shape. Where the shape is (), a NumPy scalar may take the place of the array."""
Mask = NDArray[np.bool_]
Value: TypeAlias = Any
"""What a node evaluates to. Most are arrays, but a call of the user's own primitive may return any object."""
Kernel = Callable[..., Value]
"""Computes a node's value from the values of its arguments."""
JacobianEntries = tuple[Indices, Indices, Array | float | None]
"""A sparse Jacobian between flattened arrays: rows, columns and values. Values that vary with x are None."""
ArgumentTangents: TypeAlias = "Sequence[Node | None]"
"""The tangent of each argument of a node, or None where it is zero."""

CONSTANT, POINT, DIRECTION = range(3)
"""The stages. A node is computed once for a tape, once for each x, or once for each vector to multiply."""
COPIED_SIZE = 2**15
"""A constant up to this size is copied, in case the function uses it as a buffer."""
NODES_PER_CHECKPOINT = 251
"""About a millisecond of work. It is prime, so that a loop's constants cannot take every turn."""
EVERY_ARGUMENT = range(2**31)
"""For `Op.linear_arguments`, however many arguments a node has."""


class Kind(Enum):
    """How the elements of an operation's result depend on those of its arguments."""

    ELEMENTWISE = auto()
    """Each depends on the corresponding element of each argument, after broadcasting."""
    SELECTION = auto()
    """Each is one element of the first argument: a slice, a reshape, a transpose or a gather."""
    PLACEMENT = auto()
    """Each argument goes to a slice of the result: a concatenation, or the transpose of slicing."""
    SUMMATION = auto()
    """Each is a sum of elements of the first argument, with weights that have no derivative."""
    MATRIX = auto()
    """A dense matrix product, solve, factorization or determinant."""
    OPAQUE = auto()
    """Unknown. The derivatives come from autograd's rule, at every point anew."""
    OTHER = auto()


class Op:
    """An operation. Subclasses add the derivative rules, and set the attributes that describe them."""

    name: str
    kind = Kind.OTHER
    differentiable = True
    linear_arguments: Collection[int] = ()
    """The positions of the arguments in which the result is linear."""
    is_product = False
    """Whether it is linear in each of those alone, as ab is, and not in all together, as a + b is."""
    lists_entries = False
    """Whether the operation implements `jacobian_entries`."""
    fresh = True
    """Whether the result is a new array, which shares no memory with the arguments."""
    ufunc: np.ufunc | None = None
    """Set if the operation can write its result over an argument."""

    def __init__(self, run: Kernel, key: Hashable = None, name: str = "") -> None:
        """Operations with equal keys do the same, so that a graph can merge their nodes."""
        self.run = run
        self.key: Hashable = self if key is None else key
        self.name = name or getattr(run, "__name__", type(self).__name__)

    def kernel(self, node: Node) -> Kernel:
        """The function that computes this node, which may be a faster one than `run` for its shape."""
        return self.run

    def work(self, node: Node) -> float:
        """The counted work of one call, in nominal microseconds: an overhead, and a cost for each element."""
        return 0.6 + 6e-4 * node.size if self.fresh else 0.25

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        """Reverse mode: what the node's cotangent adds to that of argument i."""
        raise NotImplementedError

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        """Forward mode: the node's tangent, from those of its arguments. At least one is not None.

        For several directions at once, each tangent has the leading axis `batch_shape`. Otherwise that is ().
        """
        raise NotImplementedError

    def jacobian_entries(self, node: Node, i: int) -> JacobianEntries | None:
        """The Jacobian with respect to argument i; None unless its pattern is the same at every x."""
        return None

    def entry_count(self, node: Node, i: int) -> int:
        """About how many entries `jacobian_entries` would give, without making them."""
        return max(node.size, node.args[i].size)


class Passive(Op):
    """An operation that no derivative passes through: a guard, an index, or a helper of a rule."""

    differentiable = False
    fresh = False


class PassiveElementwise(Passive):
    """A passive operation on each element alone, such as a comparison or a conversion to integers."""

    kind = Kind.ELEMENTWISE


_INPUT = Passive(lambda: None, name="input")


class Node:
    """One value of the computation: the result of `op` on `args`, or an input if there are none.

    `index` orders the nodes so that arguments come first. `real` means that the value is float64,
    and `active` that it has a derivative with respect to x.
    """

    __slots__ = ("active", "args", "index", "op", "real", "shape", "size", "stage", "value")
    value: Value
    """Only constants have one."""

    def __init__(
        self, index: int, op: Op, args: tuple[Node, ...], shape: Shape, real: bool, stage: int, active: bool
    ) -> None:
        self.index, self.op, self.args, self.shape = index, op, args, shape
        self.size, self.real, self.stage, self.active = prod(shape), real, stage, active

    def __repr__(self) -> str:
        return f"#{self.index} = {self.op.name}({', '.join(f'#{arg.index}' for arg in self.args)})"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def is_linear(self) -> bool:
        """Whether the node is affine in its active arguments, so that it has no second derivatives."""
        return self._is_affine_in([i for i, arg in enumerate(self.args) if arg.active])

    def has_constant_jacobian(self) -> bool:
        """Whether the node is affine in all arguments that are not constants."""
        return self._is_affine_in([i for i, arg in enumerate(self.args) if arg.stage != CONSTANT])

    def _is_affine_in(self, places: list[int]) -> bool:
        if self.op.is_product and len(places) > 1:
            return False
        return all(map(self.op.linear_arguments.__contains__, places))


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
        """A new node whose value is given from outside."""
        self.count += 1
        return Node(self.count, _INPUT, (), shape, real, stage, active)

    def variables(self, shape: Shape) -> Node:
        """The input x, which is the same node for all recordings on this graph."""
        if "x" not in self._known:
            self._known["x"] = self.input(shape, POINT, active=True)
        return self._known["x"]

    def number(self, value: float) -> Node:
        """A constant scalar."""
        key = value or repr(float(value))  # As numbers, 0.0 and -0.0 would be the same key.
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.input((), CONSTANT)
            node.value = np.float64(value)
        return node

    def constant(self, value: ArrayLike) -> Node:
        """A constant array. A small one is copied and known by its contents, a large one by its identity."""
        array = np.asarray(value)
        small = array.size <= COPIED_SIZE
        key = ("constant", array.shape, array.dtype, array.tobytes()) if small else ("shared", id(array))
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.input(array.shape, CONSTANT, real=array.dtype == float)
            node.value = array.copy()[()] if small else array
        return node

    def apply(self, op: Op, args: tuple[Node, ...], shape: Shape, real: bool = True) -> Node:
        """The node of `op` on `args`, whose result has this shape. On constants it is evaluated at once."""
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
    """One call of the user's function, as the part of a graph between `x` and `output`."""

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
        """The nodes that the output and the guards need, in order."""
        return ancestors([self.output, *self.guards])

    @cached_property
    def has_angles(self) -> bool:
        """Whether it takes a polar angle, whose second derivatives lose their digits next to the origin."""
        return any(node.active and node.op.name == "arctan2" for node in self.nodes)

    @cached_property
    def mean_work(self) -> float:
        """The counted work of one of those nodes, on average."""
        return sum([node.op.work(node) for node in self.nodes]) / max(len(self.nodes), 1)


def ancestors(outputs: Iterable[Node], given: Collection[Node] = (), stage: int = POINT) -> list[Node]:
    """The nodes of `stage` or later that must run to get the outputs from the given ones, in order."""
    visited, found = set(), []
    given = given if isinstance(given, (set, dict)) else set(given)  # A copy would make some loops quadratic.
    pending = list(outputs)
    for node in pending:  # The list grows while it is walked.
        if node.stage >= stage and node not in visited and node.args and node not in given:
            visited.add(node)
            found.append(node)
            pending += node.args
    return sorted(found, key=attrgetter("index"))


def rewritten(g: Graph, outputs: Sequence[Node], rule: Callable[[Node], Node | None]) -> list[Node]:
    """The outputs, after each node has been replaced by what the rule makes of it, if anything.

    The rule sees a node with its arguments already replaced. Nodes that nothing changes stay the same.
    """
    new: dict[Node, Node] = {}
    for node in ancestors(outputs):
        args = tuple([new.get(arg, arg) for arg in node.args])
        copy = node if args == node.args else g.apply(node.op, args, node.shape, node.real)
        new[node] = rule(copy) or copy
    return [new.get(node, node) for node in outputs]


def first_tangent(tangents: ArgumentTangents) -> Node:
    """The tangent of an operation that is differentiable in its first argument alone."""
    tangent = tangents[0]
    assert tangent is not None
    return tangent


def positions(shape: Shape) -> Indices:
    """An array of this shape that holds the flat position of each element."""
    return np.arange(prod(shape)).reshape(shape)


def broadcast_shape(a: Shape, b: Shape) -> Shape:
    """`np.broadcast_shapes` for two shapes that are known to match, in a fraction of its time."""
    if a == b or not b:
        return a
    if not a:
        return b
    if len(a) < len(b):
        a, b = b, a
    extra = len(a) - len(b)
    return a[:extra] + tuple([q if p == 1 else p for p, q in zip(a[extra:], b)])
