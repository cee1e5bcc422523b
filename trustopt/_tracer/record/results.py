"""The ways from a call, whose plain value is known, to its node. The first that applies is taken."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from autograd.builtins import container_take, make_sequence
from autograd.core import SparseObject, VJPNode, VSpace, primitive_vjps, sparse_add
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import notrace_primitives, trace_primitives_map

from trustopt._tracer.failures import Unrecordable
from trustopt._tracer.graph import opaque
from trustopt._tracer.graph.elementwise import truth, with_masked_derivatives
from trustopt._tracer.graph.functions import FUNCTIONS
from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Node, PassiveElementwise
from trustopt._tracer.graph.opaque import OpaqueElementwise, frozen, is_real
from trustopt._tracer.instrument.calls import construct, instrumented, name_of
from trustopt._tracer.record.recorder import Recorder
from trustopt._tracer.rules.lowering import RULES, take_at
from trustopt._tracer.rules.stand_ins import (
    COMPLEX,
    NUMPY_EQUIVALENTS,
    REPLACEMENTS,
    STAND_INS,
    ZERO_DERIVATIVE,
    by_autograd,
    call_or_decline,
    stepping_into,
)
from trustopt._tracer.values.proxies import NUMBERS, guarded_value, plain, rebuilt, recorder_in
from trustopt._tracer.values.traced import Traced, is_active

_HINTS = {"check_finite", "driver", "lapack_driver", "lwork", "overwrite_a", "overwrite_ab", "overwrite_b"}
"""Keywords of scipy.linalg that choose how it computes. A stand-in must take or decline any other."""
_AUTOGRADS_FLAT = notrace_primitives[VJPNode]
_UPDATES_IN_PLACE = (sparse_add, VSpace.mut_add)
_FOLLOWED = ("numpy.", "scipy.", "functools.", "contextlib.", "dataclasses.", "statistics.")
_SOLVERS = ("scipy.integrate._ivp", "scipy.integrate._quad", "scipy.optimize", "scipy.sparse")
"""An iteration that stops at a tolerance is slow to record, and its derivative is not exact either."""
_SAMPLED = ("scipy.integrate._quadrature", "scipy.optimize.rosen")


class Call(NamedTuple):
    recorder: Recorder
    fun: Any
    key: Any
    """What the tables know the function by."""
    primitive: Any
    """The primitive of autograd's by which it was called, if any."""
    value: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]

    def traced(self) -> list[Traced]:
        """The traced values in the arguments, at any depth."""
        found: list[Traced] = []
        pending = [*self.args, *self.kwargs.values()]
        for arg in pending:
            if isinstance(arg, Traced):
                found.append(arg)
            elif isinstance(arg, (list, tuple)) and not NUMBERS.issuperset(map(type, arg)):
                pending += arg
        return found

    def result(self, node: Node) -> Traced:
        return self.recorder.wrap(self.value, node, self.args)


def key_of(fun: Any) -> Any:
    """The function itself or its equivalent in NumPy; or its name, if its module is not imported by us."""
    key = NUMPY_EQUIVALENTS.get(fun, fun)
    if type(key) is np.ufunc or key in RULES or key in STAND_INS or key in REPLACEMENTS:
        return key
    name = name_of(fun)
    return name if name in STAND_INS or name in REPLACEMENTS else key


def with_owner(fun: Any, args: Sequence[Any]) -> Sequence[Any]:
    """The arguments of a stand-in. That of a method gets the object first."""
    owner = getattr(fun, "__self__", None)
    return args if owner is None or isinstance(owner, (type, ModuleType)) else (owner, *args)


def has_foreign_rule(primitive: Any) -> bool:
    return primitive in primitive_vjps or primitive in _AUTOGRADS_FLAT


def is_numerical(key: Any) -> bool:
    if type(key) is np.ufunc or key in RULES or key in STAND_INS or key in ZERO_DERIVATIVE:
        return True
    return key is by_autograd or has_foreign_rule(_numpys_primitive(key))


def _numpys_primitive(key: Any) -> Any:
    """A primitive that the user has made of a function of theirs must not capture the function."""
    return trace_primitives_map.get(key) if type(key) is np.ufunc or hasattr(key, "_implementation") else None


def is_final(value: Any) -> bool:
    """Whether autograd's call met only plain values, and so left nothing to redo."""
    return recorder_in((value,)) is None


def instrumented_library_code(fun: Any) -> Any:
    """The twin of a library's function, if it is written in Python and worth following."""
    if isinstance(fun, type):
        init = fun.__init__  # type: ignore[misc]
        return (
            partial(construct, instrumented, fun)
            if is_our_wrapper(init) or instrumented_library_code(init)
            else None
        )
    fun = getattr(fun, "_implementation", fun)
    code = fun.__func__ if type(fun) is MethodType else fun
    if type(code) is not FunctionType:
        return None
    module = f"{code.__globals__.get('__name__')}."
    is_solver = module.startswith(_SOLVERS) and not (module.startswith(_SAMPLED) or name_of(fun) in _SAMPLED)
    return stepping_into(fun) if module.startswith(_FOLLOWED) and not is_solver else None


