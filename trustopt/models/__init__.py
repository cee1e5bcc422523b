"""Model builders and their ingredients, to pass as the option `model`."""

from trustopt._core import Metric, Scaled
from trustopt._core.state import ModelBuilder, Point
from trustopt.models.forcing import AdaptiveForcing
from trustopt.models.quadratic import Curvature, Forcing, QuadraticModel, Region, ball, newton
from trustopt.models.quasi_newton import QuasiNewton
from trustopt.models.scaling import UnitFree

__all__ = [
    "AdaptiveForcing",
    "Curvature",
    "Forcing",
    "Metric",
    "ModelBuilder",
    "Point",
    "QuadraticModel",
    "QuasiNewton",
    "Region",
    "Scaled",
    "UnitFree",
    "ball",
    "newton",
]
