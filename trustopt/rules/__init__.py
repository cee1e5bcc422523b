"""Radius rules, to pass as the option `radius_rule` or to wrap."""

from trustopt._core.state import RadiusRule, Trial
from trustopt.rules.radius import Classic, Gould, Interpolating
from trustopt.rules.wrappers import BelowTheNoise, NonMonotone

__all__ = ["BelowTheNoise", "Classic", "Gould", "Interpolating", "NonMonotone", "RadiusRule", "Trial"]