def is_our_wrapper(fun: Any) -> bool:
    """Whether it is one of our functions that stand between the solver and the user's, which are followed."""
    code = fun.__func__ if type(fun) is MethodType else fun
    module = str(code.__globals__.get("__name__")) if type(code) is FunctionType else ""
    return module.startswith("trustopt.") and not module.startswith("trustopt._tracer")


def traced_result(call: Call) -> Any:
    recorder, value = call.recorder, call.value
    if isinstance(value, np.ndarray):
        if type(value) not in (np.ndarray, np.matrix):
            recorder.refuse(f"it computes with a {type(value).__name__}")
        recorder.count(value)
    traced = call.traced()
    if not traced:
        return value
    has_derivative = any(part.node.active for part in traced)
    is_flat = (
        call.key in ZERO_DERIVATIVE or (call.primitive or _numpys_primitive(call.key)) in _AUTOGRADS_FLAT
    )
    if is_flat or (
        has_derivative and isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "biu"
    ):
        results: Sequence[Strategy] = (_without_derivative, _composed)
    elif has_derivative:
        results = (_lowered, _complex, _composed, _by_foreign_rule, _followed)
    else:
        results = (_lowered, _without_derivative, _composed)
    for strategy in results:
        result = strategy(call, traced)
        if result is not NotImplemented:
            return result
    if not has_derivative:
        guarded_value((call.args, call.kwargs))
        return value
    name = getattr(call.args[0] if call.fun is by_autograd else call.fun, "__name__", "a function")
    recorder.refuse(f"there is no derivative rule for {name}" + _with_these_arguments(call))


Strategy = Callable[[Call, list[Traced]], Any]


def _with_these_arguments(call: Call) -> str:
    return " with these arguments" if call.key in RULES or call.key in STAND_INS else ""


def _nodes(args: Any) -> list[Any]:
    return [arg.node if isinstance(arg, Traced) else arg for arg in args]


def _is_shallow(call: Call, traced: list[Traced]) -> bool:
    """Whether every traced value is a positional argument of its own."""
    return len(traced) == sum(isinstance(arg, Traced) for arg in call.args)


def _lowered(call: Call, traced: list[Traced]) -> Any:
    """As operations of our own."""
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
        raise Unrecordable("a gradient inside it adds to a constant")  # which is lost
    if call.key is take_at and any(isinstance(part, Traced) for part in call.args[1:]):
        call.recorder.guards[node] = None  # the function may use only the length of what a mask selects
    return call.result(reshape(g, node, shape))


def _shield_from_nan(call: Call, nodes: list[Any]) -> None:
    """Where a selection leaves out NaN, as in missing data, keeps that out of the derivatives too."""
    g, is_where = call.recorder.graph, call.key is np.where
    for i, arg in enumerate(call.args):
        if (i > 0) is is_where and is_active(arg) and not np.isfinite(arg.value).all():
            if is_where or (
                len(nodes) == 2
                and type(nodes[1]) is Node
                and nodes[1].shape == arg.shape
                and call.args[1].dtype == bool
            ):
                mask = nodes[not is_where]
                nodes[i] = with_masked_derivatives(
                    g, arg.node, truth(g, mask if type(mask) is Node else g.constant(mask)), i < 2
                )
            elif recorder_in(call.args[1:]) is None:
                selected = np.zeros(arg.shape, bool)
                selected[tuple(call.args[1:])] = True
                nodes[i] = with_masked_derivatives(g, arg.node, g.constant(selected))


def _complex(call: Call, traced: list[Traced]) -> Any:
    """As real operations on the two parts."""
    if call.key not in COMPLEX or not any(map(np.iscomplexobj, plain([call.value, *call.args]))):
        return NotImplemented
    return _paired(call, call.value, call_or_decline(COMPLEX[call.key], call.args, call.kwargs))


def _composed(call: Call, traced: list[Traced]) -> Any:
    """As the calls that a stand-in makes."""
    if call.key not in STAND_INS:
        return NotImplemented
    if any(name.startswith("overwrite_") and arg for name, arg in call.kwargs.items()):
        call.recorder.values_shown += 1  # The plain call may have left its answer in an array that f reads.
    call.recorder.has_stand_ins = True
    kwargs = {name: arg for name, arg in call.kwargs.items() if name not in _HINTS}
    return _paired(
        call, call.value, call_or_decline(STAND_INS[call.key], with_owner(call.fun, call.args), kwargs)
    )


def _followed(call: Call, traced: list[Traced]) -> Any:
    """As the calls that the function's own code makes."""
    fun = instrumented_library_code(call.fun)
    return NotImplemented if fun is None else _paired(call, call.value, fun(*call.args, **call.kwargs))


