"""Chooses between the engine of another library and our own replay."""

from collections.abc import Callable, Iterator
from typing import Generic, Protocol

from trustopt._core import Vector
from trustopt._objectives.function import UserCallable
from trustopt._objectives.libraries import UserFunction
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.engine import (
    Derivatives_co,
    Engine,
    EngineOf,
    Expansion,
    Value_contra,
)
from trustopt._objectives.sources.foreign_rules import ForeignRulesTest
from trustopt._objectives.sources.known_failures import EarlierRuns
from trustopt._objectives.sources.source import D, V
from trustopt._tracer import NotWorthRecording, Recording, Untraceable


class Replay(EngineOf[Value_contra, Derivatives_co], Protocol):
    """The tracer's engine."""

    @property
    def is_plain_autograd(self) -> bool:
        """Whether it has fallen back on autograd's own rules, because the function cannot be recorded."""

    @property
    def recording(self) -> Recording | None:
        """That of the tape which gave the latest derivatives, if tapes are kept."""

    def record_in_advance(self, x: Vector) -> Recording | None:
        """The recording at or next to the first point, if there is one."""


class FirstThatWorks(Generic[V, D]):
    """An engine that tries the library in which `fun` is written, if there is one, and then the replay.

    The first to answer at the first point serves the whole run. The choice has to wait until then, because
    only a call of `fun` shows its library.
    """

    def __init__(
        self,
        objective: Objective,
        fun: UserCallable,
        library_engine: Callable[[UserFunction], EngineOf[V, D]],
        replay: Replay[V, D],
    ) -> None:
        self._objective, self._fun = objective, fun
        self._library_engine, self._replay = library_engine, replay
        self._chosen: EngineOf[V, D] | None = None
        self._has_tested_foreign_rules = False
        self._earlier_runs = EarlierRuns(fun, objective.sizes.typical.size)

    @property
    def source(self) -> str:
        return (self._chosen or self._replay).source

    def at(self, x: Vector, value: V) -> D:
        """The derivatives at x. Rules that are not ours are tested once, before anything relies on them."""
        derivatives = self._chosen.at(x, value) if self._chosen else self._choose(x, value)
        uses_our_rules = self._chosen is self._replay and not self._replay.is_plain_autograd
        recording = self._replay.recording
        self._objective.has_foreign_rules = not uses_our_rules or bool(recording and recording.foreign_rules)
        if uses_our_rules or self._has_tested_foreign_rules:
            return derivatives
        assert self._chosen is not None
        tested = ForeignRulesTest(self._chosen, self._objective).derivatives_at(x, value)
        self._has_tested_foreign_rules = True
        return tested

    def release(self) -> None:
        (self._chosen or self._replay).release()

    def record_in_advance(self, x: Vector) -> Recording | None:
        """The replay's recording at the first point. None if there is none, or if none is worth trying."""
        if self._known_failure() or (recording := self._replay.record_in_advance(x)) is None:
            return None
        self._earlier_runs.note_success()
        return recording

    def _known_failure(self) -> Untraceable | None:
        """That of the last few runs, if they had a function of the same kind."""
        failure = self._earlier_runs.failure()
        is_overruled = isinstance(failure, NotWorthRecording) and self._objective.conditions.always_record
        return None if is_overruled else failure

    def _choose(self, x: Vector, value: V) -> D:
        try:
            if known := self._known_failure():
                raise known
            derivatives = self._from_the_first_that_works(x, value)
        except Untraceable as failure:
            self._earlier_runs.note_failure(failure)
            raise
        self._earlier_runs.note_success()
        return derivatives

    def _from_the_first_that_works(self, x: Vector, value: V) -> D:
        failures = []
        for engine in self._candidates():
            try:
                derivatives = engine.at(x, value)
            except Untraceable as failure:
                failures.append(failure)
            else:
                self._chosen = engine
                return derivatives
        raise failures[0]

    def _candidates(self) -> Iterator[EngineOf[V, D]]:
        if isinstance(self._fun, UserFunction) and self._fun.library:
            yield self._library_engine(self._fun)
        yield self._replay


class ScalarEngineChoice(FirstThatWorks[float, Expansion]):
    """The same for a scalar function, whose engines can also confirm a gradient."""

    _chosen: Engine | None

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        return self._chosen is None or self._chosen.confirm(x, gradient)
