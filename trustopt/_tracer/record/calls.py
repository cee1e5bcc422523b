"""The recorder, to which operators, NumPy's protocols, autograd and instrumented code all report their calls.

A numerical function is first called on plain values, so that its result, its errors and the memory that it
shares are NumPy's own. Then results.py finds its node. Any other function has a replacement, as assignment
does, or runs as an instrumented copy, or just runs, as `zip` does.

No failure of the recording gets out to the user's function: see instrument/recovery.py.
"""

from __future__ import annotations

import operator
from types import BuiltinMethodType, MethodType

import autograd.numpy as anp
import numpy as np
from autograd.extend import Box
from scipy import sparse

from trustopt._tracer import private_names
from trustopt._tracer.graph.functions import FUNCTIONS, has_derivatives
from trustopt._tracer.graph.opaque import is_real
from trustopt._tracer.instrument.calls import name_of, traceable
from trustopt._tracer.instrument.recovery import FAILURES, call_after_stop, retry_on_plain_values
from trustopt._tracer.instrument.search_depth import OUTPUT, converted_within, search_depth_of
from trustopt._tracer.instrument.user_code import LRU_CACHE, numpy_implementation
from trustopt._tracer.record import lookup, results
from trustopt._tracer.record.primitives import RecorderNode, StoppedRecorderNode
from trustopt._tracer.record.recorder import RecordingState
from trustopt._tracer.rules import sparse as sparse_rules
from trustopt._tracer.rules.pandas import calls as table_calls
from trustopt._tracer.rules.pandas import tables
from trustopt._tracer.rules.stand_ins import (
    KEEP_SEQUENCES,
    NUMPY_EQUIVALENTS,
    REPLACEMENTS,
    as_array,
    call_or_decline,
    call_with_out,
    stepping_into,
    ufunc_method,
)
from trustopt._tracer.values.contracts import Arguments, Keywords, Value
from trustopt._tracer.values.proxies import (
    LEAF_TYPES,
    MIXED_RECORDINGS,
    NUMBERS,
    OPERATORS,
    TRACED_FORMS,
    Proxy,
    for_output,
    guarded_value,
    map_nested,
    plain,
    plain_if_stopped,
    recorder_in,
    traced_form,
)
from trustopt._tracer.values.traced import Traced, TracedArray, TracedFloat, is_active

_ELEMENTWISE = FUNCTIONS | {
    fun: FUNCTIONS[same] for fun, same in NUMPY_EQUIVALENTS.items() if same in FUNCTIONS
}
"""What builds the node of each elementwise function, and of the operators that do the same."""
_IN_PLACE = {getattr(operator, f"__i{name}__"): getattr(operator, f"__{name}__") for name in OPERATORS}
"""For `+=` the operator `+`, and so on."""
_CONTAINER_PRIMITIVES = {
    private_names.make_sequence,
    private_names.container_take,
    private_names.sequence_extend_left,
    private_names.sequence_extend_right,
    private_names.make_dict,
}
"""autograd builds lists and dicts with these. Our traced values lie in plain ones, so they need no record."""
_WRAPPER_NAMES = (
    "append array column_stack concatenate hstack iscomplexobj mean ndim result_type select shape stack std "
    "var vstack"
)
_AUTOGRADS_WRAPPERS = {getattr(anp, name): getattr(np, name) for name in _WRAPPER_NAMES.split()}
"""Functions of `autograd.numpy` that are no primitives, each with the NumPy function that we record for it.

Their own code would unbox the arguments, or take them apart.
"""
_AUTOGRADS_WRAPPERS[anp.linalg.norm] = np.linalg.norm


_PLAIN_OPERANDS = NUMBERS | {np.ndarray, np.matrix, bool, complex}


def _is_of_pandas(target: Value) -> bool:
    """Whether it is a table, traced or plain, or an indexer such as `loc`."""
    return type(target) is tables.Table or name_of(type(target)).startswith("pandas")


