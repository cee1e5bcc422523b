"""The discrete Fourier transform, as a real linear operation whose transpose is the opposite transform.

Complex numbers are pairs along one more axis, which is how they lie in memory. No transform is normalized.
"""

from __future__ import annotations

from math import log2, prod

import numpy as np

from trustopt._tracer.graph.elementwise import MULTIPLY
from trustopt._tracer.graph.nodes import (
    EVERY_ARGUMENT,
    ArgumentTangents,
    Array,
    Graph,
    Kind,
    Node,
    Op,
    Shape,
    first_tangent,
)


class Fourier(Op):
    """The transform along `axes`, which are counted from the end, of a signal that has the given shape.

    A real signal has no axis of pairs, and half of its spectrum is left out, as by `rfftn`.
    """

    kind = Kind.SUMMATION
    linear_arguments = EVERY_ARGUMENT

    def __init__(self, signal: Shape, axes: Shape, is_inverse: bool, is_real: bool) -> None:
        super().__init__(self._transform, ("fourier", signal, axes, is_inverse, is_real), "fourier")
        self._signal, self._axes, self._is_inverse, self._is_real = signal, axes, is_inverse, is_real
        self._lengths = [signal[axis] for axis in axes]

    @property
    def spectrum(self) -> Shape:
        """The shape of the complex spectrum."""
        shape = list(self._signal)
        if self._is_real:
            shape[self._axes[-1]] = self._lengths[-1] // 2 + 1
        return tuple(shape)

    def __call__(self, g: Graph, a: Node) -> Node:
        is_of_reals = self._is_real and self._is_inverse
        return g.apply(self, (a,), self._signal if is_of_reals else (*self.spectrum, 2))

    def _transform(self, a: Array) -> Array:
        from scipy import fft

        if self._is_real and not self._is_inverse:
            result = fft.rfftn(a, axes=self._axes)
        else:
            z = np.ascontiguousarray(a).view(complex)[..., 0]
            if self._is_real:
                return fft.irfftn(z, self._lengths, self._axes, "forward")
            result = (
                fft.ifftn(z, None, self._axes, "forward")
                if self._is_inverse
                else fft.fftn(z, None, self._axes)
            )
        return np.ascontiguousarray(result).view(float).reshape(*result.shape, 2)

    def work(self, node: Node) -> float:
        return 15 + 3e-4 * node.size * log2(prod(self._lengths) + 1)

    def pull(self, g: Graph, node: Node, i: int, cotangent: Node) -> Node:
        opposite = Fourier(self._signal, self._axes, not self._is_inverse, self._is_real)
        if not self._is_real:
            return opposite(g, cotangent)
        # The inverse counts each term twice, unless that is its own mirror image.
        n, axes_after = self._lengths[-1], -self._axes[-1]
        counts = np.where(2 * np.arange(n // 2 + 1) % n == 0, 1.0, 2.0).reshape(-1, *[1] * axes_after)
        counts = counts.repeat(2, axis=-1)
        if self._is_inverse:
            return MULTIPLY(g, opposite(g, cotangent), g.constant(counts))
        return opposite(g, MULTIPLY(g, cotangent, g.constant(1 / counts)))

    def push(self, g: Graph, node: Node, tangents: ArgumentTangents, batch_shape: Shape) -> Node:
        return g.apply(self, (first_tangent(tangents),), batch_shape + node.shape)
