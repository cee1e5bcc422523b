"""Derivatives of NumPy and autograd code, recorded once and replayed as plain NumPy (docs/replay.md)."""

from trustopt._tracer.differentiator import Differentiator, Expansion, Linearization, VectorDifferentiator
from trustopt._tracer.failures import NotWorthRecording, Untraceable
from trustopt._tracer.record.proxies import plain
from trustopt._tracer.record.twin.hooks import Transparent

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
