"""Forty large problems from as many fields. `fields.py` times them.

Each builder takes an array library, and returns f and x0, and perhaps the lower and upper bounds. The
defaults were tuned on those in TUNED and EASY. Those in HELD_OUT show how they do on others.
"""

from large_problems import easy, tuning, unseen
from large_problems.common import EASY, HELD_OUT, TUNED

__all__ = ["EASY", "HELD_OUT", "TUNED", "easy", "tuning", "unseen"]
