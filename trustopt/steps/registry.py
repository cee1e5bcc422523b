"""The step solvers, one file a method. Each is a frozen dataclass of settings, and a `StepSolver`."""

from trustopt.steps.bordered import Bordered
from trustopt.steps.cauchy import Cauchy
from trustopt.steps.cg_pc import CGPC, FixedMuPC, Projection
from trustopt.steps.dogleg import Dogleg, DoubleDogleg
from trustopt.steps.exact import Exact
from trustopt.steps.gltr import GLTR
from trustopt.steps.modified_cg import ModifiedCG
from trustopt.steps.steihaug import Steihaug
from trustopt.steps.subspace_2d import Subspace2D

ALIASES = {"trust-ncg": "steihaug", "trust-krylov": "gltr", "trust-exact": "exact"}
"""SciPy's names for our steps."""
STEPS: dict[str, type] = {
    step.name: step
    for step in (
        Cauchy,
        Dogleg,
        DoubleDogleg,
        Subspace2D,
        Steihaug,
        ModifiedCG,
        GLTR,
        CGPC,
        FixedMuPC,
        Projection,
        Exact,
        Bordered,
    )
}
