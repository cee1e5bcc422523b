"""What the functions of `scipy.sparse` and its solvers do with traced values."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from trustopt._tracer.graph.linear import reshape
from trustopt._tracer.graph.nodes import Node
from trustopt._tracer.graph.sparse_solves import Factorization, GivenFactors, SparseSolve
from trustopt._tracer.instrument.user_code import name_of
from trustopt._tracer.rules.sparse.entries import Entries, Rearrangement, summed
from trustopt._tracer.rules.sparse.matrices import TracedSparse, entries_of
from trustopt._tracer.rules.stand_ins import REPLACEMENTS, as_array
from trustopt._tracer.values.contracts import Array, Function, Recorder, Value
from trustopt._tracer.values.proxies import Proxy, guarded_value, plain, recorder_in
from trustopt._tracer.values.traced import Traced

FIRST_ARGUMENTS = ("diagonals", "blocks", "data", "mats", "A")
"""The names that SciPy gives to the first argument of the functions that build a matrix from parts."""


def _rule_for(*functions: Function) -> Callable[[Function], Function]:
    """Registers a rule for these functions. It gets the recorder, the function and its arguments."""

    def register(rule: Function) -> Function:
        def replacement(fun: Function, /, *args: Value, **kwargs: Value) -> Value:
            return rule(recorder_in((args, kwargs)), fun, *args, **kwargs)

        REPLACEMENTS.update({fun: partial(replacement, fun) for fun in functions})
        return rule

    return register


def _any_entries(matrix: Value) -> Entries:
    return entries_of(matrix) or Entries.of_dense(matrix)


@_rule_for(sparse.diags, sparse.diags_array, sparse.spdiags, sparse.tril, sparse.triu)
@_rule_for(sparse.bmat, sparse.block_array, sparse.block_diag, sparse.hstack, sparse.vstack)
def _rearranged(recorder: Recorder, fun: Function, /, *args: Value, **kwargs: Value) -> TracedSparse:
    """Records a function that only moves the numbers in its first argument."""
    first, *others = args or [kwargs.pop(next(name for name in FIRST_ARGUMENTS if name in kwargs))]
    others, kwargs, moves = guarded_value(others), guarded_value(kwargs), Rearrangement(entries_of)
    value = fun(plain(first), *others, **kwargs)
    return TracedSparse(value, moves.entries(fun(moves.numbered(first), *others, **kwargs)), recorder)


@_rule_for(
    *[
        getattr(sparse, f"{form}_{kind}")
        for form in ("coo", "csc", "csr", "dia", "dok", "lil")
        for kind in ("array", "matrix")
    ]
)
def _constructed(
    recorder: Recorder, kind: Function, source: Value, /, *args: Value, **kwargs: Value
) -> TracedSparse:
    value = kind(plain(source), *args, **kwargs)
    if not isinstance(source, tuple):
        return TracedSparse(value, _any_entries(source), recorder)
    values, places = as_array(source[0]), guarded_value(source[1:])
    if value.format != "dia" and len(places) == 1:  # Values at one place are added up.
        rows, columns = places[0]
        return TracedSparse(value, summed(rows, columns, values, value.shape), recorder)
    moves = Rearrangement(entries_of)
    return TracedSparse(value, moves.entries(kind((moves.numbered(values), *places), value.shape)), recorder)


@_rule_for(sparse.kron)
def _kronecker(
    recorder: Recorder, fun: Function, A: Value, B: Value, format: str | None = None
) -> TracedSparse:
    return TracedSparse(fun(plain(A), plain(B), format), _any_entries(A).kronecker(_any_entries(B)), recorder)


@_rule_for(sparse.issparse, sparse.isspmatrix)
def _asked(recorder: Recorder, fun: Function, matrix: Value) -> bool:
    return fun(plain(matrix))


def _node(recorder: Recorder, array: Array) -> Node:
    array = as_array(array)
    if array.dtype.kind not in "fiub":
        recorder.refuse("it solves a sparse system of other than real numbers")
    floats: Array = array if array.dtype == float else array * np.float64(1)
    return floats.node if isinstance(floats, Traced) else recorder.graph.constant(floats)


def _solution(
    recorder: Recorder, value: Value, matrix: Entries | linalg.SuperLU, sides: Array, transposed: bool = False
) -> Value:
    """SciPy's `value`, with the derivatives of the exact solution."""
    if type(value) is not np.ndarray or value.dtype != float:
        recorder.refuse("the solution of its sparse system is not a dense array of real numbers")
    g, size = recorder.graph, matrix.shape[0]
    b = _node(recorder, theirs.dense() if (theirs := entries_of(sides)) else sides)
    b = reshape(g, b, (size, b.size // size))
    args: tuple[Node, ...]
    if isinstance(matrix, Entries):
        entries = _node(recorder, matrix.values)
        args = (
            g.apply(Factorization(matrix.rows, matrix.columns, size), (entries,), (), real=False),
            b,
            entries,
        )
    else:
        args = g.apply(GivenFactors(matrix), (b,), (), real=False), b
    return recorder.wrap(value, reshape(g, g.apply(SparseSolve(transposed), args, b.shape), value.shape))


@_rule_for(linalg.spsolve)
def _solved(recorder: Recorder, fun: Function, A: Value, b: Value, *args: Value, **kwargs: Value) -> Array:
    return _solution(recorder, fun(plain(A), plain(b), *args, **kwargs), _any_entries(A), b)


class TracedFactors(Proxy):
    """What `splu` returns for a traced matrix."""

    def __init__(self, value: linalg.SuperLU, entries: Entries, recorder: Recorder) -> None:
        self.value, self.recorder, self._entries = value, recorder, entries
        self.shape = value.shape

    def solve(self, rhs: Array, trans: str = "N") -> Array:
        value = self.value.solve(plain(rhs), trans)
        if not self.recorder.is_running:
            return value
        return _solution(self.recorder, value, self._entries, rhs, trans != "N")

    def __getattr__(self, name: str) -> Value:
        if not name.startswith("_"):
            self.recorder.stop_because(f"there is no derivative rule for the {name} of sparse factors")
        return getattr(self.value, name)


@_rule_for(linalg.splu, linalg.factorized)
def _factored(recorder: Recorder, fun: Function, A: Value, *args: Value, **kwargs: Value) -> Value:
    factors = TracedFactors(linalg.splu(plain(A), *args, **kwargs), _any_entries(A), recorder)
    return factors.solve if fun is linalg.factorized else factors


def _solved_by_constant_factors(factors: linalg.SuperLU, rhs: Array, trans: str = "N") -> Array:
    recorder = recorder_in((rhs,))
    assert recorder is not None
    return _solution(recorder, factors.solve(plain(rhs), trans), factors, rhs, trans != "N")


REPLACEMENTS[name_of(linalg.splu(sparse.csc_array([[1.0]])).solve)] = _solved_by_constant_factors