def _paired(call: Call, value: Any, result: Any) -> Any:
    """The function's own value, with the node of a result that was reached another way."""
    if result is NotImplemented:
        return result
    if isinstance(value, (tuple, list)):
        parts = [_paired(call, *pair) for pair in zip(value, result, strict=True)]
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


def _without_derivative(call: Call, traced: list[Traced]) -> Any:
    """As the same call again, at each point. Comparisons and indices come this way."""
    recorder, value, g = call.recorder, call.value, call.recorder.graph
    if not _is_shallow(call, traced):
        return NotImplemented
    shape = getattr(value, "shape", ())
    is_operator = call.fun is call.key or getattr(call.fun, "__module__", "") == "_operator"
    if (
        is_operator
        and _is_ufunc(call.key)
        and not call.kwargs
        and np.asarray(value).dtype in (bool, int, float)
    ):
        run = call.key if shape else _ON_SCALARS.get(call.key, call.key)
        op = PassiveElementwise(run, call.key, call.key.__name__)
        nodes = [
            a.node if isinstance(a, Traced) else g.number(a) if isinstance(a, float) else g.constant(a)
            for a in call.args
        ]
        return call.result(g.apply(op, tuple(nodes), shape, is_real(value)))
    node = _called(call, call.fun, call.args, differentiable=False)
    if shape:
        recorder.guards[node] = None  # its shape can depend on x, and the function may use only that
    if isinstance(value, (np.ndarray, np.generic, int, float, complex)):
        return call.result(node)
    recorder.guard(node, value)
    return value


def _called(call: Call, fun: Any, args: Sequence[Any], differentiable: bool) -> Node:
    g, places, nodes = call.recorder.graph, [], []
    for place, arg in enumerate(args):
        if isinstance(arg, (tuple, list)) and recorder_in(arg):
            packing = call._replace(value=plain(arg), kwargs={})
            nodes.append(_called(packing, make_sequence, (type(arg), *arg), differentiable))
        elif isinstance(arg, Traced):
            nodes.append(arg.node)
        else:
            continue
        places.append(place)
    constants = [None if place in places else frozen(arg) for place, arg in enumerate(args)]
    op = opaque.Call(fun, constants, frozen(call.kwargs), places, call.value)
    op.differentiable = differentiable
    return g.apply(op, tuple(nodes), getattr(call.value, "shape", ()), is_real(call.value))


_IGNORE_OPTIONS = {np.sum, np.mean, np.var, np.std, np.max, np.min, np.prod}


def _by_foreign_rule(call: Call, traced: list[Traced]) -> Any:
    """As a call whose derivative comes from autograd's rule, or the user's, at each point."""
    if call.fun is by_autograd:
        call = call._replace(fun=call.args[0], key=call.args[0], args=call.args[1:])
    primitive, value, g = call.primitive or _numpys_primitive(call.key), call.value, call.recorder.graph
    if call.key is take_at and recorder_in(call.args[1:]) is None:
        primitive, call = ArrayBox.__getitem__, call._replace(args=(call.args[0], call.args[1:]))
    if primitive in _UPDATES_IN_PLACE or type(value) is SparseObject:
        raise Unrecordable("a gradient inside it is complex, or with respect to a tuple")
    if primitive not in primitive_vjps or recorder_in(call.kwargs.values()):
        return NotImplemented
    if call.key in _IGNORE_OPTIONS and call.kwargs.keys() & {"where", "initial", "correction", "mean"}:
        return NotImplemented
    if (
        call.key in FUNCTIONS
        and all(part.node.real for part in traced)
        and is_real(value)
        and not call.kwargs
    ):
        return NotImplemented  # what our rule lacks, such as the derivative by an order, autograd's does too
    call.recorder.foreign_rules.add(getattr(primitive, "__name__", "a primitive"))
    is_all_real = is_real(value) and all(part.node.real for part in traced if part.node.active)
    if is_all_real and _is_ufunc(call.key) and not call.kwargs:
        op = OpaqueElementwise(primitive, primitive, partial(call.key))
        nodes = [arg if type(arg) is Node else g.constant(arg) for arg in _nodes(call.args)]
        return call.result(g.apply(op, tuple(nodes), np.shape(value)))
    return _unpacked(call, _called(call, primitive, call.args, differentiable=True))


def _unpacked(call: Call, node: Node) -> Any:
    """A tuple's items are traced one by one."""
    value = call.value
    if not isinstance(value, (tuple, list)):
        return call.result(node)
    whole, parts = Traced(value, node, call.recorder), []
    for k, part in enumerate(value):
        taking = call._replace(value=part, args=(whole, k), kwargs={})
        parts.append(_unpacked(taking, _called(taking, container_take, taking.args, differentiable=True)))
    return rebuilt(value, parts)


def _is_ufunc(fun: Any) -> bool:
    return isinstance(fun, np.ufunc) and fun.signature is None and fun.nout == 1
