"""Records NumPy's transforms of long arrays as our own operation. autograd's rules serve for the rest."""

from __future__ import annotations

from functools import partial
from math import prod

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from trustopt._tracer.graph.elementwise import MULTIPLY
from trustopt._tracer.graph.fourier import Fourier
from trustopt._tracer.graph.linear import index, scatter
from trustopt._tracer.graph.nodes import Graph, Node, Shape
from trustopt._tracer.graph.number_types import from_floats, to_floats
from trustopt._tracer.graph.scaled import as_node
from trustopt._tracer.values.contracts import Array, Value
from trustopt._tracer.values.traced import Traced

from .complex_numbers import COMPLEX

LEAST_SIZE = 256
"""A shorter transform may be one of thousands in a loop, and takes less time than its call."""
_POWERS_OF_THE_LENGTH = {None: 0.0, "backward": 0.0, "ortho": 0.5, "forward": 1.0}
"""For each `norm`, the power of the length that divides the forward transform."""


def _along_one_axis(
    name: str, a: Array, n: int | None = None, axis: int = -1, norm: str | None = None
) -> Array:
    lengths = None if n is None else (n,)
    return _transform(name, a, (n, axis, norm), lengths, (axis,))


def _along_axes(
    name: str, default: Value, a: Array, s: Value = None, axes: Value = ..., norm: Value = None
) -> Array:
    axes = default if axes is ... else axes
    return _transform(name, a, (s, axes, norm), s, axes)


def _transform(
    name: str, a: Array, options: tuple[Value, Value, Value], lengths: Value, axes: Value
) -> Array:
    """Records `np.fft.name(a, *options)`, unless it pads or cuts a."""
    if not (isinstance(a, Traced) and a.size >= LEAST_SIZE and a.dtype in (float, complex)):
        return NotImplemented
    if axes is None and lengths is not None:
        return NotImplemented
    axes = tuple(
        [normalize_axis_index(k, a.ndim) - a.ndim for k in (range(a.ndim) if axes is None else axes)]
    )
    value = getattr(np.fft, name)(a.value, *options)
    is_inverse, is_real = name.startswith("i"), "rfft" in name
    signal = value.shape if is_inverse else a.shape
    if not 0 < len(set(axes)) == len(axes) or (
        lengths is not None and [*lengths] != [signal[k] for k in axes]
    ):
        return NotImplemented
    g, op = a.recorder.graph, Fourier(signal, axes, is_inverse, is_real)
    if op.spectrum != (a.shape if is_inverse else value.shape):
        return NotImplemented
    parts = to_floats(g, a.node, a.dtype)
    result = op(g, parts[0] if is_real and not is_inverse else _pairs(g, parts, a.shape))
    power = _POWERS_OF_THE_LENGTH[options[-1]]
    if power := 1 - power if is_inverse else power:
        result = MULTIPLY(g, g.number(prod(signal[k] for k in axes) ** -power), result)
    if value.dtype == complex:
        result = from_floats(g, (index(g, result, (..., 0)), index(g, result, (..., 1))), value.dtype)
    return a.recorder.wrap(value, result)


def _pairs(g: Graph, parts: tuple[Node, ...], shape: Shape) -> Node:
    """The real part, and any imaginary one, along a last axis."""
    return as_node(g, scatter(g, (*shape, 2), [((..., k), (1.0, part)) for k, part in enumerate(parts)]))


for _kind in "fft", "ifft", "rfft", "irfft":
    COMPLEX[getattr(np.fft, _kind)] = partial(_along_one_axis, _kind)
    COMPLEX[getattr(np.fft, _kind + "2")] = partial(_along_axes, _kind + "2", (-2, -1))
    COMPLEX[getattr(np.fft, _kind + "n")] = partial(_along_axes, _kind + "n", None)
