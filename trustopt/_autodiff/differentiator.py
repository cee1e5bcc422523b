"""Chooses, point by point, where the derivatives come from: a kept tape, a new one, or plain autograd."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from trustopt._autodiff.audit import Auditor, agree, has_value, nearby_within, replayed, seeded_nearby
from trustopt._autodiff.budget import Budget
from trustopt._autodiff.capture.plain import PlainPoint
from trustopt._autodiff.capture.recorder import Disguise
from trustopt._autodiff.capture.session import record
from trustopt._autodiff.failures import OTHER_VALUE, Unrecordable, Untraceable, replaying
from trustopt._autodiff.graph.affine import affine_variables
from trustopt._autodiff.graph.nodes import Graph, Recording
from trustopt._autodiff.look_ahead import LookAhead
from trustopt._autodiff.run.assembly import Assembler, Point, Product
from trustopt._autodiff.run.loops import LoopTape, suits_loop_tape
from trustopt._autodiff.run.replay import ArrayTape, Tape
from trustopt._autodiff.run.shared import SharedTape, can_be_shared
from trustopt._autodiff.run.structured import TermsAt
from trustopt._autodiff.tracing import QUIETLY, collector_paused
from trustopt._box import Box
from trustopt._core import Matrix, Structure, Vector

KEPT_TAPES = 4
RECORDINGS_PER_GRAPH = 4
"""Recordings on one graph get the same nodes if they do the same, which shows that a kept tape still serves.
But a graph holds on to the constants of them all."""
CONFIRMATION_RTOL = 1e-7
"""Two tapes add in other orders, and near a minimizer the gradient has lost half its digits."""
T = TypeVar("T")


class Mode(Enum):
    """How a run gets its derivatives. It only ever moves down this list."""

    REPLAY = auto()
    REPLAY_ON_PROBATION = auto()
    """A tape once missed f's value though its guards held. The user may have changed the data."""
    RECORD_EACH_POINT = auto()
    """No tape can be trusted at another point than its own."""
    PLAIN_AUTOGRAD = auto()
    """The function cannot be recorded, but autograd can follow it."""


def _tape_of(recording: Recording, scalar: bool) -> Tape:
    if suits_loop_tape(recording):
        return LoopTape(recording, scalar)
    return (SharedTape if can_be_shared(recording) else ArrayTape)(recording, scalar)


