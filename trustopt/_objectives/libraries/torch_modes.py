"""Watches the operations of a PyTorch function, to keep its value linked to x in PyTorch's graph.

Code that was written for SciPy often cuts that link: by `torch.tensor(x)` or `from_numpy`, by loading x into
a module's parameters, by `no_grad`, or by `.item()`. PyTorch then gives a wrong gradient with no warning.
Without this repair such a function would need finite differences, at n calls for each gradient.
"""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

CONSTRUCTORS = (torch.tensor, torch.as_tensor, torch.asarray)
"""These make a new tensor with no link to their argument."""
TO_NUMBERS = (Tensor.item, Tensor.__float__, Tensor.tolist, Tensor.numpy, Tensor.__array__)
"""These take numbers out of the graph."""
_DATA = torch._C.TensorBase.__dict__["data"]
DETACHING = (Tensor.detach, torch.detach, _DATA.__get__)
"""These give a tensor with the same numbers, outside the graph."""
LOADING = (Tensor.copy_, _DATA.__set__)
"""These write numbers into a tensor, such as a module's parameter."""
_SMOOTH_NAMES = (
    "add sub rsub mul div truediv rdiv neg pow rpow square sqrt exp expm1 log log1p sin cos sinh cosh tanh "
    "sigmoid sum mean dot matmul mv mm linear einsum outer logsumexp softmax log_softmax mse_loss getitem "
    "reshape view flatten squeeze unsqueeze transpose stack cat unbind split clone tensor as_tensor to "
    "double len dim size numel shape dtype device T asarray select slice addmm t expand permute alias "
    "asstrided tocopy unsafeview logsoftmax mseloss accumulategrad"
)
SMOOTH = frozenset(_SMOOTH_NAMES.split())
"""Common operations that have no special point, and cannot lead to a branch on x.

The last are names that only the nodes of a graph have."""
SPOILING = 0.03
"""The fraction by which a test changes each number that leaves the graph."""


class Counting(TorchFunctionMode):
    """Counts the operations, and the numbers that they read."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.entries = 0
        self.functions: set[Any] = set()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function under this mode, and uncompiled.

        `torch.compile` would compile this class too, and its code has no second derivatives.
        """
        may_compile = "torch._dynamo" in sys.modules
        with torch.compiler.set_stance("force_eager") if may_compile else nullcontext(), self:
            return function(*arguments)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        self.functions.add(func)
        self.entries += sum(a.numel() for a in args if isinstance(a, Tensor))
        return self._apply(func, args, kwargs or {})

    def _apply(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)


