"""Guards: operations that check, at each replay, that the function would still take the recorded path."""

from __future__ import annotations

import copy

import numpy as np

from trustopt._tracer.failures import PathChanged
from trustopt._tracer.graph.nodes import Passive


class Guard(Passive):
    """Raises `PathChanged` unless its one argument has the value that it had during the recording."""

    def __init__(self, expected: object) -> None:
        self.expected = copy.deepcopy(expected)
        parts = expected if isinstance(expected, (tuple, list)) else [expected]
        super().__init__(self._require, ("guard", *[np.asarray(part).tobytes() for part in parts]))

    def _require(self, value: object) -> None:
        if not _are_equal(self.expected, value):
            raise PathChanged


class TruthGuard(Guard):
    """The guard of an `if` or a `while`. `expected` is True or False."""

    def _require(self, value: object) -> None:
        if bool(value) is not self.expected:
            raise PathChanged


_TRUTH_GUARDS = {truth: TruthGuard(truth) for truth in (False, True)}
"""Shared, since a Python loop can record thousands of them."""


def guard_for(value: object) -> Guard:
    """The guard that requires this value."""
    return _TRUTH_GUARDS[bool(value)] if type(value) in (bool, np.bool_) else Guard(value)


def _are_equal(expected: object, value: object) -> bool:
    if isinstance(expected, (tuple, list)):
        if not isinstance(value, (tuple, list)) or len(value) != len(expected):
            return False
        return all(map(_are_equal, expected, value))
    if isinstance(expected, np.ndarray):
        return np.array_equal(expected, np.asarray(value))
    return bool(expected == value)
