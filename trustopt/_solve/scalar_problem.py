"""The problem that `minimize` is given, and how to set up a run of our own loop for it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

from trustopt._constraints.problem.domain import domain_of_f
from trustopt._constraints.problem.reading import Constraint
from trustopt._constraints.problem.sources import OfObjective
from trustopt._core import Vector, altered
from trustopt._core.box import Box
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Conditions
from trustopt._objectives.replayed_values import ReplayingObjective, WrongValues
from trustopt._objectives.scalar import ScalarObjective
from trustopt._result.uncertainty.refits import REFIT_OPTIONS, IsEnough, RefitResult
from trustopt._solve.arguments import BoundsLike, Hess, Jac, Keywords, UserCallable
from trustopt._solve.bounds import read_bounds
from trustopt._solve.constrained_run import ConstrainedRun
from trustopt._solve.functions import as_tuple, read_update, scalar_objective
from trustopt._solve.options import read_options
from trustopt._solve.outcome import Outcome
from trustopt._solve.parts import conditions_of, make_parts
from trustopt._solve.presets import AUTO, Preset, RunSettings
from trustopt._solve.runs import Run


@dataclass(frozen=True)
class ScalarProblem:
    """The user's functions as they gave them, with a flat start and box."""

    fun: UserCallable
    args: tuple[object, ...]
    jac: Jac
    hess: Hess
    hessp: UserCallable | None
    layout: Layout
    x0: Vector
    box: Box
    bounds: BoundsLike = None
    """The bounds as the user gave them, for a method of SciPy's."""

    @classmethod
    def read(
        cls,
        fun: UserCallable,
        x0: object,
        args: object,
        jac: Jac,
        hess: Hess,
        hessp: UserCallable | None,
        bounds: BoundsLike,
    ) -> Self:
        """Check the start and the bounds. The functions are checked when the objective is made."""
        layout, x = Layout.of(x0)
        box = read_bounds(bounds, layout, x.size)
        return cls(fun, as_tuple(args), jac, hess, hessp, layout, x, box, bounds)

    def start(self, domain: Box | None) -> Vector:
        """x0, moved into the domain if there is one."""
        return self.x0 if domain is None else domain.project(self.x0)

    def objective(self, conditions: Conditions) -> ScalarObjective:
        given = self.fun, self.args, self.jac, self.hess, self.hessp
        return scalar_objective(*given, self.layout, self.start(conditions.domain), conditions)

    def run(
        self,
        preset: Preset,
        tol: float | None,
        options: Keywords | None,
        objective: ScalarObjective | None = None,
    ) -> Run:
        """Set up a run, with a new objective unless one is given."""
        checked = read_options(options, tol, bounded=self.bounds is not None)
        objective = objective or self.objective(conditions_of(checked, preset, self.box))
        update = None if self.hessp else read_update(self.hess)
        has_hessian = self.hess is not None or self.hessp is not None
        parts = make_parts(
            preset, RunSettings(self.x0.size, checked, update, has_hessian), objective, self.layout
        )
        return Run(objective, self.start(self.box), parts, self.layout, checked, self.refit)

    def outcome_alone(self, tol: float | None, options: Keywords | None, errors_now: bool) -> Outcome:
        """Run the default method, where no code of the user's but f takes part. f may then be replayed."""
        run = altered(self.run(AUTO, tol, options), errors_now=errors_now)
        assert isinstance(run.objective, ReplayingObjective)
        run.objective.may_replay = True
        with suppress(WrongValues):
            return run.outcome()
        ledger = run.objective.ledger
        ledger.nfev = ledger.njev = ledger.nhev = 0  # Only the clock runs on.
        run = self.run(AUTO, tol, options, self.objective(run.objective.conditions))
        return altered(run, errors_now=errors_now).outcome()

    def constrained_run(
        self, constraints: Sequence[Constraint], tol: float | None, options: Keywords | None
    ) -> ConstrainedRun:
        """Set up a run of the interior method."""
        settings = read_options(options, tol, bounded=True)
        objective = self.objective(conditions_of(settings, AUTO, domain_of_f(self.box, constraints)))
        f = OfObjective(objective, wants_secants=not self.hessp and read_update(self.hess) is not None)

        def refit(start: Vector, box: Box, is_enough: IsEnough) -> RefitResult:
            run = replace(self, x0=start, box=box).constrained_run(constraints, None, REFIT_OPTIONS)
            return run.refitted(is_enough)

        return ConstrainedRun(f, constraints, self.start(self.box), self.layout, settings, refit)

    def refit(self, start: Vector, box: Box, is_enough: IsEnough) -> RefitResult:
        """Solve the problem again for a profile, by the default method and without the user's limits."""
        return replace(self, x0=start, box=box).run(AUTO, None, REFIT_OPTIONS).refitted(is_enough)
