"""Thirty-two large problems from as many fields. `fields.py` times them.

Each builder takes an array library, and returns f and x0, and perhaps the lower and upper bounds. The
defaults were tuned on those in TUNED alone. Those in HELD_OUT show how they do on others.
"""

from large_problems import tuning, unseen
from large_problems.common import HELD_OUT, TUNED

__all__ = ["HELD_OUT", "TUNED", "tuning", "unseen"]
