"""The numbers and arrays that the user's function gets while it is recorded.

Each holds the plain value that NumPy computed, and the node of the graph that computes it again. Whatever is
done to one goes to its recorder's `call`. Comparisons and indices are traced too, so that they are replayed.
Where Python needs a plain value, as for an `if`, the tape gets a guard.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from autograd.extend import Box

from trustopt._core import is_finite
from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.linear import Index
from trustopt._tracer.graph.nodes import Node
from trustopt._tracer.graph.powers import NORM_LIKE
from trustopt._tracer.private_names import ArrayBox
from trustopt._tracer.values.contracts import Function, Recorder, Value
from trustopt._tracer.values.memory import Memory, Sources, owner_of
from trustopt._tracer.values.proxies import (
    NUMBERS,
    Proxy,
    add_operators,
    dispatch,
    for_output,
    guarded_value,
    plain,
)


def _untraceable_setter(name: str) -> Callable[[Value, Value], None]:
    """Makes the setter of an attribute such as `shape`.

    It stops the recording, and sets the plain array's.
    """

    def assign(traced: Value, value: Value) -> None:
        traced.recorder.stop_because(f"it assigns to an array's {name}")
        setattr(traced.value, name, plain(value))

    return assign


class Traced(Proxy, ArrayBox):
    """A traced number, and the base of traced arrays.

    It is one of autograd's boxes, so that autograd's primitives report to the recorder too.
    """

    __slots__ = ("node", "recorder", "value")

    def __init__(self, value: Value, node: Node, recorder: Recorder) -> None:
        self.value, self.node, self.recorder = value, node, recorder

    # What autograd reads from a box
    _value = property(lambda self: for_output(self))
    _trace = property(lambda self: self.recorder.level)
    _node = property(lambda self: self.recorder.autograd_node(self))

    shape = property(lambda self: getattr(self.value, "shape", ()), _untraceable_setter("shape"))
    ndim = property(lambda self: getattr(self.value, "ndim", 0))
    size = property(lambda self: getattr(self.value, "size", 1))
    dtype = property(lambda self: np.asarray(self.value).dtype)
    T = property(lambda self: np.transpose(self))
    real = property(lambda self: np.real(self), _untraceable_setter("real"))
    imag = property(lambda self: np.imag(self), _untraceable_setter("imag"))
    __iter__: Value = None  # Else Python would loop over a number by `__getitem__`.

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, key: Value) -> Value:
        return self.recorder.call(operator.getitem, (self, key), {})

    def __array__(self, dtype: Value = None, copy: bool | None = None) -> Value:
        value = guarded_value(self)
        # A running recording gives out a copy, since a write to shared memory would go unrecorded.
        return np.array(value, dtype, copy=self.recorder.is_running or copy)

    def __array_namespace__(self, *, api_version: str | None = None) -> Value:
        return np

    def __bool__(self) -> bool:
        # The guard is on `x != 0`, which holds at many points, and not on x itself.
        return bool(guarded_value(self != 0 if is_active(self) else self))

    def __int__(self) -> int:
        return int(guarded_value(np.trunc(self) if is_active(self) else self))

    def __index__(self) -> int:
        operator.index(self.value)  # Raises the usual TypeError for a float, before a guard would give up.
        return operator.index(guarded_value(self))

    def __float__(self) -> float:
        return float(guarded_value(self))

    def __complex__(self) -> complex:
        return complex(guarded_value(self))

    def __hash__(self) -> int:
        """Hashes by the node.

        A cache keyed by x then misses its plain entries, but finds what it stores now.
        """
        return id(self.node) if self.node and self.node.active else hash(guarded_value(self))

    def __round__(self, digits: int | None = None) -> Value:
        return dispatch(round, self, digits)

    def __divmod__(self, other: Value) -> Value:
        return self // other, self % other

    def __reduce__(self) -> Value:
        """Pickles as the plain value, by way of `[value][0]`."""
        return operator.getitem, ([for_output(self)], 0)

    def __copy__(self, memo: Value = None) -> Value:
        return np.copy(self) if type(self) is TracedArray else self

    __deepcopy__ = __copy__

    def copy(self, order: str = "C") -> Value:
        return dispatch(np.array, self, order=order) if type(self) is TracedArray else self

    def astype(self, dtype: Value, *_: Value, copy: bool = True, **__: Value) -> Value:
        converted = dispatch(np.array, self, dtype, copy=copy or None)
        return converted if type(self) is TracedArray else converted[()]

    def reshape(self, *shape: Value, **kwargs: Value) -> Value:
        return dispatch(np.reshape, self, shape if len(shape) > 1 else shape[0], **kwargs)

    def transpose(self, *axes: Value) -> Value:
        return np.transpose(self, *([axes] if len(axes) > 1 else axes))

    def flatten(self, order: Value = "C") -> Value:
        return np.copy(np.ravel(self, order))

    def clip(self, min: Value = None, max: Value = None, out: Value = None) -> Value:
        return dispatch(np.clip, self, min, max, out=out)

    def item(self, *place: Value) -> Value:
        if type(self) is TracedFloat and not place:
            return TracedFloat(float(self.value), self.node, self.recorder)
        one = self[place] if len(place) > 1 else np.ravel(self)[place or 0]
        return self.recorder.wrap(one.value.item(), one.node) if isinstance(one, Traced) else one.item()

    def tolist(self) -> Value:
        return [row.tolist() for row in self] if self.ndim else self.item()


class TracedFloat(Traced):
    """A traced float. Loops make them by the thousand, so their arithmetic goes straight to the graph."""

    __slots__ = ()


class TracedArray(Traced):
    """A traced array that can be assigned to. `value` is a real array, so views overlap just as in NumPy.

    `root` is the traced array that this one is a view of, or None. At the first write the root gets a
    `Memory`. After each write, every view reads its node from that again.
    """

    __slots__ = ("_cached_node", "_cached_shadow", "_memory", "_version", "root")

    def __init__(
        self, value: Value, node: Node | None, recorder: Recorder, root: TracedArray | None = None
    ) -> None:
        self.value, self.recorder, self.root, self._cached_node = value, recorder, root, node
        self._memory: Memory | None = None
        self._cached_shadow: Sources | None = None
        memory = None if root is None else root._memory
        self._version = 0 if memory is None else memory.version
        """The version of the memory at which `_cached_node` was right."""
        if node is None:
            self._version = -1  # never, so the node is read when it is first needed

    @property
    def written(self) -> Memory | None:
        """The memory, if anything was ever written to it."""
        return (self if self.root is None else self.root)._memory

    @property
    def node(self) -> Value:  # type: ignore[override]
        memory = self.written
        if memory is not None and self._version != memory.version and self.recorder.is_running:
            with self.recorder.memory_lock:
                self._cached_node, self._version = memory.read(self._shadow(memory)), memory.version
        return self._cached_node

    def _shadow(self, memory: Memory) -> Sources:
        if self._cached_shadow is None:
            self._cached_shadow = memory.shadow(self.value)
        return self._cached_shadow

    def store(self, key: Value, value: Value, node: Node) -> None:
        """Does `self[key] = value`, for a plain key and a node that has this array's dtype."""
        with self.recorder.memory_lock:
            memory = self.written or self.open_for_writing()
            self.value[key] = value
            memory.write(self._shadow(memory), key, node)
            if key is ... and node.shape == self.value.shape:
                self._cached_node, self._version = node, memory.version

    def open_for_writing(self) -> Memory:
        """Gives the root a `Memory`, which starts with the root's present contents."""
        root = self if self.root is None else self.root
        memory = Memory(self.recorder.graph, owner_of(root.value))
        memory.write(root._shadow(memory), ..., root.node)
        root._memory = memory
        self.recorder.has_written = True
        return memory

    def view(self, of: Value = np.ndarray) -> Value:
        return self[...] if of is np.ndarray else guarded_value(self).view(of)

    def over(self, view: Value) -> TracedArray:
        """Makes a traced array of a plain view into this array's memory, which has been written to."""
        return TracedArray(view, None, self.recorder, self if self.root is None else self.root)

    def __getitem__(self, key: Value) -> Value:
        """Records integers and slices directly, since loops use them most. Other keys go to the recorder."""
        recorder, kind = self.recorder, type(key)
        is_basic = (
            kind is int or kind is slice or (kind is tuple and _BASIC_INDEX_TYPES.issuperset(map(type, key)))
        )
        if is_basic and recorder.operations_until_check > 0 and type(self.value) is np.ndarray:
            memory = self.written
            if memory is not None:
                value = self.value[key]
                if type(value) is np.ndarray:
                    return self.over(value)
                node = memory.element(int(self._shadow(memory)[key]))
                return recorder.wrap(value, node) if node.stage else value
            if kind is int and type(value := self.value[key]) is np.float64:
                recorder.operations_until_check -= 1
                return TracedFloat(
                    value, recorder.graph.apply(_element_op(key), (self._cached_node,), ()), recorder
                )
            slices = key if kind is tuple else (key,)
            if self.node.real and all(map(_is_plain_index, slices)) and is_finite(self.value):
                recorder.count(value := self.value[key])
                node = recorder.graph.apply(Index(slices), (self.node,), value.shape)
                return recorder.wrap(value, node, (self,))
        return recorder.call(operator.getitem, (self, key), {})

    def __setitem__(self, key: Value, value: Value) -> None:
        is_element = type(key) is int or (type(key) is tuple and NUMBERS.issuperset(map(type, key)))
        is_recorded_float = (
            type(value) is TracedFloat
            and value.recorder is self.recorder
            and self.recorder.operations_until_check > 0
        )
        if is_element and is_recorded_float and self.written and self.value.dtype == float:
            self.store(key, value.value, value.node)
        else:
            self.recorder.call(operator.setitem, (self, key, value), {})

    def __iter__(self) -> Iterator[Value]:
        return map(self.__getitem__, range(len(self.value)))

    def __contains__(self, item: Value) -> bool:
        return bool(np.any(self == item))

    def fill(self, value: Value) -> None:
        dispatch(operator.setitem, self, ..., value)

    def sort(self, axis: int = -1, kind: Value = None) -> None:
        self[...] = np.sort(self, axis)

    mT = property(lambda self: np.swapaxes(self, -1, -2))
    flat = property(lambda self: np.ravel(self), _untraceable_setter("flat"))

    def __getattr__(self, name: str) -> Value:
        if name.startswith("_") or not hasattr(self.value, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        is_layout = name in _LAYOUT_ATTRIBUTES
        return getattr(self.value if is_layout else guarded_value(self), name)


_LAYOUT_ATTRIBUTES = ("flags", "strides", "itemsize", "nbytes", "device", "setflags")
"""Attributes of an array that do not depend on its numbers."""
_PLAIN_INDEX_TYPES = frozenset({int, type(None), type(...)})
_BASIC_INDEX_TYPES = _PLAIN_INDEX_TYPES | {np.int64, slice}
"""The parts of an index for which NumPy gives a view or a single number."""


def _is_plain_index(part: Value) -> bool:
    """Whether this part of an index is made of Python's own integers."""
    ends = (part.start, part.stop, part.step) if type(part) is slice else (part,)
    return _PLAIN_INDEX_TYPES.issuperset(map(type, ends))


@lru_cache(maxsize=4096)
def _element_op(position: int) -> Index:
    """The operation `a[position]`. It is cached, since a loop asks for the same ones again and again."""
    return Index((position,))


def is_active(value: Value) -> bool:
    """Whether it is traced, and has a derivative with respect to x."""
    return isinstance(value, Traced) and value.recorder.is_running and value.node.active


def _add_fast_operator(name: str, op: ew.Elementwise) -> None:
    """Gives `TracedFloat` a version of this operator that adds its node to the graph at once.

    Other operands take the general path. So do `a * a` and products with `abs` or a root, which the general
    path simplifies so that they are smooth at 0.
    """
    fun = getattr(operator, name)

    def forward(a: TracedFloat, b: Value) -> Value:
        recorder, kind = a.recorder, type(b)
        if recorder.operations_until_check > 0:
            g = recorder.graph
            if kind in NUMBERS:
                recorder.operations_until_check -= 1
                return TracedFloat(fun(a.value, b), g.apply(op, (a.node, g.number(b)), ()), recorder)
            if kind is TracedFloat and b.recorder is recorder and a is not b and b.node.op not in NORM_LIKE:
                recorder.operations_until_check -= 1
                return TracedFloat(fun(a.value, b.value), g.apply(op, (a.node, b.node), ()), recorder)
        return recorder.operate(fun, a, b)

    def reflected(b: TracedFloat, a: Value) -> Value:
        recorder = b.recorder
        if recorder.operations_until_check > 0 and type(a) in NUMBERS:
            recorder.operations_until_check -= 1
            g = recorder.graph
            return TracedFloat(fun(a, b.value), g.apply(op, (g.number(a), b.node), ()), recorder)
        return recorder.operate(fun, a, b)

    for prefix, method in ("", forward), ("i", forward), ("r", reflected):
        setattr(TracedFloat, f"__{prefix}{name}__", method)


def _as_method(fun: Value) -> Function:
    """Turns a function of NumPy into the array method of the same name."""
    return lambda *args, **kwargs: dispatch(fun, *args, **kwargs)


_NUMPY_METHODS = (
    "all any argmax argmin argpartition argsort conj conjugate cumprod cumsum diagonal dot max mean min "
    "nonzero prod ravel repeat round searchsorted squeeze std sum swapaxes take trace var"
)
for _name in _NUMPY_METHODS.split():
    setattr(Traced, _name, _as_method(getattr(np, _name)))
add_operators(Traced)
for _name, _op in {"add": ew.ADD, "sub": ew.SUBTRACT, "mul": ew.MULTIPLY, "truediv": ew.DIVIDE}.items():
    _add_fast_operator(_name, _op)
for _kind in (Traced, TracedFloat, TracedArray):
    Box.types.add(_kind)
    Box.type_mappings[_kind] = ArrayBox  # so that `autograd.grad` works inside the function
