"""Derivatives of NumPy and autograd code, recorded once and replayed as plain NumPy (docs/replay.md)."""

from trustopt._autodiff.capture.proxies import plain
from trustopt._autodiff.capture.twin.hooks import Transparent
from trustopt._autodiff.differentiator import Differentiator, Expansion, Linearization, VectorDifferentiator
from trustopt._autodiff.failures import NotWorthRecording, Untraceable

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
