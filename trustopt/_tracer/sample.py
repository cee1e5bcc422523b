"""A recorded function on a sample of its rows, with derivatives. It never calls the user's code."""

from __future__ import annotations

from typing import Self

import numpy as np

from trustopt._core import Vector
from trustopt._tracer.differentiator import Differentiator, VectorDifferentiator
from trustopt._tracer.failures import Unrecordable, Untraceable, replaying
from trustopt._tracer.graph.elementwise import ABS, ONE, SQUARE
from trustopt._tracer.graph.linear import Accumulate
from trustopt._tracer.graph.matrices import MATMUL
from trustopt._tracer.graph.nodes import Graph, Node, Recording, ancestors
from trustopt._tracer.graph.reverse import pull_back
from trustopt._tracer.graph.sampling import ONE_IN, NeedsAllRows, Sampler
from trustopt._tracer.graph.scaled import as_node
from trustopt._tracer.graph.sums import SparseProduct, Sum
from trustopt._tracer.limits import LocalDerivatives
from trustopt._tracer.process import collector_paused
from trustopt._tracer.replay.assembly import Assembler, PointDerivatives
from trustopt._tracer.replay.program import Program
from trustopt._tracer.replay.replay import ArrayTape
from trustopt._tracer.source import DerivativeSource, Found

LEAST_WORK = 600
"""On a function with less counted work, a run ends before a sample would have repaid its set-up."""
FEWEST_TERMS, TERMS_PER_VARIABLE = 1000, 10
"""A sample of a sum keeps at least this many terms, and this many for each variable."""
FEWEST_THAT_MATTER = 50
"""With fewer rows behind a variable, a sample could lead it away from the minimizer that it started near."""
MOST_WORK_LEFT = 0.25
"""A sample is of no use if it still takes more than this fraction of the function's work."""


def _work(recording: Recording) -> float:
    return recording.mean_work * len(recording.nodes)


def _fewest_terms(recording: Recording) -> int:
    return max(FEWEST_TERMS, TERMS_PER_VARIABLE * recording.x.size)


def _sums_of_powers(sample: Recording) -> Program:
    """From x to Σ|t| and Σt², in turn, for the terms t of each of the gradient's sums over the rows."""
    g, output, fewest = sample.graph.branch(), sample.output, _fewest_terms(sample)
    seed = (1.0, output) if output.shape else ONE
    gradient = as_node(g, pull_back(g, output, seed, [sample.x])[0])
    sums = [node for node in ancestors([gradient]) if node.size < fewest <= _terms_in(node)]
    return Program([sample.x], [_of_powers(g, node, exponent) for node in sums for exponent in (1, 2)])


def _terms_in(node: Node) -> int:
    """How many terms go into each element of a sum, or into all the elements of a scattered one."""
    if isinstance(node.op, Accumulate | SparseProduct):
        return node.args[0].size
    if isinstance(node.op, Sum):
        return node.args[0].size // node.size
    return node.args[0].shape[-1] if node.op is MATMUL else 0


def _of_powers(g: Graph, node: Node, exponent: int) -> Node:
    """The same sum, of the first or the second power of its terms' magnitudes."""
    op, power = node.op, ABS if exponent == 1 else SQUARE
    if isinstance(op, SparseProduct):
        op = SparseProduct(abs(op.matrix).power(exponent))
    return g.apply(op, tuple([power(g, arg) if arg.real else arg for arg in node.args]), node.shape)


class _Sample(DerivativeSource):
    """Is both the function of x and the engine of its derivatives."""

    def __init__(self, sample: Recording) -> None:
        super().__init__(self)
        self._autograd_can_follow = False
        self._sums_of_powers, self._tape = _sums_of_powers(sample), ArrayTape(sample, self._scalar)
        self._assembler = Assembler(self._tape, self._scalar)
        self._last: tuple[bytes, PointDerivatives | None] | None = None

    @classmethod
    def of(cls, recording: Recording | None) -> Self | None:
        """The sample of a recording. None unless most of its work is in long sums that can be sampled."""
        if recording is None or _work(recording) < LEAST_WORK or recording.solver_errors:
            return None
        if all(node.size < ONE_IN * _fewest_terms(recording) for node in recording.nodes):
            return None
        try:
            with replaying():
                return cls._if_it_saves_work(recording)
        except Unrecordable:
            return None

    @classmethod
    @collector_paused
    def _if_it_saves_work(cls, recording: Recording) -> Self | None:
        sampler = Sampler(recording, _fewest_terms(recording))
        try:
            sample = sampler.of_scalar() if cls._scalar else sampler.of_residuals()
        except NeedsAllRows:
            return None
        return cls(sample) if _work(sample) <= MOST_WORK_LEFT * _work(recording) else None

    def rests_on_many_rows(self, x: Vector) -> bool:
        """Whether many terms t matter in each of the gradient's sums at x. They count as (Σ|t|)²/Σt².

        Few do for a narrow peak, for a rare group, and on the way to separating two classes.
        """
        try:
            with replaying():
                sums = self._sums_of_powers(x)
        except Unrecordable:
            return False
        return all(
            np.all((magnitudes == 0) | (magnitudes**2 > FEWEST_THAT_MATTER * squares))
            for magnitudes, squares in zip(sums[::2], sums[1::2])
        )

    def __call__(self, x: Vector) -> Vector:
        """The value at x. It is NaN where the function takes another branch than the recorded one."""
        point = self._point_at(x)
        return np.full(self._tape.recording.output.size, np.nan) if point is None else point.value

    def locate(self, x: Vector, value: Vector) -> Found:
        if (point := self._point_at(x)) is None:
            raise Untraceable("its sample is not defined there")
        return Found(LocalDerivatives(point, self._assembler))

    def _point_at(self, x: Vector) -> PointDerivatives | None:
        if self._last is None or self._last[0] != x.tobytes():
            try:
                with replaying():
                    self._last = x.tobytes(), self._tape.at(x)
            except Unrecordable:
                self._last = x.tobytes(), None
        return self._last[1]


class ScalarSample(_Sample, Differentiator):
    """An estimate of a scalar function, in which each row stands for those that are left out."""


class ResidualSample(_Sample, VectorDifferentiator):
    """Some of a function's residuals."""
