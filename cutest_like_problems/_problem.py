"""One problem at one size."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from operator import add

import autograd.numpy as anp
import numpy as np

from ._definition import DEFINITIONS, Array, Definition, Entries, Formula


@dataclass(frozen=True)
class Problem:
    """Minimize `fun` from `x0`, over `n` variables in CUTEst's order. `get` makes one; it can be pickled."""

    name: str
    n: int
    _definition: Definition = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Looked up once, so that a tool that follows what `fun` can reach does not meet the whole suite.
        object.__setattr__(self, "_definition", DEFINITIONS[self.name])

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "n": self.n}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def fun(self, x: Array) -> Array:
        """The objective, which autograd can differentiate twice."""
        if self.residuals is None:
            value = self._formula(x)
        else:
            value = reduce(add, [anp.sum(r**2) if anp.ndim(r) else r**2 for r in self._groups(x)])
        return value + self.constant if self.constant else value

    @property
    def residuals(self) -> Formula | None:
        """A function r to a 1-D array, with fun(x) = sum(r(x)**2) + constant; None if f has no such form."""
        return self._residuals if "least-squares" in self._definition.tags else None

    @property
    def constant(self) -> float:
        """What `fun` adds to the sum of the squared residuals."""
        return float(self._definition.constant)

    @property
    def x0(self) -> np.ndarray:
        """The standard start, moved to the nearest point within the bounds, as a new array each time."""
        start, bounds = self._vector(self._definition.start), self.bounds
        return start if bounds is None else start.clip(*bounds.T)

    @property
    def bounds(self) -> np.ndarray | None:
        """A row (lower, upper) for each variable, as `minimize` takes them; None if there are no bounds."""
        definition = self._definition
        if "bounded" not in definition.tags:
            return None
        return np.column_stack([self._vector(definition.lower), self._vector(definition.upper)])

    @property
    def constraints(self) -> list[dict[str, str | Formula]]:
        """The general constraints, as `minimize` takes them: a dict for each of the kinds that there are."""
        definition = self._definition
        kinds = ("eq", definition.zero, self._zero), ("ineq", definition.positive, self._positive)
        return [{"type": kind, "fun": method} for kind, formula, method in kinds if formula]

    @property
    def f_best(self) -> float | None:
        """The least value known at a minimizer of this size, or None if none is known."""
        best = self._definition.best
        if isinstance(best, Mapping):
            best = best.get(self.n)
        elif callable(best):
            best = best(self.n)
        return None if best is None else float(best)

    @property
    def source(self) -> str:
        """The literature to which CUTEst credits the problem."""
        return self._definition.source

    @property
    def sizes(self) -> str:
        """The sizes that the problem can take, in words."""
        return self._definition.sizes.words

    @property
    def tags(self) -> tuple[str, ...]:
        """The problem's tags, sorted. They are the same at every size."""
        return tuple(sorted(self._definition.tags))

    def _vector(self, entries: Entries) -> np.ndarray:
        return np.resize(np.asarray(entries(self.n) if callable(entries) else entries, dtype=float), self.n)

    def _formula(self, x: Array, formula: Formula | None = None) -> Array:
        """The value of one of the definition's formulas: by default, that of f."""
        if isinstance(x, list | tuple):
            x = anp.array(x)
        if isinstance(x, np.ndarray) and x.dtype.kind in "biu":
            x = x.astype(float)  # powers of integers overflow without a warning
        # The formulas take n from x, so they would quietly evaluate another size.
        if anp.shape(x) != (self.n,):
            raise ValueError(f"{self!r} takes x of shape ({self.n},), not {anp.shape(x)}.")
        return (formula or self._definition.formula)(x)

    def _groups(self, x: Array, formula: Formula | None = None) -> tuple[Array, ...]:
        groups = self._formula(x, formula)
        return groups if isinstance(groups, tuple) else (groups,)

    def _residuals(self, x: Array) -> Array:
        return _joined(self._groups(x))

    def _zero(self, x: Array) -> Array:
        return _joined(self._groups(x, self._definition.zero))

    def _positive(self, x: Array) -> Array:
        return _joined(self._groups(x, self._definition.positive))


def _joined(groups: tuple[Array, ...]) -> Array:
    flat = [r if anp.ndim(r) == 1 else anp.reshape(r, (-1,)) for r in groups]
    return anp.concatenate(flat) if len(flat) > 1 else flat[0]
