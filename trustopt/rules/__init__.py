"""Radius rules, to pass as the option `radius_rule` or to wrap.

`ratio.py` has the ratio ρ, `radius.py` the rules themselves, and `wrappers.py` those that adjust another.
"""

from trustopt._core.state import RadiusRule, Trial
from trustopt.rules.radius import Classic, Gould, Interpolating
from trustopt.rules.wrappers import BelowTheNoise, NonMonotone

__all__ = ["BelowTheNoise", "Classic", "Gould", "Interpolating", "NonMonotone", "RadiusRule", "Trial"]
