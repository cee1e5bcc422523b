"""Chooses, point by point, where the derivatives come from: a kept tape, a new one, or plain autograd."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, TypeVar

from trustopt._core import Matrix, Vector
from trustopt._core.box import Box
from trustopt._tracer.audit import Auditor, has_value, replayed
from trustopt._tracer.budget import Budget
from trustopt._tracer.failures import OTHER_VALUE, Unrecordable, Untraceable, replaying
from trustopt._tracer.graph.nodes import Graph, Recording, Value
from trustopt._tracer.limits import Derivatives, Limit, LocalDerivatives
from trustopt._tracer.process import collector_paused, quietly
from trustopt._tracer.record.plain import PlainPoint
from trustopt._tracer.record.recorder import ReportPlainTypes
from trustopt._tracer.record.session import record
from trustopt._tracer.record.snapshot import EVERYTHING, THOROUGH
from trustopt._tracer.record.undo import Undo
from trustopt._tracer.replay.assembly import Assembler, PointDerivatives
from trustopt._tracer.replay.loops import LoopTape, suits_loop_tape
from trustopt._tracer.replay.replay import ArrayTape, Tape
from trustopt._tracer.replay.shared import SharedTape, can_be_shared
from trustopt._tracer.solvers.watch import Watch
from trustopt._tracer.special_points import SpecialPoints

KEPT_TAPES = 4
"""A run keeps the tapes of this many paths through the function's branches."""
RECORDINGS_PER_GRAPH = 4
"""A new graph is begun after this many recordings.

On one graph, recordings that do the same get the same nodes, which shows that a kept tape still serves. But
the graph holds on to the constants of them all.
"""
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
    if can_be_shared(recording):
        return SharedTape(recording, scalar)
    return ArrayTape(recording, scalar)


class _KeptTape(NamedTuple):
    """A tape, with what has been learnt about it."""

    tape: Tape
    assembler: Assembler
    special_points: SpecialPoints


class Found(NamedTuple):
    """The derivatives at one x."""

    derivatives: Derivatives
    second_order_limit: Callable[[], Limit | None] = lambda: None
    """For a vector function: the limit from beside x, if its second derivatives need one."""


class _InAdvance(NamedTuple):
    """A point that was recorded before its derivatives were asked for, and what came of that."""

    x: bytes
    outcome: Recording | BaseException
    results: list[Value]
    """What the function returned, if it went on to do so after the recording gave up."""


class FirstDifference(NamedTuple):
    """The first call that finite differences would make, which a recording that gives up can serve as."""

    point: Callable[[Vector], Vector | None]
    """Its point, for differences at x."""
    keep: Callable[[Vector, Value], None]
    """Takes that point, and what the function returned there."""


