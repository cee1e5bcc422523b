"""Finds the node for a numerical call whose plain value is already known.

There are several strategies, from our own rules down to autograd's. `traced_result` tries them in order. Each
returns the traced result, or NotImplemented to pass the call on to the next.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from autograd.extend import SparseObject, VSpace

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.graph import opaque
from trustopt._tracer.graph.elementwise import truth, with_masked_derivatives
from trustopt._tracer.graph.functions import FUNCTIONS
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Graph, Node, PassiveElementwise
from trustopt._tracer.graph.opaque import OpaqueElementwise, frozen, is_real
from trustopt._tracer.private_names import (
    ArrayBox,
    container_take,
    make_sequence,
    primitive_vjps,
    sparse_add,
)
from trustopt._tracer.record.lookup import (
    AUTOGRADS_ZERO_DERIVATIVE,
    autograds_primitive,
    instrumented_library_code,
    with_owner,
)
from trustopt._tracer.record.recorder import RecordingState
from trustopt._tracer.rules.lowering import RULES, take_at
from trustopt._tracer.rules.stand_ins import (
    COMPLEX,
    STAND_INS,
    ZERO_DERIVATIVE,
    by_autograd,
    call_or_decline,
)
from trustopt._tracer.values.contracts import Arguments, Array, Keywords, Value
from trustopt._tracer.values.proxies import NUMBERS, guarded_value, plain, rebuilt, recorder_in
from trustopt._tracer.values.traced import Traced, is_active

_PERFORMANCE_KEYWORDS = {
    "check_finite",
    "driver",
    "lapack_driver",
    "lwork",
    "overwrite_a",
    "overwrite_ab",
    "overwrite_b",
}
"""Keywords of scipy.linalg that choose how it computes. A stand-in must take or decline any other."""
_UPDATES_IN_PLACE = (sparse_add, VSpace.mut_add)
"""The primitives by which autograd adds up a gradient that the function itself takes."""


class Call(NamedTuple):
    """A call of a numerical function, with the plain value that it returned."""

    recorder: RecordingState
    fun: Value
    key: Value
    """What the tables know the function by."""
    primitive: Value
    """The primitive of autograd's by which it was called, if any."""
    value: Value
    args: Arguments
    kwargs: Keywords

    def traced(self) -> list[Traced]:
        """Collects the traced values in the arguments, at any depth."""
        found: list[Traced] = []
        pending = [*self.args, *self.kwargs.values()]
        for arg in pending:
            if isinstance(arg, Traced):
                found.append(arg)
            elif isinstance(arg, (list, tuple)) and not NUMBERS.issuperset(map(type, arg)):
                pending += arg
        return found

    def result(self, node: Node) -> Traced:
        """Returns the call's value as a traced one, with this node."""
        return self.recorder.wrap(self.value, node, self.args)


def traced_result(call: Call) -> Value:
    """Returns the call's value in traced form. If no strategy can, the recording gives up."""
    recorder, value = call.recorder, call.value
    if isinstance(value, np.ndarray):
        if type(value) not in (np.ndarray, np.matrix):
            recorder.refuse(f"it computes with a {type(value).__name__}")
        recorder.count(value)
    traced = call.traced()
    if not traced:
        return value
    has_derivative = any(part.node.active for part in traced)
    has_zero_derivative = (
        call.key in ZERO_DERIVATIVE
        or (call.primitive or autograds_primitive(call.key)) in AUTOGRADS_ZERO_DERIVATIVE
    )
    is_discrete = isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "biu"
    if has_zero_derivative or (has_derivative and is_discrete):
        strategies: Sequence[Strategy] = (_without_derivative, _by_stand_in)
    elif has_derivative:
        strategies = (_by_own_rule, _by_real_parts, _by_stand_in, _by_foreign_rule, _by_its_code)
    else:
        strategies = (_by_own_rule, _without_derivative, _by_stand_in)
    for strategy in strategies:
        result = strategy(call, traced)
        if result is not NotImplemented:
            return result
    if not has_derivative:
        guarded_value((call.args, call.kwargs))  # The value is a constant for as long as these stay the same.
        return value
    name = getattr(call.args[0] if call.fun is by_autograd else call.fun, "__name__", "a function")
    recorder.refuse(f"there is no derivative rule for {name}" + _with_these_arguments(call))


Strategy = Callable[[Call, list[Traced]], Value]


def _with_these_arguments(call: Call) -> str:
    return " with these arguments" if call.key in RULES or call.key in STAND_INS else ""


def _nodes(args: Iterable[Value]) -> list[Value]:
    return [arg.node if isinstance(arg, Traced) else arg for arg in args]


def _has_no_nested_traced(call: Call, traced: list[Traced]) -> bool:
    """Whether every traced value is a positional argument of its own."""
    return len(traced) == sum(isinstance(arg, Traced) for arg in call.args)


