"""autograd where it can be trusted, and finite differences from the moment that it cannot."""

from typing import Any, Generic, TypeVar

import numpy as np

from trustopt._core import Vector
from trustopt._core.box import Mask
from trustopt._objectives.differences.first import Differences
from trustopt._objectives.engine import Engine, JacobianEngine
from trustopt._objectives.engine_order import FirstThatWorks
from trustopt._objectives.foreign_rules import ForeignEngine
from trustopt._objectives.ledger import Ledger
from trustopt._tracer import NotWorthRecording, Untraceable

E = TypeVar("E", Engine, JacobianEngine)


class Automatic(Generic[E]):
    """Holds an engine for as long as it gives right answers."""

    def __init__(self, engine: E | None, differences: Differences, ledger: Ledger) -> None:
        self.engine: E | None = engine
        """None once finite differences have taken over, or if they were asked for."""
        self.differences = differences
        self._ledger = ledger
        self._has_tested_foreign_rules = False

    @property
    def name(self) -> str:
        return self.engine.source if self.engine else "finite differences"

    def expand(self, x: Vector, value: Any) -> Any:
        """The engine's derivatives at x, or None."""
        try:
            return self._tested(x, value, self.engine.at(x, value)) if self.engine else None
        except NotWorthRecording:
            self.engine = None
            return None
        except Untraceable as error:
            self.give_up(str(error))
            return None

    def _tested(self, x: Vector, value: Any, derivatives: Any) -> Any:
        """Another library's derivatives are tested once, before anyone relies on them."""
        engine = self.engine
        if self._has_tested_foreign_rules or not (
            isinstance(engine, FirstThatWorks) and engine.has_foreign_rules
        ):
            return derivatives
        foreign = ForeignEngine(engine, self.differences._objective, is_scalar=np.ndim(value) == 0)
        foreign.test_slopes(x)
        self._has_tested_foreign_rules = True
        # The generic point may have taught the engine another way of tracing, so x is traced again.
        return foreign.at_the_start(x, np.atleast_1d(value), engine.at(x, value))

    def give_up(self, reason: str) -> None:
        self.engine = None
        self._ledger.warn_once(
            f"This function cannot be traced ({reason.rstrip('.')}), so finite differences are "
            "used, which are slower and less accurate. To avoid that, pass jac. To accept it without this "
            'warning, pass jac="2-point".'
        )

    def is_singular_bound(self, x: Vector, broken: Mask) -> bool:
        """Whether a derivative is not finite on a bound, as √x's is at 0. No difference should patch that."""
        domain = self.differences.domain
        return bool((broken & (domain.sides(x) != 0) & (domain.lower < domain.upper)).any())

    def note_patch(self) -> None:
        self._ledger.warn_once(
            "autograd gave NaN or inf for a derivative where the function is finite, so finite differences "
            "are used there. The usual causes are norm or sqrt at 0, and a NaN in the branch of `where` that "
            "is not taken: keep the argument of that branch valid."
        )

    def improve(self, x: Vector, value: Any, disagrees: bool) -> bool:
        """Move to more trustworthy derivatives, if there are any."""
        if not self.engine:
            return disagrees and self.differences.sharpen(x, value)
        if disagrees:
            self.give_up("its gradient disagrees with the function's values")
        return disagrees