class DerivativeSource:
    """Records a function, keeps its tapes, and checks them against its values, for the length of one run."""

    _scalar: bool

    def __init__(
        self,
        fun: Callable[[Vector], Value],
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
        self._plain_types, self.undo = ReportPlainTypes(), Undo(fun)
        self._domain, self._watch = domain, Watch(fun, count_value, self._budget)

        def value(x: Vector) -> Value:
            self._require_allowed(x)
            count_value()
            try:
                return self._watch.call(fun, x)
            except Exception as error:
                self.undo.after_an_ordinary_error(x, error, count_value)
                raise

        self.auditor = Auditor(value, self._tape_elsewhere, domain)
        self._latest: Recording | None = None
        self._latest_value: Vector | None = None
        """What a tape gave at the latest point."""
        self._latest_errors: Callable[[Vector], Matrix] | None = None
        self._recordings = 0
        self._in_advance: _InAdvance | None = None
        self.first_difference: FirstDifference | None = None
        """If finite differences would take over, the first recording is made where they begin."""
        self.mode = Mode.REPLAY
        self._tapes: list[_KeptTape] = []
        """The most recently used comes first."""
        self._special_x: Vector | None = None
        """The latest point whose derivatives came from beside it."""
        self._has_moved = False
        """Whether derivatives have been asked for at a second point."""
        self._autograd_can_follow = True
        self._plain_assembler: Assembler | None = None

    @property
    def source(self) -> str:
        """The name of the mode, for display only."""
        return "autograd" if self.is_plain_autograd else "replayed autograd"

    @property
    def is_plain_autograd(self) -> bool:
        return self.mode is Mode.PLAIN_AUTOGRAD

    @property
    def recording(self) -> Recording | None:
        """That of the tape which gave the latest derivatives, if tapes are kept."""
        return self._tapes[0].tape.recording if self._tapes else None

    def release(self) -> None:
        """Does nothing, since nothing is held outside this object."""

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
        """Gives up reusing tapes for the rest of the run."""
        self._tapes = []
        self.mode = Mode.PLAIN_AUTOGRAD if self._autograd_can_follow else Mode.RECORD_EACH_POINT

    @quietly
    def locate(self, x: Vector, value: Vector) -> Found:
        """The derivatives at x, where a plain call has returned `value`."""
        self.undo.know(x, value)
        if self.mode is Mode.PLAIN_AUTOGRAD:
            return Found(self.from_plain_autograd(x, value, OTHER_VALUE))
        try:
            self._has_moved = self._latest is not None
            point, kept = self._from_a_kept_tape(x, value) or self._from_a_new_tape(x, value)
            self._latest_value = point.value
            self._latest_errors = kept.tape.recording.solver_errors
            own = LocalDerivatives(point, kept.assembler)
            limit_at = partial(kept.special_points.limit_at, x, own, is_the_start=not self._has_moved)
            limit = limit_at(second_order=self._scalar)
            if limit:
                self._special_x = x
            return Found(limit or own, partial(limit_at, second_order=True))
        except (Unrecordable, Untraceable) as refusal:
            if self._plain_types.turn_on():  # A test of types in the function may have been the cause.
                return self.locate(x, value)
            if isinstance(refusal, Untraceable):
                raise
            found = self.from_plain_autograd(x, value, str(refusal))
        self.distrust_tapes()
        return Found(found)

    def from_plain_autograd(self, x: Vector, value: Vector | None, reason: str) -> LocalDerivatives:
        """Plain autograd's derivatives, where the replay has failed for this reason."""
        if not self._autograd_can_follow:
            raise Untraceable(reason)
        limits = THOROUGH if self._plain_assembler else EVERYTHING  # Once it has worked, it seldom fails.
        try:
            point = PlainPoint(self._fun, x, self._scalar, self.undo, limits)
        except Untraceable as error:
            raise Untraceable(reason) from error
        if value is not None:
            point.require_value(value)
        self._plain_assembler = self._plain_assembler or Assembler(point.linear_map(), self._scalar)
        return LocalDerivatives(point, self._plain_assembler)

    def _from_a_kept_tape(self, x: Vector, value: Vector) -> tuple[PointDerivatives, _KeptTape] | None:
        """Replays the first tape whose guards hold at x. None if there is none, or if it misses the value."""
        for k, kept in enumerate(self._tapes):
            tape = kept.tape
            if (point := self._point_of(tape, x)) is None:
                continue
            if not has_value(tape, x, point.value, value):
                self._tapes = []
                self.mode = Mode.REPLAY_ON_PROBATION if self.mode is Mode.REPLAY else Mode.RECORD_EACH_POINT
                return None
            self._tapes.insert(0, self._tapes.pop(k))
            return point, kept
        return None

    def _point_of(self, tape: Tape, x: Vector) -> PointDerivatives | None:
        """The tape's derivatives at x. A subclass may know them already."""
        return replayed(tape, x)

    def record_in_advance(self, x: Vector) -> Recording | None:
        """The recording for the first point x, if there is one. It is made at the `first_difference`."""
        if self.first_difference and (beside := self.first_difference.point(x)) is not None:
            x = beside
        results: list[Value] = []
        try:
            self._in_advance = _InAdvance(x.tobytes(), recording := self._record(x, results.append), [])
        except (Unrecordable, Untraceable) as refusal:
            self._in_advance = _InAdvance(x.tobytes(), refusal.with_traceback(None), results)
            return None
        self._latest = None
        return recording

    def _record(self, x: Vector, keep_result: Callable[[Value], None] = lambda result: None) -> Recording:
        """Records the function at x, unless that was done in advance."""
        earlier, self._in_advance = self._in_advance, None
        if earlier and earlier.x == x.tobytes():
            if isinstance(earlier.outcome, BaseException):
                for result in earlier.results:
                    keep_result(result)
                raise earlier.outcome
            self._latest = earlier.outcome
            return self._latest
        self._require_allowed(x)
        self._budget.variables = x.size
        if self._latest and self.mode is Mode.REPLAY and self._recordings % RECORDINGS_PER_GRAPH:
            g = self._latest.graph
        else:
            g = Graph(self._checkpoint)
        self._recordings += 1
        try:
            once = partial(
                record, self._fun, x, self._scalar, g, self._budget, self._plain_types, self.undo, keep_result
            )
            self._latest = self._watch.record(x, g, once)
        except (Unrecordable, Untraceable):
            self._count_value()  # The function ran to its end on plain values.
            raise
        self._autograd_can_follow &= not self._latest.extended
        return self._latest

    def _require_allowed(self, x: Vector) -> None:
        if self._domain is not None and not self._domain.allows(x):
            raise Unrecordable("it may not be called there")

    @collector_paused
    def _compiled(self, recording: Recording, x: Vector) -> tuple[Tape, PointDerivatives]:
        """The tape of a recording, and its derivatives at x."""
        with replaying():
            tape = _tape_of(recording, self._scalar)
            return tape, tape.at(x)

    def _tape_elsewhere(self, x: Vector) -> tuple[Tape, PointDerivatives]:
        """Records a tape at a point that we chose for a test.

        The solver may never take that point's branch, so a failure there must not end the run.
        """
        try:
            return self._compiled(self._record(x), x)
        except Untraceable as error:
            raise Unrecordable(str(error)) from error

    def _tape_from_the_first_difference(
        self, x: Vector, value: Vector
    ) -> tuple[Tape, PointDerivatives] | None:
        """Makes the first recording next to x. None if it does not hold at x, as across a branch.

        A recording that gives up still runs the function to its end. At x, that would only repeat a call.
        """
        difference, self.first_difference = self.first_difference, None
        if difference is None or self._watch.has_met_solvers_at(x) or (beside := difference.point(x)) is None:
            return None
        results: list[Value] = []
        try:
            recording = self._record(beside, results.append)
        except (Unrecordable, Untraceable) as refusal:
            if not results or self._watch.is_on:  # The function may only be undefined there.
                return None
            # After an error, or a test of types, the function may have left the path of a plain call.
            if isinstance(refusal, Untraceable) and not self._plain_types.was_asked:
                difference.keep(beside, results[0])
            raise
        with suppress(Unrecordable):
            tape, point = self._compiled(recording, x)
            if has_value(tape, x, point.value, value):
                return tape, point
        return None

    def _tape_from_here(self, x: Vector, value: Vector) -> tuple[Tape, PointDerivatives]:
        """Records the function at x."""
        recording = self._record(x)
        for k, (kept, *_) in enumerate(self._tapes):
            if kept.recording.output is recording.output:
                # The output is the same, so the branches that differ do not affect f. Their guards are
                # dropped, or one for `if loss < best:` would fail at every step.
                shared = set(kept.recording.guards)
                recording = replace(recording, guards=[node for node in recording.guards if node in shared])
                del self._tapes[k]
                break
        tape, point = self._compiled(recording, x)
        if not has_value(tape, x, point.value, value):
            raise Unrecordable(OTHER_VALUE)
        return tape, point

    def _from_a_new_tape(self, x: Vector, value: Vector) -> tuple[PointDerivatives, _KeptTape]:
        """Records the function, tests the new tape, and keeps it."""
        tape, point = self._tape_from_the_first_difference(x, value) or self._tape_from_here(x, value)
        self.auditor.audit(tape, x, always_call_f=self.mode is not Mode.REPLAY)
        new = _KeptTape(
            tape, Assembler(tape, self._scalar), SpecialPoints(tape, self._tape_elsewhere, self._domain)
        )
        if self.mode is not Mode.RECORD_EACH_POINT:
            self._tapes = [new, *self._tapes[: KEPT_TAPES - 1]]
        return point, new