class Linking(Counting):
    """Keeps the link to `x` through conversions, and notes the values that leave the graph.

    `array` is the NumPy array that the function was given in x's place, if any. `force_links` also overrides
    `detach` and `no_grad`, and follows x into parameters. `spoil` changes each number that leaves the
    graph, which shows whether the function's value depends on one.
    """

    def __init__(self, x: Tensor, array: np.ndarray | None, force_links: bool, spoil: bool) -> None:
        super().__init__()
        self._x, self._array, self._force_links, self._spoil = x, array, force_links, spoil
        self.has_leaks = False
        """Whether any number has left the graph."""
        self._linked_tensors: dict[int, tuple[Any, Tensor]] = {}
        """By id: a parameter loaded from x, or a number that left the graph, and its linked tensor."""
        self._owners: dict[int, tuple[Tensor, Tensor]] = {}
        """By id: a parameter's `.data`, and that parameter."""

    def linked(self, value: Any) -> Any:
        """The tensor in the graph that a value stands for, or else the value itself."""
        if id(value) in self._linked_tensors:
            return self._linked_tensors[id(value)][1]
        if type(value) in (list, tuple):
            return type(value)(map(self.linked, value))
        if self._array is None or not isinstance(value, np.ndarray | Tensor):
            return value
        return self._view_of_x(value, self._array)

    def _view_of_x(self, value: np.ndarray | Tensor, array: np.ndarray) -> Any:
        """The matching view of x, if `value` shares the array's memory, as slices and `from_numpy` do."""
        if isinstance(value, np.ndarray):
            address, strides = value.ctypes.data, [stride // array.itemsize for stride in value.strides]
        elif value.layout is torch.strided:
            address, strides = value.data_ptr(), list(value.stride())
        else:
            return value
        offset = (address - array.ctypes.data) // array.itemsize
        return self._x.as_strided(value.shape, strides, offset) if 0 <= offset < array.size else value

    def _apply(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        """Run one operation of PyTorch's, in a way that keeps its link to x if there is one."""
        with torch.enable_grad():
            if self._force_links and func in LOADING and not args[0].grad_fn:
                return self._load(func, args[0], self.linked(args[1]))
            if self._force_links and func in DETACHING and isinstance(args[0], torch.nn.Parameter):
                data = func(*args)
                self._owners[id(data)] = data, args[0]
                return data
            args, kwargs = self.linked(args), {name: self.linked(value) for name, value in kwargs.items()}
            if func in CONSTRUCTORS and args and is_in_graph(args[0]):
                return stacked(args[0]).to(dtype=kwargs.get("dtype"), device=kwargs.get("device"), copy=True)
            if func in TO_NUMBERS and args[0].requires_grad:
                numbers = func(self._leaked(args[0].detach(), args[0]), *args[1:], **kwargs)
                self._linked_tensors[id(numbers)] = numbers, args[0]
                return numbers
            if self._force_links and is_in_graph(args):
                return args[0].view_as(args[0]) if func in DETACHING else func(*args, **kwargs)
        result = func(*args, **kwargs)
        leaves_graph = func in DETACHING or not torch.is_grad_enabled()
        if leaves_graph and isinstance(result, Tensor) and result.is_floating_point() and not result.grad_fn:
            return self._leaked(result, args)
        return result

    def _load(self, func: Callable[..., Any], target: Tensor, source: Tensor) -> Any:
        """Write into a parameter as the user meant, and give later operations the linked tensor instead."""
        if not is_in_graph(source):
            with torch.no_grad():
                return func(target, source)
        with torch.no_grad():
            result = func(target, source.detach())
        owner = self._owners.get(id(target), (target, target))[1]
        self._linked_tensors[id(owner)] = owner, source.to(target.dtype).expand(target.shape)
        return result

    def _leaked(self, plain: Tensor, sources: object) -> Tensor:
        """Note a tensor that has left the graph, and change its numbers if this call is a test."""
        self.has_leaks = self.has_leaks or is_in_graph(sources)
        if self._spoil and self._depends_on_x(sources):
            return plain.detach() + SPOILING * (1 + plain.detach().abs())
        return plain

    def _depends_on_x(self, value: object) -> bool:
        """Whether a tensor comes from x. Being in the graph is not enough: parameters put it there too."""
        if isinstance(value, list | tuple):
            return any(map(self._depends_on_x, value))
        return isinstance(value, Tensor) and self._x.grad_fn in ancestors(value)


def are_smooth(functions: set[Any], result: Tensor) -> bool:
    """Whether a call used only smooth operations. Those within TorchScript show only in the graph."""
    nodes = {node.name().split("::")[-1].partition("Backward")[0].lower() for node in ancestors(result)}
    return {*map(_name_of, functions), *nodes} <= SMOOTH


def _name_of(function: Any) -> str:
    """The name of an operation, or of the attribute that it reads, without underscores at its ends."""
    name = getattr(function, "__name__", "")
    return (getattr(function.__self__, "__name__", "") if name == "__get__" else name).strip("_")


def ancestors(tensor: Tensor) -> set[Node]:
    """The nodes of the graph that made a tensor."""
    waiting, seen = [tensor.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return seen


def is_in_graph(value: object) -> bool:
    """Whether this is, or is a list that holds, a tensor that PyTorch can differentiate."""
    if isinstance(value, list | tuple):
        return any(map(is_in_graph, value))
    return isinstance(value, Tensor) and value.grad_fn is not None


def stacked(value: object) -> Tensor:
    """`torch.tensor` of nested lists, with the links of the tensors in them."""
    if isinstance(value, list | tuple):
        return torch.stack([stacked(part) for part in value])
    return torch.as_tensor(value)
