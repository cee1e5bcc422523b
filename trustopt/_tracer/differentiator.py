"""Chooses, point by point, where the derivatives come from: a kept tape, a new one, or plain autograd."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from trustopt._core import Matrix, Structure, Vector
from trustopt._core.box import Box
from trustopt._tracer.audit import Auditor, agree, has_value, replayed
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import OTHER_VALUE, Unrecordable, Untraceable, replaying
from trustopt._tracer.graph.affine import affine_variables
from trustopt._tracer.graph.nodes import Graph, Recording
from trustopt._tracer.limits import Limit, LocalDerivatives
from trustopt._tracer.process import collector_paused, quietly
from trustopt._tracer.record.plain import PlainPoint
from trustopt._tracer.record.recorder import ReportPlainTypes
from trustopt._tracer.record.session import record
from trustopt._tracer.replay.assembly import Assembler, PointDerivatives, Product
from trustopt._tracer.replay.loops import LoopTape, suits_loop_tape
from trustopt._tracer.replay.replay import ArrayTape, Tape
from trustopt._tracer.replay.shared import SharedTape, can_be_shared
from trustopt._tracer.replay.structured import TermsAt
from trustopt._tracer.solvers.watch import Watch
from trustopt._tracer.special_points import SpecialPoints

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


class _Kept(NamedTuple):
    """A tape, with what has been learnt about it."""

    tape: Tape
    assembler: Assembler
    special_points: SpecialPoints


class _Found(NamedTuple):
    """The derivatives at one x."""

    derivatives: LocalDerivatives | Limit
    second_order_limit: Callable[[], Limit | None] = lambda: None
    """For a vector function: the limit from beside x, if its second derivatives need one."""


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
        self._count_value = count_value
        self._plain_types = ReportPlainTypes()
        self._domain, self._watch = domain, Watch(fun, count_value)

        def value(x: Vector) -> Any:
            count_value()
            return self._watch.call(fun, x)

        self.auditor = Auditor(value, self._tape_elsewhere, domain)
        self._latest: Recording | None = None
        self._latest_errors: Callable[[Vector], Matrix] | None = None
        self._recordings = 0
        self._in_advance: tuple[bytes, Recording | BaseException] | None = None
        """A point that was recorded before its derivatives were asked for, and what came of that."""
        self.mode = Mode.REPLAY
        self._tapes: list[_Kept] = []
        self._special_x: Vector | None = None
        """The latest point whose derivatives came from beside it."""
        self._is_at_special_x = self._has_moved = False
        self._autograd_can_follow = True
        self._plain_assembler: Assembler | None = None

    @property
    def source(self) -> str:
        """The name of the mode, for display only."""
        return "autograd" if self.is_plain_autograd else "replayed autograd"

    @property
    def is_plain_autograd(self) -> bool:
        return self.mode is Mode.PLAIN_AUTOGRAD

    def release(self) -> None:
        """Nothing is held outside this object."""

    def call(self, fun: Callable[[Vector], T], x: Vector) -> T:
        """A plain call of `fun` on a copy of x. Its solvers are watched, so that no replay repeats them.

        Raises `SolverFailed` if the value rests on a solver that failed.
        """
        return self._watch.checked_call(fun, x, self._record)

    def solver_errors(self, x: Vector) -> Matrix | None:
        """Three rows of what the errors of the function's solvers do to its value at the latest point x."""
        if self._latest_errors:
            with suppress(Unrecordable), replaying():
                return self._latest_errors(x)
        return None

    def distrust_tapes(self) -> None:
        self._tapes = []
        self.mode = Mode.PLAIN_AUTOGRAD if self._autograd_can_follow else Mode.RECORD_EACH_POINT

    @quietly
    def locate(self, x: Vector, value: Vector) -> _Found:
        if self.mode is Mode.PLAIN_AUTOGRAD:
            return _Found(self.plainly(x, value, OTHER_VALUE))
        try:
            self._has_moved = self._latest is not None
            point, kept = self._from_a_kept_tape(x, value) or self._from_a_new_tape(x, value)
            self._latest_errors = kept.tape.recording.solver_errors
            own = LocalDerivatives(point, kept.assembler)
            limit_at = partial(kept.special_points.limit_at, x, own, is_the_start=not self._has_moved)
            limit = limit_at(second_order=self._scalar)
            self._special_x, self._is_at_special_x = x if limit else self._special_x, limit is not None
            return _Found(limit or own, partial(limit_at, second_order=True))
        except (Unrecordable, Untraceable) as refusal:
            if self._plain_types.turn_on():
                return self.locate(x, value)
            if isinstance(refusal, Untraceable):
                raise
            found = self.plainly(x, value, str(refusal))
        self.distrust_tapes()
        return _Found(found)

    def plainly(self, x: Vector, value: Vector | None, reason: str) -> LocalDerivatives:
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
        return LocalDerivatives(point, self._plain_assembler)

    def _from_a_kept_tape(self, x: Vector, value: Vector) -> tuple[PointDerivatives, _Kept] | None:
        for k, kept in enumerate(self._tapes):
            tape = kept.tape
            if (point := replayed(tape, x)) is None:
                continue
            if not has_value(tape, x, point, value):
                self._tapes = []
                self.mode = Mode.REPLAY_ON_PROBATION if self.mode is Mode.REPLAY else Mode.RECORD_EACH_POINT
                return None
            self._tapes.insert(0, self._tapes.pop(k))
            return point, kept
        return None

    def record_in_advance(self, x: Vector) -> Recording | None:
        """The recording at the first point, if there is one. The derivatives there will need no other."""
        try:
            self._in_advance = x.tobytes(), (recording := self._record(x))
        except (Unrecordable, Untraceable) as refusal:
            self._in_advance = x.tobytes(), refusal.with_traceback(None)
            return None
        self._latest = None
        return recording

    def _record(self, x: Vector) -> Recording:
        earlier, self._in_advance = self._in_advance, None
        if earlier and earlier[0] == x.tobytes():
            if isinstance(earlier[1], BaseException):
                raise earlier[1]
            self._latest = earlier[1]
            return self._latest
        self._budget.variables = x.size
        if self._latest and self.mode is Mode.REPLAY and self._recordings % RECORDINGS_PER_GRAPH:
            g = self._latest.graph
        else:
            g = Graph(self._checkpoint)
        self._recordings += 1
        try:
            once = partial(record, self._fun, x, self._scalar, g, self._budget, self._plain_types)
            self._latest = self._watch.record(x, g, once)
        except (Unrecordable, Untraceable):
            self._count_value()  # The function ran to its end on plain values.
            raise
        self._autograd_can_follow &= not self._latest.extended
        return self._latest

    @collector_paused
    def _compiled(self, recording: Recording, x: Vector) -> tuple[Tape, PointDerivatives]:
        with replaying():
            tape = _tape_of(recording, self._scalar)
            return tape, tape.at(x)

    def _tape_elsewhere(self, x: Vector) -> tuple[Tape, PointDerivatives]:
        """At a point of our own choice. The solver may never take its branch, so a failure ends no run."""
        try:
            return self._compiled(self._record(x), x)
        except Untraceable as error:
            raise Unrecordable(str(error)) from error

    def _from_a_new_tape(self, x: Vector, value: Vector) -> tuple[PointDerivatives, _Kept]:
        recording = self._record(x)
        for k, (kept, *_) in enumerate(self._tapes):
            if kept.recording.output is recording.output:
                # The branches that differ had no say in f. `if loss < best:` would fail at every step.
                shared = set(kept.recording.guards)
                recording = replace(recording, guards=[node for node in recording.guards if node in shared])
                del self._tapes[k]
                break
        tape, point = self._compiled(recording, x)
        if not has_value(tape, x, point, value):
            raise Unrecordable(OTHER_VALUE)
        self.auditor.audit(tape, x, needs_a_call=self.mode is not Mode.REPLAY)
        new = _Kept(
            tape, Assembler(tape, self._scalar), SpecialPoints(tape, self._tape_elsewhere, self._domain)
        )
        if self.mode is not Mode.RECORD_EACH_POINT:
            self._tapes = [new, *self._tapes[: KEPT_TAPES - 1]]
        return point, new