def _by_own_rule(call: Call, traced: list[Traced]) -> Value:
    """Records the call as the graph's own operations, by a rule in rules/lowering."""
    rule, value, g = RULES.get(call.key), call.value, call.recorder.graph
    if type(value) is SparseObject:
        value = value.vs.zeros()
    if rule is None or not is_real(np.asarray(value) if type(value) is np.matrix else value):
        return NotImplemented
    if not all(t.node.real or not (t.node.active or t.dtype.kind == "c") for t in traced):
        return NotImplemented
    if any(np.iscomplexobj(arg) for arg in call.args if type(arg) in (complex, np.ndarray, np.complex128)):
        return NotImplemented
    kwargs = {name: arg for name, arg in call.kwargs.items() if name != "dtype"}
    if len(traced) != sum(isinstance(arg, Traced) for arg in (*call.args, *kwargs.values())):
        return NotImplemented
    shape, nodes = getattr(value, "shape", ()), _nodes(call.args)
    if call.key is np.where or call.key is take_at:
        _shield_from_nan(call, nodes)
    node = call_or_decline(rule, (g, shape, *nodes), dict(zip(kwargs, _nodes(kwargs.values()))))
    if node is None or node is NotImplemented or node.size != np.size(value):
        return NotImplemented
    if call.primitive in _UPDATES_IN_PLACE and not isinstance(call.args[1], Traced | None):
        # The plain call has already overwritten that constant.
        raise Unrecordable("a gradient inside it adds to a constant")
    if call.key is take_at and any(isinstance(part, Traced) for part in call.args[1:]):
        call.recorder.keep(node)  # The function may use only the length of what a mask selects.
    return call.result(reshape(g, node, shape))


def _shield_from_nan(call: Call, nodes: list[Value]) -> None:
    """Keeps a NaN that `np.where` or an index leaves out, as in missing data, out of the derivatives too.

    Reverse mode would multiply its slope by 0, which gives NaN again. This replaces entries of `nodes`.
    """
    g = call.recorder.graph

    def has_nan(arg: Value) -> bool:
        return is_active(arg) and not np.isfinite(arg.value).all()

    if call.key is np.where:
        for place, is_taken_where_true in (1, True), (2, False):
            if has_nan(branch := call.args[place]):
                condition = nodes[0] if type(nodes[0]) is Node else g.constant(nodes[0])
                nodes[place] = with_masked_derivatives(
                    g, branch.node, truth(g, condition), is_taken_where_true
                )
    elif has_nan(array := call.args[0]):
        key = call.args[1:]
        if (
            len(key) == 1
            and isinstance(key[0], Traced)
            and key[0].shape == array.shape
            and key[0].dtype == bool
        ):
            nodes[0] = with_masked_derivatives(g, array.node, truth(g, key[0].node))
        elif recorder_in(key) is None:
            selected = np.zeros(array.shape, bool)
            selected[tuple(key)] = True
            nodes[0] = with_masked_derivatives(g, array.node, g.constant(selected))


def _by_real_parts(call: Call, traced: list[Traced]) -> Value:
    """Records a call on complex numbers as real operations on their two parts."""
    if call.key not in COMPLEX or not any(map(np.iscomplexobj, plain([call.value, *call.args]))):
        return NotImplemented
    return _with_node_of(call, call.value, call_or_decline(COMPLEX[call.key], call.args, call.kwargs))


def _by_stand_in(call: Call, traced: list[Traced]) -> Value:
    """Records the simpler calls that the function's stand-in makes."""
    if call.key not in STAND_INS:
        return NotImplemented
    if any(name.startswith("overwrite_") and arg for name, arg in call.kwargs.items()):
        call.recorder.values_shown += 1  # The plain call may have left its answer in an array that f reads.
    call.recorder.has_stand_ins = True
    kwargs = {name: arg for name, arg in call.kwargs.items() if name not in _PERFORMANCE_KEYWORDS}
    return _with_node_of(
        call, call.value, call_or_decline(STAND_INS[call.key], with_owner(call.fun, call.args), kwargs)
    )


def _by_its_code(call: Call, traced: list[Traced]) -> Value:
    """Records the calls that the function's own Python code makes."""
    fun = instrumented_library_code(call.fun)
    return NotImplemented if fun is None else _with_node_of(call, call.value, fun(*call.args, **call.kwargs))


def _with_node_of(call: Call, value: Value, result: Value) -> Value:
    """Pairs the function's own value with the node of `result`, which a stand-in computed.

    The stand-in's numbers may be rounded otherwise, and it need not have the same shape or dtype.
    """
    if result is NotImplemented:
        return result
    if isinstance(value, (tuple, list)):
        parts = [_with_node_of(call, *pair) for pair in zip(value, result, strict=True)]
        if any(part is NotImplemented for part in parts):
            return NotImplemented
        return rebuilt(value, parts)
    if not isinstance(result, Traced):
        return value
    if result.size != np.size(value):
        return NotImplemented
    if result.shape != np.shape(value):
        result = result.reshape(np.shape(value))
    if result.dtype != (dtype := np.asarray(value).dtype):
        result = result.astype(dtype)
    return call.recorder.wrap(value, result.node, call.args)


_ON_SCALARS = {
    getattr(np, name): getattr(operator, short)
    for name, short in (("less", "lt"), ("less_equal", "le"), ("greater", "gt"), ("greater_equal", "ge"))
}
"""Python's comparisons, which take far less time than NumPy's on single numbers."""


