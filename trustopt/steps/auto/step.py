"""The step solver of `auto`, as an object that serves any number of runs."""

from weakref import WeakKeyDictionary

from trustopt._core import Quadratic, StepSolver, StepWithin
from trustopt._linalg.factorization import Factorizer
from trustopt._linalg.limited_bfgs import LimitedMemoryHessian
from trustopt.steps.auto.choice import NO_STEP, StepSelector
from trustopt.steps.auto.damped import Damped
from trustopt.steps.auto.exact_while_accurate import ExactWhileAccurate
from trustopt.steps.auto.factor_jacobian import FactorJacobian
from trustopt.steps.auto.lengthen import Lengthened
from trustopt.steps.auto.modified_eigenvalue import EXACT
from trustopt.steps.auto.projected import Projected
from trustopt.steps.auto.second_order_correction import SecondOrderCorrection
from trustopt.steps.limited_memory import LimitedMemoryStep


class Auto:
    """The default step: Krylov or factored, whichever has proved cheaper in this run.

    It lowers the model by at least a tenth of ‖g‖·min(radius, ‖g‖/‖H‖), which is the sufficient decrease that
    convergence needs. Where H is indefinite it may, on purpose, lower it far less than the Cauchy point does,
    so `check_step_solver` does not apply. docs/algorithm.md has the details.
    """

    def __init__(self) -> None:
        self._runs: WeakKeyDictionary[Factorizer, tuple[StepSolver, FactorJacobian]] = WeakKeyDictionary()
        """Each run's solver, which must not refer to its key, or it would keep the run's factors alive."""
        self._limited_memory: WeakKeyDictionary[Factorizer, LimitedMemoryStep] = WeakKeyDictionary()
        self.name = NO_STEP
        """What it chose at the last point, and why."""

    def __reduce__(self) -> tuple[object, ...]:
        """A copy belongs to no run, so it leaves their memory behind."""
        return type(self), ()

    def __call__(self, model: Quadratic) -> StepWithin:
        run = Factorizer.of(model)
        if isinstance(model.H, LimitedMemoryHessian):
            self.name = "auto: the quasi-Newton step, cut to the region"
            return self._limited_memory.setdefault(run, LimitedMemoryStep())(model)
        if (parts := self._runs.get(run)) is None:
            choice = FactorJacobian(StepSelector())
            projected = Projected(choice, choice.plain_cg)
            within_bounds = ExactWhileAccurate(cautious=Damped(projected), exact=Projected(EXACT))
            parts = self._runs[run] = Lengthened(SecondOrderCorrection(within_bounds)), choice
        solver, choice = parts
        within = solver(model)
        self.name = choice.name
        return within
