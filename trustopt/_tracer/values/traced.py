"""The values that the user's function gets while it is recorded.

Each holds the plain value that NumPy computed, and the node of the graph that computes it again. Whatever is
done to one goes to its recorder's `call`. Comparisons and indices are traced too, so that they are replayed;
where Python needs one as a plain value, the tape gets a guard.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box

from trustopt._core import is_finite
from trustopt._tracer.graph import elementwise as ew
from trustopt._tracer.graph.linear import Index
from trustopt._tracer.graph.nodes import Node
from trustopt._tracer.graph.powers import NORM_LIKE
from trustopt._tracer.values.memory import Memory, owner_of
from trustopt._tracer.values.proxies import (
    NUMBERS,
    Proxy,
    add_operators,
    dispatch,
    for_output,
    guarded_value,
    plain,
)


def _assigning(name: str) -> Callable[[Any, Any], None]:
    """The setter of an attribute of the plain array. The tape cannot follow that."""

    def assign(traced: Any, value: Any) -> None:
        traced.recorder.stop_because(f"it assigns to an array's {name}")
        setattr(traced.value, name, plain(value))

    return assign


class Traced(Proxy, ArrayBox):
    """A number. It is one of autograd's boxes, so that autograd's primitives report to the recorder too."""

    __slots__ = ("node", "recorder", "value")

    def __init__(self, value: Any, node: Node, recorder: Any) -> None:
        self.value, self.node, self.recorder = value, node, recorder

    _value = property(lambda self: for_output(self))
    _trace = property(lambda self: self.recorder.level)
    _node = property(lambda self: self.recorder.autograd_node(self))

    shape = property(lambda self: getattr(self.value, "shape", ()), _assigning("shape"))
    ndim = property(lambda self: getattr(self.value, "ndim", 0))
    size = property(lambda self: getattr(self.value, "size", 1))
    dtype = property(lambda self: np.asarray(self.value).dtype)
    T = property(lambda self: np.transpose(self))
    real = property(lambda self: np.real(self), _assigning("real"))
    imag = property(lambda self: np.imag(self), _assigning("imag"))
    __iter__: Any = None

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, key: Any) -> Any:
        return self.recorder.call(operator.getitem, (self, key), {})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        value = guarded_value(self)
        # While it is traced, a write to shared memory would go unrecorded.
        return np.array(value, dtype, copy=self.recorder.is_running or copy)

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        return np

    def __bool__(self) -> bool:
        return bool(guarded_value(self != 0 if is_active(self) else self))

    def __int__(self) -> int:
        return int(guarded_value(np.trunc(self) if is_active(self) else self))

    def __index__(self) -> int:
        operator.index(self.value)  # a float is no index, and that is no reason to give up
        return operator.index(guarded_value(self))

    def __float__(self) -> float:
        return float(guarded_value(self))

    def __complex__(self) -> complex:
        return complex(guarded_value(self))

    def __hash__(self) -> int:
        """By its node, so that a cache that is keyed by x computes again, and then finds what it stored."""
        return id(self.node) if self.node and self.node.active else hash(guarded_value(self))

    def __round__(self, digits: int | None = None) -> Any:
        return dispatch(round, self, digits)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __reduce__(self) -> Any:
        return operator.getitem, ([for_output(self)], 0)

    def __copy__(self, memo: Any = None) -> Any:
        return np.copy(self) if type(self) is TracedArray else self

    __deepcopy__ = __copy__

    def copy(self, order: str = "C") -> Any:
        return dispatch(np.array, self, order=order) if type(self) is TracedArray else self

    def astype(self, dtype: Any, *_: Any, copy: bool = True, **__: Any) -> Any:
        converted = dispatch(np.array, self, dtype, copy=copy or None)
        return converted if type(self) is TracedArray else converted[()]

    def reshape(self, *shape: Any, **kwargs: Any) -> Any:
        return dispatch(np.reshape, self, shape if len(shape) > 1 else shape[0], **kwargs)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, *([axes] if len(axes) > 1 else axes))

    def flatten(self, order: Any = "C") -> Any:
        return np.copy(np.ravel(self, order))

    def clip(self, min: Any = None, max: Any = None, out: Any = None) -> Any:
        return dispatch(np.clip, self, min, max, out=out)

    def item(self, *place: Any) -> Any:
        one = self[place] if len(place) > 1 else np.ravel(self)[place or 0]
        return self.recorder.wrap(one.value.item(), one.node) if isinstance(one, Traced) else one.item()

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self.item()


class TracedFloat(Traced):
    """A float. Loops make them by the thousand, so their arithmetic takes a short cut to the graph."""

    __slots__ = ()


class TracedArray(Traced):
    """An array that can be assigned to. `value` is a real array, so views overlap just as in NumPy.

    `root` is the traced array that this one is a view of, or None. At the first write the root gets a
    `Memory`, from which every view then reads its node again.
    """

    __slots__ = ("_memory", "_read", "_sources", "_version", "root")

    def __init__(self, value: Any, node: Node | None, recorder: Any, root: TracedArray | None = None) -> None:
        self.value, self.recorder, self.root, self._read = value, recorder, root, node
        self._memory: Memory | None = None
        self._sources: Any = None
        memory = None if root is None else root._memory
        self._version = -1 if node is None else 0 if memory is None else memory.version

    @property
    def written(self) -> Memory | None:
        """The memory, if anything was ever written to it."""
        return (self if self.root is None else self.root)._memory

    @property
    def node(self) -> Any:  # type: ignore[override]
        memory = self.written
        if memory is not None and self._version != memory.version and self.recorder.is_running:
            with self.recorder.memory_lock:
                self._read, self._version = memory.read(self._shadow(memory)), memory.version
        return self._read

    def _shadow(self, memory: Memory) -> Any:
        if self._sources is None:
            self._sources = memory.shadow(self.value)
        return self._sources

    def store(self, key: Any, value: Any, node: Node) -> None:
        """self[key] = value, for a plain key and a node of this array's type."""
        with self.recorder.memory_lock:
            memory = self.written or self.open_for_writing()
            self.value[key] = value
            memory.write(self._shadow(memory), key, node)
            if key is ... and node.shape == self.value.shape:
                self._read, self._version = node, memory.version

    def open_for_writing(self) -> Memory:
        root = self if self.root is None else self.root
        memory = Memory(self.recorder.graph, owner_of(root.value))
        memory.write(root._shadow(memory), ..., root.node)
        root._memory = memory
        self.recorder.has_written = True
        return memory

    def view(self, of: Any = np.ndarray) -> Any:
        return self[...] if of is np.ndarray else guarded_value(self).view(of)

    def over(self, view: Any) -> TracedArray:
        """A plain view of this array's written memory, as a traced array."""
        return TracedArray(view, None, self.recorder, self if self.root is None else self.root)

    def __getitem__(self, key: Any) -> Any:
        recorder, kind = self.recorder, type(key)
        is_basic = kind is int or kind is slice or (kind is tuple and _BASIC.issuperset(map(type, key)))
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
                return TracedFloat(value, recorder.graph.apply(_element(key), (self._read,), ()), recorder)
            slices = key if kind is tuple else (key,)
            if self.node.real and all(map(_is_plain, slices)) and is_finite(self.value):
                recorder.count(value := self.value[key])
                node = recorder.graph.apply(Index(slices), (self.node,), value.shape)
                return recorder.wrap(value, node, (self,))
        return recorder.call(operator.getitem, (self, key), {})

    def __setitem__(self, key: Any, value: Any) -> None:
        is_element = type(key) is int or (type(key) is tuple and NUMBERS.issuperset(map(type, key)))
        is_ours = (
            type(value) is TracedFloat
            and value.recorder is self.recorder
            and self.recorder.operations_until_check > 0
        )
        if is_element and is_ours and self.written and self.value.dtype == float:
            self.store(key, value.value, value.node)
        else:
            self.recorder.call(operator.setitem, (self, key, value), {})

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.value)))

    def __contains__(self, item: Any) -> bool:
        return bool(np.any(self == item))

    def fill(self, value: Any) -> None:
        dispatch(operator.setitem, self, ..., value)

    def sort(self, axis: int = -1, kind: Any = None) -> None:
        self[...] = np.sort(self, axis)

    mT = property(lambda self: np.swapaxes(self, -1, -2))
    flat = property(lambda self: np.ravel(self), _assigning("flat"))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(self.value, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        is_layout = name in ("flags", "strides", "itemsize", "nbytes", "device", "setflags")
        return getattr(self.value if is_layout else guarded_value(self), name)


_PLAIN = frozenset({int, type(None), type(...)})
_BASIC = _PLAIN | {np.int64, slice}


def _is_plain(part: Any) -> bool:
    """Whether this part of an index is made of Python's own integers."""
    ends = (part.start, part.stop, part.step) if type(part) is slice else (part,)
    return _PLAIN.issuperset(map(type, ends))


@lru_cache(maxsize=4096)
def _element(position: int) -> Index:
    return Index((position,))


def is_active(value: Any) -> bool:
    """Whether it is traced and has a derivative."""
    return isinstance(value, Traced) and value.recorder.is_running and value.node.active


def _add_short_cut(name: str, op: ew.Elementwise) -> None:
    fun = getattr(operator, name)

    def forward(a: TracedFloat, b: Any) -> Any:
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

    def reflected(b: TracedFloat, a: Any) -> Any:
        recorder = b.recorder
        if recorder.operations_until_check > 0 and type(a) in NUMBERS:
            recorder.operations_until_check -= 1
            g = recorder.graph
            return TracedFloat(fun(a, b.value), g.apply(op, (g.number(a), b.node), ()), recorder)
        return recorder.operate(fun, a, b)

    for prefix, method in ("", forward), ("i", forward), ("r", reflected):
        setattr(TracedFloat, f"__{prefix}{name}__", method)


def _method(fun: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: dispatch(fun, *args, **kwargs)


_METHODS = (
    "all any argmax argmin argpartition argsort conj conjugate cumprod cumsum diagonal dot max mean min "
    "nonzero prod ravel repeat round searchsorted squeeze std sum swapaxes take trace var"
)
for _name in _METHODS.split():
    setattr(Traced, _name, _method(getattr(np, _name)))
add_operators(Traced)
for _name, _op in {"add": ew.ADD, "sub": ew.SUBTRACT, "mul": ew.MULTIPLY, "truediv": ew.DIVIDE}.items():
    _add_short_cut(_name, _op)
for _kind in (Traced, TracedFloat, TracedArray):
    Box.types.add(_kind)
    Box.type_mappings[_kind] = ArrayBox  # for a trace that starts inside the function
