"""Decides by counted work whether recording a function pays. No clock is read, so that runs repeat.

The costs are rough microseconds, from `python benchmarks/recording.py`. Only their ratios matter.
"""

from __future__ import annotations

from trustopt._tracer.failures import NotWorthRecording

PLAIN_SCALAR, PLAIN_ARRAY, PLAIN_ELEMENT = 0.1, 0.6, 1e-3
"""What a plain call of the function spends on an operation, and on each element of an array."""
RECORDED_SCALAR, RECORDED_ARRAY = 10.0, 25.0
"""What it takes to record an operation, build its derivatives, and replay them through a typical run."""
ALWAYS_AFFORDABLE = 200_000.0
"""Recording may always take this much work, a fifth of a second.

Nobody would give up exact derivatives to save less.
"""
CALLS_PER_VARIABLE = 25
"""A run by differences takes about this many calls for each variable, and as many again for f itself."""
CALLBACK_REPEATS = 20
"""A plain call runs a solver's callback at least about this often, where a recording runs it once."""


class Budget:
    """All recordings of one run together may cost as much as the run would by finite differences."""

    def __init__(self, always: bool) -> None:
        self._always = always
        self.variables = 0
        self.calls_solvers = False
        self._spent = self._plain_call = 0.0

    def check(self, operations: int, array_operations: int, elements: int) -> None:
        """Raises `NotWorthRecording` if a recording that has come so far should stop."""
        cost, plain_call = _costs(operations, array_operations, elements)
        by_differences = CALLS_PER_VARIABLE * (self.variables + 1) * max(plain_call, self._plain_call)
        by_differences *= CALLBACK_REPEATS if self.calls_solvers else 1
        if not self._always and self._spent + cost > max(ALWAYS_AFFORDABLE, by_differences):
            raise NotWorthRecording("recording its loops would take longer than finite differences")

    def spend(self, operations: int, array_operations: int, elements: int) -> None:
        """Counts a finished recording."""
        cost, self._plain_call = _costs(operations, array_operations, elements)
        self._spent += cost


def _costs(operations: int, array_operations: int, elements: int) -> tuple[float, float]:
    """The work of recording a call with these counts, and that of a plain call."""
    scalars = operations - array_operations
    plain_call = PLAIN_SCALAR * scalars + PLAIN_ARRAY * array_operations + PLAIN_ELEMENT * elements
    return RECORDED_SCALAR * scalars + RECORDED_ARRAY * array_operations, plain_call
