"""Records any function that only rearranges numbers, by running it on codes.

Each traced number is replaced by a code: a float that identifies it. Where the codes turn up in the result,
the traced numbers are put back. That serves `np.block` as well as pandas' indexing, with no rule for either.
"""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from trustopt._tracer.graph.nodes import positions
from trustopt._tracer.rules.lowering import stacked
from trustopt._tracer.values.contracts import Array, Function, Value
from trustopt._tracer.values.proxies import Proxy, dispatch, guarded_value, map_nested, traced_form
from trustopt._tracer.values.traced import Traced

_FIRST_CODE = -7_340_582_619_043_841.0
"""The codes count up from here. It is far from any plausible data, and below 2⁵³, so each code is exact."""


class Codebook:
    """Translates traced values to codes and back, for one call."""

    def __init__(self) -> None:
        self._entries: list[Traced] = []
        self._starts = [0]
        """The position of each entry's first element among all codes, and last the number of codes."""

    def encode(self, value: Value) -> Value:
        """Replaces the traced numbers in nested containers by new codes."""
        return map_nested(self._encode_one, map_nested(traced_form, value))

    def _encode_one(self, value: Value) -> Value:
        if not isinstance(value, Proxy):
            return value
        if not isinstance(value, Traced) or value.dtype.kind not in "fc":
            return guarded_value(value)
        codes = _FIRST_CODE + self._starts[-1] + positions(value.shape)
        self._entries.append(value)
        self._starts.append(self._starts[-1] + value.size)
        return np.where(np.isnan(value.value), np.nan, codes)[()]  # `dropna` must still see what is missing

    def decode(self, value: Value) -> Value:
        """Replaces the codes in nested containers by the traced numbers that they stand for."""
        return map_nested(self._decode_one, value, numbers_too=True)

    def _decode_one(self, value: Value) -> Value:
        if isinstance(value, (float, complex)):
            place = value.real - _FIRST_CODE
            if not 0 <= place < self._starts[-1]:
                return value
            k = bisect_right(self._starts, place) - 1
            entry = self._entries[k]
            return np.ravel(entry)[int(place) - self._starts[k]] if entry.ndim else entry
        if type(value) is not np.ndarray or value.dtype.kind not in "fc":
            return value
        places = value.real - _FIRST_CODE
        is_code = (places >= 0) & (places < self._starts[-1])
        if not is_code.any():
            return value
        found = places[is_code].astype(np.intp)
        first, last = (bisect_right(self._starts, place) - 1 for place in (found.min(), found.max()))
        joined, picks = self._joined_entries(first, last), np.full(value.shape, found[0])
        picks[is_code] = found
        picks -= self._starts[first]
        in_order = picks.size == joined.size and (picks.ravel() == np.arange(joined.size)).all()
        taken = np.copy(np.reshape(joined, value.shape)) if in_order else joined[picks]
        return taken if is_code.all() else np.where(is_code, taken, np.where(is_code, 0.0, value))

    def _joined_entries(self, first: int, last: int) -> Array:
        """Joins the entries from `first` to `last`, both included, into one traced vector."""
        entries = self._entries[first : last + 1]
        if not any(entry.ndim for entry in entries):
            return dispatch(stacked, *entries)
        vectors = [np.ravel(entry) for entry in entries]
        return np.concatenate(vectors) if len(vectors) > 1 else vectors[0]

    def rearranged(self, fun: Function, /, *args: Value, **kwargs: Value) -> Value:
        """Records fun(*args, **kwargs), for a function that does no arithmetic on its arguments."""
        return self.decode(fun(*self.encode(args), **self.encode(kwargs)))
