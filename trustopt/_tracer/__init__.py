"""Derivatives of NumPy and autograd code, recorded once and replayed as plain NumPy (docs/replay.md)."""

from trustopt._tracer.differentiator import Differentiator, Expansion, Linearization, VectorDifferentiator
from trustopt._tracer.failures import NotWorthRecording, Untraceable
from trustopt._tracer.instrument.calls import Transparent
from trustopt._tracer.values.proxies import plain

__all__ = [
    "Differentiator",
    "Expansion",
    "Linearization",
    "NotWorthRecording",
    "Transparent",
    "Untraceable",
    "VectorDifferentiator",
    "plain",
]