class _Derivatives:
    """The derivatives at one point. They stay valid, never change their arguments, and return new arrays."""

    def __init__(self, source: _Source, x: Vector, found: LocalDerivatives | Limit) -> None:
        self._source, self._x, self._found = source, x, found
        self._multiply: Product | None = None

    def _plainly(self, reason: str) -> LocalDerivatives:
        return self._source.plainly(self._x, None, reason)

    def _attempt(self, compute: Callable[[LocalDerivatives | Limit], T]) -> T:
        """Where a rule fails in the replay, plain autograd has the last word."""
        try:
            with replaying():
                return compute(self._found)
        except Unrecordable as failure:
            found = self._plainly(str(failure))
        result = compute(found)
        self._source.distrust_tapes()
        self._found, self._multiply = found, None
        return result

    def product(self, v: Vector) -> Vector:
        """Hv or Jv. Raises `Untraceable` if autograd lacks a rule for it."""
        v = np.asarray(v, float)
        if v.shape != self._x.shape:
            raise ValueError(f"the vector to multiply has shape {v.shape}, but x has shape {self._x.shape}")
        if self._multiply is not None:
            return self._multiply(v)
        result = self._attempt(lambda found: found.multiplier()(v))
        self._multiply = self._found.multiplier()
        return result

    @np.errstate(all="ignore")
    def _matrix(self) -> Matrix:
        return self._attempt(lambda found: found.matrix())