class _Source:
    _scalar: bool

    def __init__(
        self,
        fun: Callable[[Vector], Any],
        *,
        checkpoint: Callable[[], None] = lambda: None,
        count_value: Callable[[], None] = lambda: None,
        domain: Box | None = None,
        always: bool = False,
    ) -> None:
        """Long work calls `checkpoint` every so often. A BaseException from it leaves all state valid.

        To test derivatives, `fun` may be called near x, within `domain`, and after `count_value`. Unless
        `always` is set, `NotWorthRecording` is raised where finite differences would finish first.
        """
        self._fun, self._checkpoint, self._budget = fun, checkpoint, Budget(always)
        self._disguise, self._look_ahead = Disguise(), LookAhead()
        nearby = partial(nearby_within, domain) if domain and domain.is_bounded else seeded_nearby

        def value(x: Vector) -> Any:
            count_value()
            return fun(x)

        self.auditor = Auditor(value, lambda x: self._compiled(self._record(x), x), nearby)
        self._latest: Recording | None = None
        self._recordings = 0
        self.mode = Mode.REPLAY
        self._tapes: list[tuple[Tape, Assembler]] = []
        self._autograd_can_follow = True
        self._plain_assembler: Assembler | None = None

    @property
    def source(self) -> str:
        """The name of the mode, for display only."""
        return "autograd" if self.mode is Mode.PLAIN_AUTOGRAD else "replayed autograd"

    def release(self) -> None:
        """Nothing is held outside this object."""

    def distrust_tapes(self) -> None:
        self._tapes = []
        self.mode = Mode.PLAIN_AUTOGRAD if self._autograd_can_follow else Mode.RECORD_EACH_POINT

    def locate(self, x: Vector, value: Vector) -> tuple[Point, Assembler]:
        if self.mode is Mode.PLAIN_AUTOGRAD:
            return self.plainly(x, value, OTHER_VALUE)
        try:
            with QUIETLY:
                return self._from_a_kept_tape(x, value) or self._from_a_new_tape(x, value)
        except (Unrecordable, Untraceable) as refusal:
            if self._disguise.put_on():
                return self.locate(x, value)
            if isinstance(refusal, Untraceable):
                raise
            found = self.plainly(x, value, str(refusal))
        self.distrust_tapes()
        return found

    def plainly(self, x: Vector, value: Vector | None, reason: str) -> tuple[Point, Assembler]:
        """Plain autograd's derivatives, where the replay has failed for this reason."""
        if not self._autograd_can_follow:
            raise Untraceable(reason)
        try:
            point = PlainPoint(self._fun, x, self._scalar)
        except Untraceable as error:
            raise Untraceable(reason) from error
        if value is not None:
            point.require_value(value)
        self._plain_assembler = self._plain_assembler or Assembler(point.linear_map(), self._scalar)
        return point, self._plain_assembler

    def _from_a_kept_tape(self, x: Vector, value: Vector) -> tuple[Point, Assembler] | None:
        for k, (tape, assembler) in enumerate(self._tapes):
            if point := self._look_ahead.take(tape, x, value):
                return point, assembler
            if (point := replayed(tape, x)) is None:
                continue
            if not has_value(tape, x, point, value):
                self._tapes = []
                self.mode = Mode.REPLAY_ON_PROBATION if self.mode is Mode.REPLAY else Mode.RECORD_EACH_POINT
                return None
            self._tapes.insert(0, self._tapes.pop(k))
            return point, assembler
        return None

    def _record(self, x: Vector) -> Recording:
        self._budget.variables = x.size
        if self._latest and self.mode is Mode.REPLAY and self._recordings % RECORDINGS_PER_GRAPH:
            g = self._latest.graph
        else:
            g = Graph(self._checkpoint)
        self._recordings += 1
        with collector_paused():
            self._latest = record(self._fun, x, self._scalar, g, self._budget, self._disguise)
        self._autograd_can_follow &= not self._latest.extended
        return self._latest

    def _compiled(self, recording: Recording, x: Vector) -> tuple[Tape, Point]:
        with collector_paused(), replaying():
            tape = _tape_of(recording, self._scalar)
            return tape, tape.at(x)

    def _from_a_new_tape(self, x: Vector, value: Vector) -> tuple[Point, Assembler]:
        is_the_start, recording = self._latest is None, self._record(x)
        for k, (kept, _) in enumerate(self._tapes):
            if kept.recording.output is recording.output:
                # The branches that differ had no say in f. `if loss < best:` would fail at every step.
                shared = set(kept.recording.guards)
                recording = replace(recording, guards=[node for node in recording.guards if node in shared])
                del self._tapes[k]
                break
        tape, point = self._compiled(recording, x)
        if not has_value(tape, x, point, value):
            raise Unrecordable(OTHER_VALUE)
        self.auditor.audit(tape, x, missed_a_value=self.mode is not Mode.REPLAY)
        if is_the_start:
            tape, point = self.auditor.beside_a_special_case(tape, x, point) or (tape, point)
        assembler = Assembler(tape, self._scalar)
        if self.mode is not Mode.RECORD_EACH_POINT:
            self._tapes = [(tape, assembler), *self._tapes[: KEPT_TAPES - 1]]
        return point, assembler


class _Derivatives:
    """The derivatives at one point. They stay valid, never change their arguments, and return new arrays."""

    def __init__(self, source: _Source, x: Vector, value: Any) -> None:
        self._source, self._x = source, np.array(x, dtype=float)
        self._point, self._assembler = source.locate(self._x, np.asarray(value, dtype=float).ravel())
        self._multiply: Product | None = None

    def _attempt(self, compute: Callable[[Point, Assembler], T]) -> T:
        """Where a rule fails in the replay, plain autograd has the last word."""
        if self._source.auditor.missing_curvature:
            raise Untraceable(self._source.auditor.missing_curvature)
        try:
            with replaying():
                return compute(self._point, self._assembler)
        except Unrecordable as failure:
            point, assembler = self._source.plainly(self._x, None, str(failure))
        result = compute(point, assembler)
        self._source.distrust_tapes()
        self._point, self._assembler, self._multiply = point, assembler, None
        return result

    def product(self, v: Vector) -> Vector:
        """Hv or Jv. Raises `Untraceable` if autograd lacks a rule for it."""
        v = np.asarray(v, float)
        if v.shape != self._x.shape:
            raise ValueError(f"the vector to multiply has shape {v.shape}, but x has shape {self._x.shape}")
        if self._multiply is not None:
            return self._multiply(v)
        result = self._attempt(lambda point, _: point.multiplier(0)(v))
        self._multiply = self._point.multiplier(0)
        return result

    @np.errstate(all="ignore")
    def _matrix(self) -> Matrix:
        return self._attempt(lambda point, assembler: assembler.matrix(point))