def _without_derivative(call: Call, traced: list[Traced]) -> Value:
    """Records the call as one to be made again at each point. Comparisons and indices come this way."""
    recorder, value, g = call.recorder, call.value, call.recorder.graph
    if not _has_no_nested_traced(call, traced):
        return NotImplemented
    shape = getattr(value, "shape", ())
    is_operator = call.fun is call.key or getattr(call.fun, "__module__", "") == "_operator"
    is_plain_ufunc = is_operator and _is_ufunc(call.key) and not call.kwargs
    if is_plain_ufunc and np.asarray(value).dtype in (bool, int, float):
        run: Value = call.key if shape else _ON_SCALARS.get(call.key, call.key)
        op = PassiveElementwise(run, call.key, call.key.__name__)
        nodes = [_node_of(g, arg) for arg in call.args]
        return call.result(g.apply(op, tuple(nodes), shape, is_real(value)))
    node = _call_node(call, call.fun, call.args, differentiable=False)
    if shape:
        recorder.keep(node)  # Its shape can depend on x, and the function may use only that.
    if isinstance(value, (np.ndarray, np.generic, int, float, complex)):
        return call.result(node)
    recorder.guard(node, value)
    return value


def _node_of(g: Graph, arg: Array) -> Node:
    if isinstance(arg, Traced):
        return arg.node
    return g.number(arg) if isinstance(arg, float) else g.constant(arg)


def _call_node(call: Call, fun: Value, args: Arguments, differentiable: bool) -> Node:
    """Makes a node that calls `fun` at each replay. The plain arguments are kept as constants."""
    g, places, nodes = call.recorder.graph, [], []
    for place, arg in enumerate(args):
        if isinstance(arg, (tuple, list)) and recorder_in(arg):
            packing = call._replace(value=plain(arg), kwargs={})
            nodes.append(_call_node(packing, make_sequence, (type(arg), *arg), differentiable))
        elif isinstance(arg, Traced):
            nodes.append(arg.node)
        else:
            continue
        places.append(place)
    constants = [None if place in places else frozen(arg) for place, arg in enumerate(args)]
    op = opaque.Call(fun, constants, frozen(call.kwargs), places, call.value)
    op.differentiable = differentiable
    return g.apply(op, tuple(nodes), getattr(call.value, "shape", ()), is_real(call.value))


_RULES_THAT_IGNORE_OPTIONS = {np.sum, np.mean, np.var, np.std, np.max, np.min, np.prod}
"""autograd's rules for these take `where`, `initial` and the like, but leave them out of the slope."""


def _by_foreign_rule(call: Call, traced: list[Traced]) -> Value:
    """Records a call whose derivative comes from autograd's rule, or the user's, at each point."""
    if call.fun is by_autograd:
        call = call._replace(fun=call.args[0], key=call.args[0], args=call.args[1:])
    primitive, value, g = call.primitive or autograds_primitive(call.key), call.value, call.recorder.graph
    if call.key is take_at and recorder_in(call.args[1:]) is None:
        primitive, call = ArrayBox.__getitem__, call._replace(args=(call.args[0], call.args[1:]))
    if primitive in _UPDATES_IN_PLACE or type(value) is SparseObject:
        raise Unrecordable("a gradient inside it is complex, or with respect to a tuple")
    if primitive is None or primitive not in primitive_vjps or recorder_in(call.kwargs.values()):
        return NotImplemented
    if call.key in _RULES_THAT_IGNORE_OPTIONS and call.kwargs.keys() & {
        "where",
        "initial",
        "correction",
        "mean",
    }:
        return NotImplemented
    has_real_arguments = all(part.node.real for part in traced)
    if call.key in FUNCTIONS and has_real_arguments and is_real(value) and not call.kwargs:
        # Our own rule declined, as for the order of a Bessel function. autograd's lacks that derivative too.
        return NotImplemented
    call.recorder.foreign_rules.add(getattr(primitive, "__name__", "a primitive"))
    is_all_real = is_real(value) and all(part.node.real for part in traced if part.node.active)
    if is_all_real and _is_ufunc(call.key) and not call.kwargs:
        op = OpaqueElementwise(primitive, primitive, partial(call.key))
        nodes = [arg if type(arg) is Node else g.constant(arg) for arg in _nodes(call.args)]
        return call.result(g.apply(op, tuple(nodes), np.shape(value)))
    return _unpacked(call, _call_node(call, primitive, call.args, differentiable=True))


def _unpacked(call: Call, node: Node) -> Value:
    """Returns the traced result. If that is a tuple, each of its items is traced."""
    value = call.value
    if not isinstance(value, (tuple, list)):
        return call.result(node)
    whole, parts = Traced(value, node, call.recorder), []
    for k, part in enumerate(value):
        taking = call._replace(value=part, args=(whole, k), kwargs={})
        parts.append(_unpacked(taking, _call_node(taking, container_take, taking.args, differentiable=True)))
    return rebuilt(value, parts)


def _is_ufunc(fun: Value) -> bool:
    return isinstance(fun, np.ufunc) and fun.signature is None and fun.nout == 1