class Expansion(_Derivatives):
    """The gradient and the Hessian of a scalar function at one point."""

    def __init__(self, source: _Source, x: Vector, found: LocalDerivatives | Limit) -> None:
        super().__init__(source, x, found)
        self.gradient: Vector = self._found.gradient.copy()
        self.structure: Structure = self._found.assembler

    def _attempt(self, compute: Callable[[LocalDerivatives | Limit], T]) -> T:
        self._source.auditor.require_second_derivatives()
        return super()._attempt(compute)

    def matrix(self) -> Matrix:
        """The symmetric H: dense, or CSR with the same index arrays at all points of one tape."""
        return self._matrix()

    @property
    def terms(self) -> TermsAt | None:
        """What H's structure offers besides; None if it has none. The first call reads the tape."""
        return self._attempt(lambda found: found.terms())


class _WeightedExpansion(Expansion):
    """The gradient and the Hessian of wᵀr, where r is a vector function."""

    def __init__(self, source: _Source, x: Vector, found: LocalDerivatives | Limit, w: Vector) -> None:
        super().__init__(source, x, found)
        self._w = w

    def _plainly(self, reason: str) -> LocalDerivatives:
        return super()._plainly(reason).weighted(self._w)


class Linearization(_Derivatives):
    """The Jacobian of a vector function r at one point, and the Hessians of weighted sums of r."""

    def __init__(self, source: _Source, x: Vector, r: Vector) -> None:
        found, self._find_second_order_limit = source.locate(x, r)
        super().__init__(source, x, found)
        self._size = r.size

    @cached_property
    def _second_order_limit(self) -> Limit | None:
        return self._find_second_order_limit()

    @quietly
    @np.errstate(all="ignore")
    def curvature(self, w: Vector) -> Expansion:
        """The derivatives of wᵀr for a fixed w: its Hessian is Σwᵢ∇²rᵢ, and its gradient is Jᵀw.

        They come from the tape of r, in which w is one more input. So a new w builds nothing, and the
        `structure` is the same for all. Raises `Untraceable` if the second derivatives would be wrong.
        """
        w = np.array(w, dtype=float)
        if w.shape != (self._size,):
            raise ValueError(f"the weights have shape {w.shape}, but the function has {self._size} values")
        self._source.auditor.require_second_derivatives()
        limit = self._second_order_limit
        found = self._attempt(lambda found: (limit or found).weighted(w))
        return _WeightedExpansion(self._source, self._x, found, w)

    def jacobian(self) -> Matrix:
        """J: CSR if it is large and sparse, else dense."""
        return self._matrix()

    def transposed(self, w: Vector) -> Vector:
        """Jᵀw."""
        return self._attempt(lambda found: found.transposed(np.asarray(w, dtype=float)))


class Differentiator(_Source):
    """The derivatives of a scalar function, for the length of one run."""

    _scalar = True

    def at(self, x: Vector, f: float) -> Expansion:
        """`f` is the finite value of a plain call at x. Raises `Untraceable` if autograd would be wrong."""
        x = np.array(x, dtype=float)
        return Expansion(self, x, self.locate(x, np.asarray(f, dtype=float).ravel()).derivatives)

    @quietly
    def confirm(self, x: Vector, gradient: Vector) -> bool:
        """Whether the gradient holds. If not, no tape is reused from then on.

        A function that looks at plain values is recorded again, since one may have been frozen in a slope.
        """
        if not self._tapes:  # the gradient came from a trace at x itself
            return True
        if not (gradient.all() or self._has_moved or self._has_no_hidden_term(x)):
            return False
        if self._special_x is not None and np.array_equal(x, self._special_x):
            return True  # a replay at x would only repeat what the limit has replaced
        with np.errstate(all="ignore"):
            try:
                tape = self._tapes[0].tape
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

    def _has_no_hidden_term(self, x: Vector) -> bool:
        """A term that the tape lacks shows in f once its variable moves. With a slope of 0 it never would."""
        try:
            self.auditor.audit(self._tapes[0].tape, x, needs_a_call=True)
        except Untraceable:
            self._tapes = []  # the next point hears the reason
        return bool(self._tapes)


class VectorDifferentiator(_Source):
    """The derivatives of a vector of residuals, for the length of one run."""

    _scalar = False

    def at(self, x: Vector, r: Vector) -> Linearization:
        """`r` is the finite value of a plain call at x. Raises `Untraceable` if autograd would be wrong."""
        return Linearization(self, np.array(x, dtype=float), np.asarray(r, dtype=float).ravel())

    @quietly
    def jacobian_beside(self, x: Vector) -> Matrix | None:
        """J so close to the latest point that no call need confirm it; None if its tape does not reach x."""
        if not self._tapes or self._is_at_special_x or self._watch.is_on:
            return None
        tape, assembler, _ = self._tapes[0]
        try:
            with replaying():
                return assembler.matrix(tape.at(x))
        except Unrecordable:
            return None

    def linear_parameters(self) -> NDArray[np.bool_]:
        """A mask of a largest set of parameters in which the residuals are jointly affine. Call `at` first.

        It is read from the latest tape, so it holds for as long as the other parameters keep its branches.
        """
        if not self._tapes:
            return np.zeros(self._budget.variables, bool)
        return affine_variables(self._tapes[0].tape.recording)
