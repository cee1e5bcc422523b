"""Step solvers, to pass as `method` or to wrap. `step_solver` makes any of ours by name.

Each method has a file of its own. docs/papers.md has the references.

| Paper | Files |
|---|---|
| Gould, Lucidi, Roma and Toint | `gltr.py`, `gltr_policies.py` |
| He | `cg_pc.py` |
| Leul | `cauchy.py`, `dogleg.py`, `steihaug.py`, `line_search.py` |
| Yuan | `more_sorensen.py`, `subspace_2d.py`, `bordered.py`, `modified_cg.py`, `cdt/` |
| Kearsley | `linear_inequalities/` |

`auto/` is the default step, which chooses among some of these.
"""

from trustopt._core import StepSolver
from trustopt.steps.auto.step import Auto
from trustopt.steps.cauchy import Cauchy
from trustopt.steps.dogleg import Dogleg
from trustopt.steps.exact import Exact
from trustopt.steps.gltr import GLTR
from trustopt.steps.steihaug import Steihaug

__all__ = ["GLTR", "Auto", "Cauchy", "Dogleg", "Exact", "Steihaug", "StepSolver"]
