"""The engines that may serve a function, in the order in which they are tried."""

from collections.abc import Callable, Iterator
from typing import Any

from trustopt._core import Vector
from trustopt._objectives.engine import Engine, JacobianEngine
from trustopt._objectives.libraries import UserFunction
from trustopt._tracer import Differentiator, Untraceable, VectorDifferentiator


class FirstThatWorks:
    """The engine of the library that `fun` is written in, if any, and then the replay.

    The first to answer at the first point serves the whole run. By then a plain call has shown the library.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        library: Callable[[UserFunction], Engine | JacobianEngine],
        replay: Differentiator | VectorDifferentiator,
    ) -> None:
        self._fun, self._library, self._replay = fun, library, replay
        self._chosen: Any = None

    def _candidates(self) -> Iterator[Any]:
        if isinstance(self._fun, UserFunction) and self._fun.library:
            yield self._library(self._fun)
        yield self._replay

    def at(self, x: Vector, value: Any) -> Any:
        if self._chosen:
            return self._chosen.at(x, value)
        failures = []
        for engine in self._candidates():
            try:
                derivatives, self._chosen = engine.at(x, value), engine
                return derivatives
            except Untraceable as failure:
                failures.append(failure)
        raise failures[0]

    @property
    def source(self) -> str:
        return (self._chosen or self._replay).source

    @property
    def has_foreign_rules(self) -> bool:
        """Whether the latest derivatives came from another library's rules, of which no tape was tested."""
        return self._chosen is not self._replay or self._replay.is_plain_autograd

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        return self._chosen.confirm(x, gradient)

    def release(self) -> None:
        (self._chosen or self._replay).release()
