"""Stopping tests, to pass as the option `stop` or to combine with your own.

`LocalMinimizer` defines success. Read `verdict.py` first: it puts these questions in turn.

    Has the run stalled?                  progress.py
    Is x stationary?                      stationarity.py, and faces.py with bounds
    Does the gradient belong to f?        derivative_check.py
    Is H positive definite?               choice_of_check.py picks dense_check.py or krylov_check.py
    If not, is f lower or level nearby?   probes.py, a table of the places at which f is tried
"""

from trustopt._core.state import Jump, StopTest
from trustopt.stopping.limits import FirstOf
from trustopt.stopping.long_jumps import Extrapolation
from trustopt.stopping.minimizer import LocalMinimizer, SmallGradient

__all__ = ["Extrapolation", "FirstOf", "Jump", "LocalMinimizer", "SmallGradient", "StopTest"]
