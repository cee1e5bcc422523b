"""Stopping tests, to pass as the option `stop` or to combine with your own."""

from trustopt._core.state import Jump, StopTest
from trustopt.stopping.extrapolation import Extrapolation
from trustopt.stopping.limits import FirstOf
from trustopt.stopping.minimizer import LocalMinimizer, SmallGradient

__all__ = ["Extrapolation", "FirstOf", "Jump", "LocalMinimizer", "SmallGradient", "StopTest"]
