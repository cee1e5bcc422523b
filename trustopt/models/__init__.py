"""Model builders and their ingredients, to pass as the option `model`.

A `QuadraticModel` takes three ingredients.

    The curvature H       quadratic.py (Newton), quasi_newton.py, limited_memory.py; auto.py chooses among
                          those. For fits, gauss_newton.py and reweighted.py
    The region's norm     quadratic.py (a ball), scaling.py
    The forcing term      forcing.py
"""

from trustopt._core import Metric, Scaled
from trustopt._core.state import ModelBuilder, Point
from trustopt.models.forcing import AdaptiveForcing
from trustopt.models.limited_memory import LimitedMemory
from trustopt.models.quadratic import Curvature, Forcing, QuadraticModel, Region, ball, newton
from trustopt.models.quasi_newton import QuasiNewton
from trustopt.models.scaling import UnitFree

__all__ = [
    "AdaptiveForcing",
    "Curvature",
    "Forcing",
    "LimitedMemory",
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
