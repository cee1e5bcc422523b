"""The global solution from products alone, at little more than GLTR's cost unless the case is hard."""

from dataclasses import dataclass, replace

from trustopt._core import Exit, Step, StepWithin
from trustopt._linalg.eigen import bounded_below
from trustopt.steps.bordered import MOST_EIGENPROBLEMS, BorderedSearch
from trustopt.steps.gltr import GLTR
from trustopt.steps.method import Method, Subproblem


@dataclass(frozen=True)
class CertifiedGLTR(Method):
    """Takes GLTR's step if it can be shown to be the global solution, and else the bordered method's.

    It is global if H + λM is semidefinite, which a Lanczos run from a random vector tests.
    """

    name = "certified-gltr"
    maxiter: int | None = None

    def prepare(self, problem: Subproblem) -> StepWithin:
        krylov = GLTR(maxiter=self.maxiter).prepare(problem)
        search = BorderedSearch(problem, MOST_EIGENPROBLEMS)

        def within(radius: float) -> Step:
            step = krylov(radius)
            is_global = step.multiplier is not None and bounded_below(search.random_lanczos, -step.multiplier)
            if not is_global and step.exit is not Exit.LIMIT:
                search.add_lowest()
                return search.within(radius)
            return replace(step, products=problem.model.H.products - problem.products_before)

        return within