class CallRecorder(RecordingState):
    """Records each call that has a traced value among its arguments."""

    def call(self, fun: Value, args: Arguments, kwargs: Keywords) -> Value:
        """Returns fun(*args, **kwargs), traced if the recording is still running afterwards."""
        if self.is_running:
            try:
                if (
                    self.operations_until_check > 0
                    and not kwargs
                    and (result := self._elementwise(fun, args)) is not None
                ):
                    return result
                self.count()
                if self.is_running:
                    return self._record(fun, args, kwargs)
            except FAILURES as error:
                return retry_on_plain_values(self, error, fun, args, kwargs)
        return call_after_stop(search_depth_of(fun, args), fun, args, kwargs)

    def _record(self, fun: Value, args: Arguments, kwargs: Keywords) -> Value:
        """Sends the call to a replacement, to `_numerical` or to `_other`."""
        if TRACED_FORMS:
            args, kwargs = converted_within(search_depth_of(fun, args), traced_form, args, kwargs)
        if lookup.is_our_wrapper(fun):
            return stepping_into(fun)(*args, **kwargs)
        primitive = fun if getattr(fun, "_is_autograd_primitive", False) is True else None
        if primitive and type(fun) is MethodType:
            primitive, args = fun.__func__, (fun.__self__, *args)
        if primitive or fun in _AUTOGRADS_WRAPPERS:
            self.calls_autograd = True
            fun = primitive.fun if primitive else _AUTOGRADS_WRAPPERS[fun]
            if not kwargs and (result := self._elementwise(fun, args)) is not None:
                return result
        key = lookup.key_of(fun)
        if key is operator.setitem and _is_of_pandas(args[0]):
            return table_calls.assign(self, *args)
        if key is operator.setitem and sparse.issparse(args[0]):
            return fun(sparse_rules.traced_sparse(self, args[0]), *args[1:])
        if key in REPLACEMENTS:
            result = call_or_decline(REPLACEMENTS[key], lookup.with_owner(fun, args), kwargs)
            if result is not NotImplemented:
                return result
        if primitive in _CONTAINER_PRIMITIVES:
            return fun(*args, **kwargs)
        if lookup.is_numerical(key) or lookup.has_foreign_rule(primitive):
            return self._numerical(fun, key, primitive, args, kwargs)
        return self._other(fun, args, kwargs)

    def _elementwise(self, fun: Value, args: Arguments) -> Traced | None:
        """The fast path for most calls: a known elementwise function of float64 arrays and numbers.

        It returns None, having recorded no call, for anything else.
        """
        build = _ELEMENTWISE.get(fun)
        if build is None or len(args) != getattr(NUMPY_EQUIVALENTS.get(fun, fun), "nin", 1):
            return None
        g, values, nodes = self.graph, [], []
        for arg in args:
            kind = type(arg)
            if kind in NUMBERS:
                values.append(arg)
                nodes.append(g.number(arg))
            elif (kind is TracedFloat or kind is TracedArray) and arg.recorder is self and arg.node.real:
                values.append(arg.value)
                nodes.append(arg.node)
            elif kind is np.ndarray and arg.dtype == float and not TRACED_FORMS:
                values.append(arg)
                nodes.append(g.constant(arg))
            else:
                return None
        value = fun(*values)
        if not (is_real(value) and has_derivatives(build, nodes)):
            return None
        node = build(g, *nodes)
        if node.shape != getattr(value, "shape", ()):
            return None
        self.count(value)
        return (TracedArray if type(value) is np.ndarray else TracedFloat)(value, node, self)

    def operate(self, fun: Value, a: Value, b: Value) -> Value:
        """Records one of Python's binary operators. NotImplemented leaves it to the other operand."""
        if not self.is_running:
            return fun(plain_if_stopped(a), plain_if_stopped(b))
        if fun in _IN_PLACE:  # `a += b` is recorded as `a[...] = a + b`.
            result = self.operate(_IN_PLACE[fun], a, b)
            if result is NotImplemented or not (type(a) is TracedArray or isinstance(a, np.ndarray)):
                return result
            self.call(operator.setitem, (a, ..., result), {})
            return a
        for ours, other in (a, b), (b, a):
            if isinstance(other, (Traced, np.generic)) or type(other) in _PLAIN_OPERANDS:
                if type(getattr(other, "value", other)) is np.matrix and fun is operator.mul:
                    return self.call(np.dot, (a, b), {})
            elif sparse_rules.is_sparse(other):
                return sparse_rules.operate(self, fun, a, b)
            elif isinstance(other, (list, tuple, range)):
                if not getattr(ours, "ndim", 0):  # `[0.0] * n` repeats the list
                    return NotImplemented
            elif not (isinstance(other, (Proxy, Box, np.ndarray, int, float)) or tables.is_table(other)):
                return NotImplemented
        return self.call(fun, (a, b), {})

    def _numerical(
        self, fun: Value, key: Value, primitive: Value, args: Arguments, kwargs: Keywords
    ) -> Value:
        """Calls a numerical function on plain values, and then finds the node of its result."""
        if type(fun) is np.ufunc and len(args) > fun.nin:
            args, kwargs = args[: fun.nin], {**kwargs, "out": args[fun.nin :]}
        if "out" in kwargs:
            kwargs = dict(kwargs)
            if (out := kwargs.pop("out")) is not None:
                return call_with_out(out, fun, args, kwargs)
        given = (*args, *kwargs.values()) if kwargs else args
        if recorder_in(given) is None:
            return self._under_an_inner_trace(
                primitive or private_names.trace_primitives_map.get(key, fun), args, kwargs
            )
        if any(map(tables.is_table, given)):
            return table_calls.numerical(primitive or fun, args, kwargs)
        keeps_sequences = key in KEEP_SEQUENCES or not (lookup.is_numerical(key) or primitive is None)
        args = [self._prepared(arg, keeps_sequences) for arg in args]
        kwargs = kwargs and {name: self._prepared(arg, keeps_sequences) for name, arg in kwargs.items()}
        value = fun(*map(plain, args), **(kwargs and plain(kwargs)))
        return self._traced_result(results.Call(self, fun, key, primitive, value, args, kwargs))

    def _traced_result(self, call: results.Call) -> Value:
        """Returns the traced result, or else the plain one. Any error after the plain call is ours."""
        try:
            result = results.traced_result(call) if self.is_running else None
        except FAILURES as error:
            self.stop_for(error)
        return result if self.is_running else call.value

    @staticmethod
    def _under_an_inner_trace(fun: Value, args: Arguments, kwargs: Keywords) -> Value:
        """Passes on a call whose arguments are boxes of an inner `grad`.

        autograd unboxes them, and calls us.
        """
        if isinstance(getattr(fun, "fun", None), np.ufunc):
            kwargs = {**kwargs, "called_by_autograd_dispatcher": True}
        elif not hasattr(fun, "fun"):
            raise TypeError(f"autograd has no primitive for {name_of(fun)}")
        return fun(*args, **kwargs)

    def _prepared(self, arg: Value, keeps_sequences: bool) -> Value:
        """Turns a list of traced numbers into one array, and another recording's value into a plain one."""
        if type(arg) in LEAF_TYPES:
            return arg
        if isinstance(arg, Traced):
            if arg.recorder is not self and arg.recorder.is_running:
                arg.recorder.stop_because(MIXED_RECORDINGS)
            return arg if arg.recorder is self else arg.value
        if not isinstance(arg, (list, tuple)) or keeps_sequences or recorder_in(arg) is None:
            return arg
        is_shape = type(arg) is tuple and all(type(plain(part)) in (int, np.int64) for part in arg)
        return guarded_value(arg) if is_shape else as_array(arg)

    def _other(self, fun: Value, args: Arguments, kwargs: Keywords) -> Value:
        """Handles a call that has neither a rule nor a replacement: a method, or a library's Python code."""
        owner, package = getattr(fun, "__self__", None), name_of(fun).partition(".")[0]
        if type(fun) is BuiltinMethodType and isinstance(owner, np.ufunc):
            return ufunc_method(owner, fun.__name__, args, kwargs)
        if type(fun) is BuiltinMethodType and isinstance(owner, (np.ndarray, np.generic)):
            if method := getattr(TracedArray, fun.__name__, None):
                return method(owner, *args, **kwargs)
        elif type(fun) is MethodType and sparse.issparse(owner) and fun.__name__ == "dot":
            return self.operate(operator.matmul, owner, *args)
        elif type(fun) is MethodType and sparse.issparse(owner):
            return getattr(sparse_rules.traced_sparse(self, owner), fun.__name__)(*args, **kwargs)
        elif type(fun) is LRU_CACHE:  # The cache is bypassed, so that no traced value gets into it.
            return traceable(fun.__wrapped__)(*args, **kwargs)
        elif package == "pandas":
            return table_calls.call(self, fun, args, kwargs)
        elif package in OUTPUT:
            return fun(*for_output(args), **for_output(kwargs))
        if instrumented := lookup.instrumented_library_code(fun):
            return instrumented(*args, **kwargs)
        if numpy_implementation(fun):  # With a traced argument, NumPy would hand it straight back to us.
            if any(map(is_active, args)):
                self.refuse(f"there is no derivative rule for {fun.__name__}")
            args, kwargs = guarded_value(args), guarded_value(kwargs)
        return fun(*args, **kwargs)

    def autograd_node(self, traced: Traced) -> RecorderNode:
        return (RecorderNode if self.is_running else StoppedRecorderNode).new_root(self, traced)

    def note_primitive(self, primitive: Value, value: Value, args: Arguments, kwargs: Keywords) -> Value:
        """Returns the traced result of a primitive that autograd has already called on plain values."""
        fun, self.calls_autograd = primitive.fun, True
        key = lookup.key_of(fun)
        met_traced_values = recorder_in((value,)) is not None  # as in a list, which autograd does not unbox
        if key in REPLACEMENTS or primitive in _CONTAINER_PRIMITIVES or met_traced_values:
            return self.call(primitive, args, kwargs)
        self.count()
        args = map_nested(traced_form, args) if TRACED_FORMS else args
        return self._traced_result(results.Call(self, fun, key, primitive, value, args, kwargs))
