"""What the functions of `scipy.sparse` and its solvers do with traced values."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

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
from trustopt._tracer.values.proxies import Proxy, guarded_value, plain, recorder_in
from trustopt._tracer.values.traced import Traced

Rule = Callable[..., Any]


def _rule_for(*functions: Any) -> Callable[[Rule], Rule]:
    """The rule gets the recorder, the function and its arguments."""

    def register(rule: Rule) -> Rule:
        def replacement(fun: Any, /, *args: Any, **kwargs: Any) -> Any:
            return rule(recorder_in((args, kwargs)), fun, *args, **kwargs)

        REPLACEMENTS.update({fun: partial(replacement, fun) for fun in functions})
        return rule

    return register


def _any_entries(matrix: Any) -> Entries:
    return entries_of(matrix) or Entries.of_dense(matrix)


@_rule_for(sparse.diags, sparse.diags_array, sparse.spdiags, sparse.tril, sparse.triu)
@_rule_for(sparse.bmat, sparse.block_array, sparse.block_diag, sparse.hstack, sparse.vstack)
def _rearranged(recorder: Any, fun: Any, /, *args: Any, **kwargs: Any) -> TracedSparse:
    """These only move the numbers in their first argument."""
    first, *others = args or [
        kwargs.pop(next(name for name in ("diagonals", "blocks", "data", "mats", "A") if name in kwargs))
    ]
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
def _constructed(recorder: Any, kind: Any, source: Any, /, *args: Any, **kwargs: Any) -> TracedSparse:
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
def _kronecker(recorder: Any, fun: Any, A: Any, B: Any, format: str | None = None) -> TracedSparse:
    return TracedSparse(fun(plain(A), plain(B), format), _any_entries(A).kronecker(_any_entries(B)), recorder)


@_rule_for(sparse.issparse, sparse.isspmatrix)
def _asked(recorder: Any, fun: Any, matrix: Any) -> bool:
    return fun(plain(matrix))


def _node(recorder: Any, array: Any) -> Node:
    array = as_array(array)
    if array.dtype.kind not in "fiub":
        recorder.refuse("it solves a sparse system of other than real numbers")
    floats: Any = array if array.dtype == float else array * np.float64(1)
    return floats.node if isinstance(floats, Traced) else recorder.graph.constant(floats)


def _solution(
    recorder: Any, value: Any, matrix: Entries | linalg.SuperLU, sides: Any, transposed: bool = False
) -> Any:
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
def _solved(recorder: Any, fun: Any, A: Any, b: Any, *args: Any, **kwargs: Any) -> Any:
    return _solution(recorder, fun(plain(A), plain(b), *args, **kwargs), _any_entries(A), b)


class TracedFactors(Proxy):
    """What `splu` returns for a traced matrix."""

    def __init__(self, value: linalg.SuperLU, entries: Entries, recorder: Any) -> None:
        self.value, self.recorder, self._entries = value, recorder, entries
        self.shape = value.shape

    def solve(self, rhs: Any, trans: str = "N") -> Any:
        value = self.value.solve(plain(rhs), trans)
        return (
            _solution(self.recorder, value, self._entries, rhs, trans != "N")
            if self.recorder.is_running
            else value
        )

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            self.recorder.stop_because(f"there is no derivative rule for the {name} of sparse factors")
        return getattr(self.value, name)


@_rule_for(linalg.splu, linalg.factorized)
def _factored(recorder: Any, fun: Any, A: Any, *args: Any, **kwargs: Any) -> Any:
    factors = TracedFactors(linalg.splu(plain(A), *args, **kwargs), _any_entries(A), recorder)
    return factors.solve if fun is linalg.factorized else factors


def _solved_by_constant_factors(factors: linalg.SuperLU, rhs: Any, trans: str = "N") -> Any:
    return _solution(recorder_in((rhs,)), factors.solve(plain(rhs), trans), factors, rhs, trans != "N")


REPLACEMENTS[name_of(linalg.splu(sparse.csc_array([[1.0]])).solve)] = _solved_by_constant_factors