class Expansion(_Derivatives):
    """The gradient and the Hessian of a scalar function at one point."""

    def __init__(self, source: _Source, x: Vector, f: float) -> None:
        super().__init__(source, x, f)
        self.gradient: Vector = self._point.gradient.copy()
        self.structure: Structure = self._assembler

    def matrix(self) -> Matrix:
        """The symmetric H: dense, or CSR with the same index arrays at all points of one tape."""
        return self._matrix()

    @property
    def terms(self) -> TermsAt | None:
        """What H's structure offers besides; None if it has none. The first call reads the tape."""
        return self._attempt(lambda point, assembler: assembler.terms_at(point))


class Linearization(_Derivatives):
    """The Jacobian of a vector function at one point."""

    def jacobian(self) -> Matrix:
        """J: CSR if it is large and sparse, else dense."""
        return self._matrix()

    def transposed(self, w: Vector) -> Vector:
        """Jᵀw."""
        return self._attempt(lambda point, _: point.transposed(np.asarray(w, dtype=float)))


class Differentiator(_Source):
    """The derivatives of a scalar function, for the length of one run."""

    _scalar = True

    def at(self, x: Vector, f: float) -> Expansion:
        """`f` is the finite value of a plain call at x. Raises `Untraceable` if autograd would be wrong."""
        return Expansion(self, x, f)

    def call(self, fun: Callable[[Vector], T], x: Vector) -> T:
        """A plain call of `fun` on a copy of x, at a point whose gradient is likely to be asked for next."""
        if self._tapes and self.mode is Mode.REPLAY:
            return self._look_ahead.call(fun, x, self._tapes[0][0])
        return fun(x.copy())

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        """Whether the gradient holds. If not, no tape is reused from then on.

        A function that looks at plain values is recorded again, since one may have been frozen in a slope.
        """
        if not self._tapes:  # the gradient came from a trace at x itself
            return True
        with np.errstate(all="ignore"), QUIETLY:
            try:
                tape = self._tapes[0][0]
                point = replayed(tape, x)
                if point is None or tape.recording.unboxes:
                    recording = self._record(x)
                    if point is None or recording.output is not tape.recording.output:
                        tape, point = self._compiled(recording, x)
            except (Unrecordable, Untraceable):
                return True  # there is no second opinion, and the tape has matched f at x
            exact = point.gradient
            reference = np.where(np.isnan(exact), gradient, exact)
            agreed = agree(
                gradient, reference, CONFIRMATION_RTOL, lambda k: tape.jittered_gradient(x, k) - exact
            )
        if not agreed:
            self.distrust_tapes()
        return agreed


class VectorDifferentiator(_Source):
    """The derivatives of a vector of residuals, for the length of one run."""

    _scalar = False

    def at(self, x: Vector, r: Vector) -> Linearization:
        """`r` is the finite value of a plain call at x. Raises `Untraceable` if autograd would be wrong."""
        return Linearization(self, x, r)

    def jacobian_beside(self, x: Vector) -> Matrix | None:
        """J so close to the latest point that no call need confirm it; None if its tape does not reach x."""
        if not self._tapes or self.auditor.missing_curvature:
            return None
        tape, assembler = self._tapes[0]
        try:
            with QUIETLY, replaying():
                return assembler.matrix(tape.at(x))
        except Unrecordable:
            return None

    def linear_parameters(self) -> NDArray[np.bool_]:
        """A mask of a largest set of parameters in which the residuals are jointly affine. Call `at` first.

        It is read from the latest tape, so it holds for as long as the other parameters keep its branches.
        """
        if not self._tapes:
            return np.zeros(self._budget.variables, bool)
        return affine_variables(self._tapes[0][0].recording)
