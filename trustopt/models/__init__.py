"""Model builders and their ingredients, to pass as the option `model`.

A `QuadraticModel` takes three ingredients.

    The curvature H       quadratic.py (Newton), quasi_newton.py, gauss_newton.py and reweighted.py;
                          auto.py chooses between the first two
    The region's norm     quadratic.py (a ball), scaling.py
    The forcing term      forcing.py
"""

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
