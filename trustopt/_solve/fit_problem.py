"""The problem that `least_squares` is given, and how to set up a run of our own loop for it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

from trustopt._constraints.problem.domain import domain_of_f
from trustopt._constraints.problem.sources import OfFit
from trustopt._core import Matrix, Vector
from trustopt._core.box import Box
from trustopt._objectives.layout import Layout
from trustopt._objectives.libraries import UserFunction
from trustopt._objectives.losses import Loss, read_loss
from trustopt._objectives.masks import Unmasked
from trustopt._objectives.objective import SelfDifferentiating
from trustopt._objectives.residuals import ResidualObjective
from trustopt._objectives.robust import RobustObjective
from trustopt._objectives.sources.automatic import NOT_FINITE
from trustopt._result.uncertainty.refits import REFIT_OPTIONS, IsEnough, RefitResult
from trustopt._solve.arguments import Jac, Keywords, UserCallable
from trustopt._solve.bounds import read_bounds
from trustopt._solve.constrained_run import ConstrainedRun, read_flat_constraints
from trustopt._solve.fit_keywords import FitKeywords
from trustopt._solve.functions import check_jac, of_flat_x
from trustopt._solve.methods import fit_preset, require_support
from trustopt._solve.options import Options, read_options
from trustopt._solve.parts import conditions_of, make_parts
from trustopt._solve.presets import GAUSS_NEWTON, RunSettings
from trustopt._solve.runs import Run
from trustopt._tracer import Origin
from trustopt.models.reweighted import Reweighted
from trustopt.stopping.fit_tolerances import FitTolerances


class StartNotFinite(ValueError):
    """The residuals at the start of a fit have a NaN or an inf."""

    def __init__(self, residuals: Vector) -> None:
        super().__init__(residuals)
        self.residuals = residuals

    def __str__(self) -> str:
        return "Residuals are not finite in the initial point. Start elsewhere, or leave out missing data."


@dataclass(frozen=True)
class FitProblem:
    """The residuals and their Jacobian as functions of the flat x, with the start, the box and the loss."""

    residuals: UserCallable
    jac: UserCallable | str | None
    x0: Vector
    layout: Layout
    box: Box
    loss: Loss | None
    keywords: FitKeywords
    origin: Origin
    unmasked: Unmasked
    """Knows which residuals are masked, once they have been called."""
    warnings_given: set[str] = field(default_factory=set)
    """The warnings about derivatives that no further run of this fit should give."""

    @classmethod
    def read(
        cls,
        residuals: UserCallable,
        jac: Jac,
        x0: object,
        extra: tuple[tuple[object, ...], Keywords] | None,
        given: Keywords,
        box: Box | None = None,
    ) -> Self:
        """Check the arguments. `extra` has the user's args and kwargs, and `given` the other keywords."""
        check_jac(jac)
        if isinstance(residuals, SelfDifferentiating):
            raise TypeError("sum_over gives one number, not residuals. Pass it to minimize.")
        if jac is True:
            raise ValueError("least_squares takes no jac=True. Pass a function that returns the Jacobian.")
        layout, x = Layout.of(x0)
        keywords = FitKeywords.read(given)
        args, kwargs = extra or ((), {})

        def flat(function: UserCallable, name: str) -> UserFunction:
            return of_flat_x(partial(function, **kwargs) if kwargs else function, args, layout, name)

        function = flat(residuals, "residuals")
        function.function = unmasked = Unmasked(function.function)
        flat_jac = partial(unmasked.jacobian, flat(jac, "jac")) if callable(jac) else jac or None
        box = box or read_bounds(keywords.bounds, layout, x.size, sides_first=True)
        loss = read_loss(keywords.loss, keywords.f_scale)
        origin = Origin(residuals, args)
        return cls(function, flat_jac, box.project(x), layout, box, loss, keywords, origin, unmasked)

    def pattern(self) -> Matrix:
        """The user's `jac_sparsity`, without the rows of the masked residuals."""
        return self.unmasked.rows(self.keywords.pattern())

    def objective(self, options: Options | None) -> ResidualObjective:
        conditions = conditions_of(options or Options(), GAUSS_NEWTON, self.box)
        conditions.ledger.warnings_given = self.warnings_given
        if not callable(self.jac) and (steps := self.keywords.steps(self.x0.size)):
            conditions = replace(conditions, steps=steps)
        pattern = None if self.keywords.jac_sparsity is None else self.pattern
        given = self.residuals, self.x0, conditions, self.jac, pattern
        objective = RobustObjective(self.loss, *given) if self.loss else ResidualObjective(*given)
        objective.most_points = self.keywords.max_nfev or math.inf
        return objective

    def run(
        self, options: Keywords | None, objective: ResidualObjective | None = None
    ) -> Run | ConstrainedRun:
        """Set up a run, with a new objective unless one is given. An option overrides a keyword."""
        if isinstance(options, Mapping | None):
            given = {name: value for name, value in (options or {}).items() if value is not None}
            options = self.keywords.as_options() | given
        settings, preset = read_options(options), fit_preset(self.keywords.method)
        if constraints := read_flat_constraints(self.keywords.constraints, self.layout, self.x0.size):
            require_support(preset, self.keywords.method, self.box.is_bounded, has_constraints=True)
            objective = objective or replace(self, box=domain_of_f(self.box, constraints)).objective(settings)
            return ConstrainedRun(OfFit(objective), constraints, self.x0, self.layout, settings, self.refit)
        if objective is None:
            objective = self.objective(settings)
            objective.record_where_differences_begin()
        if self.loss:
            preset = replace(preset, curvature=lambda c: Reweighted())
        ftol, gtol = self.keywords.ftol or 0.0, self.keywords.gtol or 0.0
        if ftol > 0 or gtol > 0:
            preset = replace(preset, tests=(lambda c: FitTolerances(ftol, gtol), *preset.tests))
        parts = make_parts(preset, RunSettings(self.x0.size, settings), objective, self.layout)
        return Run(objective, self.x0, parts, self.layout, settings, self.refit)

    def refit(self, start: Vector, box: Box, is_enough: IsEnough) -> RefitResult:
        """Fit again for a profile. The user's tolerances, limits and method were for the first fit alone."""
        given = self.keywords
        keywords = FitKeywords(
            diff_step=given.diff_step, jac_sparsity=given.jac_sparsity, constraints=given.constraints
        )
        self.warnings_given.add(NOT_FINITE)  # A model that overflows far out on a profile is not at fault.
        return replace(self, x0=start, box=box, keywords=keywords).run(REFIT_OPTIONS).refitted(is_enough)
