"""The derivatives of a sum for one run, in as few rounds as it can.

An optimizer asks for f first, and for derivatives only if it likes the point. A round for each would double
the rounds, so the round for f also brings whatever was used at the point before.
"""

from __future__ import annotations

from collections.abc import Callable
from operator import methodcaller
from typing import Any

import numpy as np

from trustopt._core import Vector, require_dense_fits
from trustopt._distributed.rounds import Rounds
from trustopt._distributed.terms import LARGEST_SHIPPED, Depth, PartialSum, TermOfSum, add
from trustopt._tracer import Untraceable

LARGEST_FETCHED = 2000
"""Beyond this n, the whole Hessian (32 MB from each block) is fetched only on request."""
MOST_UNUSED_DERIVATIVES = 3
"""After this many values in a row whose derivatives nobody wanted, values come alone."""
ROUND_WORK, TASK_WORK, ENTRY_WORK = 10_000.0, 1_000.0, 0.05
"""The counted work of a round as such, of scheduling one block's task, and of sending one number."""


class Engine:
    """Gives one run the value and the derivatives of the sum, as a `Differentiator` does for a function."""

    def __init__(self, rounds: Rounds, penalty: TermOfSum | None) -> None:
        self._rounds, self._penalty = rounds, penalty
        self.source = "replayed autograd"
        self._fetched: tuple[bytes, Depth, PartialSum] | None = None
        self._latest: SumExpansion | None = None
        self._expected = Depth.CURVATURE
        self._unused = 0

    def value(self, x: Vector) -> float:
        depth = self._expected if self._unused < MOST_UNUSED_DERIVATIVES else Depth.VALUE
        self._unused += 1
        return _present(self.fetch(x, depth), "f")

    def at(self, x: Vector, f: float) -> SumExpansion:
        depth = max(self._expected, Depth.GRADIENT)
        if self._has(x, Depth.GRADIENT):
            depth = Depth.GRADIENT
        part = self.fetch(x, depth)
        if part.gradient is None:
            self._expected = Depth.VALUE
            raise Untraceable(part.failure or "the loss gave different values at the same x")
        self._expected, self._unused = Depth.GRADIENT, 0
        self.source = "autograd" if "autograd" in part.sources else "replayed autograd"
        self._latest = SumExpansion(self, x.copy(), part, self._has(x, Depth.CURVATURE))
        return self._latest

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        """Whether each term's gradient is plain autograd's. Most often the workers have checked already."""
        latest = self._latest
        checked = (
            latest.in_depth() if latest and np.array_equal(latest.x, x) else self.fetch(x, Depth.CURVATURE)
        )
        return checked.gradient is not None and np.array_equal(checked.gradient, gradient, equal_nan=True)

    def release(self) -> None:
        """Let the workers drop their recordings. Later questions are still answered."""
        self._rounds.release()

    def expect_curvature(self) -> None:
        self._expected = Depth.CURVATURE

    def fetch(self, x: Vector, depth: Depth) -> PartialSum:
        if not self._has(x, depth):
            self._fetched = x.tobytes(), depth, self.ask(TermOfSum.expand, x.copy(), depth)
        assert self._fetched is not None
        return self._fetched[2]

    def ask(self, question: Callable[..., PartialSum], *args: object) -> PartialSum:
        """One round, and the penalty's term, which is computed here."""
        put = methodcaller("answer", question, *args)
        own = [put(self._penalty)] if self._penalty else []
        return add(self._rounds(put), *own)

    def round_work(self, entries: int) -> float:
        """The counted work of a round in which each block sends this many numbers, apart from computing them.

        It ignores the number of workers, so that a run takes the same steps on any cluster.
        """
        return ROUND_WORK + self._rounds.block_count * (TASK_WORK + ENTRY_WORK * entries)

    def _has(self, x: Vector, depth: Depth) -> bool:
        return self._fetched is not None and self._fetched[0] == x.tobytes() and self._fetched[1] >= depth


def _present(part: PartialSum, field: str) -> Any:
    value = getattr(part, field)
    if value is None:
        raise Untraceable(part.failure)
    return value


class SumExpansion:
    """The derivatives at one point, and the `Structure` of its Hessian, which counts as dense."""

    def __init__(self, engine: Engine, x: Vector, part: PartialSum, is_deep: bool) -> None:
        self._engine, self.x = engine, x
        self._deep = part if is_deep else None
        self._shipped = x.size <= LARGEST_SHIPPED
        self._matrix: Vector | None = None
        self._products = 0
        self.gradient: Vector = _present(part, "gradient").copy()

    @property
    def structure(self) -> SumExpansion:
        return self

    def in_depth(self) -> PartialSum:
        self._deep = self._deep or self._engine.fetch(self.x, Depth.CURVATURE)
        return self._deep

    def product(self, v: Vector) -> Vector:
        """A round, until the products at this point have cost as much as the whole matrix would."""
        self._products += 1
        if self._matrix is None and not self._matrix_is_due():
            return self._curvature(self._engine.ask(TermOfSum.product, self.x, np.array(v, float)))
        return self.matrix() @ v

    def _matrix_is_due(self) -> bool:
        return self.x.size <= LARGEST_FETCHED and self._products * self.product_work() > self.assembly_work()

    def matrix(self) -> Vector:
        if self._matrix is None:
            require_dense_fits(self.x.size)
            part = self.in_depth() if self._shipped else self._engine.ask(TermOfSum.matrix, self.x)
            self._matrix = self._curvature(part)
        return self._matrix

    def _curvature(self, part: PartialSum) -> Vector:
        curvature = _present(part, "curvature")
        self._engine.expect_curvature()
        return curvature

    def product_work(self) -> float:
        """The work of a round, even if H has been fetched.

        Truncated Krylov steps take more points than exact ones, and each point is a round. So they must not
        look cheaper than factoring a matrix that came for free.
        """
        return self._engine.round_work(3 * self.x.size) + self._computing_work()

    def discovery_work(self) -> float:
        return 0.0

    def pattern(self) -> None:
        return None

    def assembly_work(self) -> float:
        """A large matrix takes one round too, with n products on each block."""
        if self._shipped:
            return 0.0
        return self._engine.round_work(self.x.size**2) + self.x.size * self._computing_work()

    def _computing_work(self) -> float:
        """The work of one product, on all blocks together."""
        return self.in_depth().product_work or 0.0
