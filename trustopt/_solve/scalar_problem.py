"""The problem of `minimize`, and its run in our own loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import Conditions
from trustopt._objectives.scalar import ScalarObjective
from trustopt._result.uncertainty.profile import REFIT_OPTIONS, RefitResult
from trustopt._solve.bounds import read_bounds
from trustopt._solve.functions import as_tuple, read_update, scalar_objective
from trustopt._solve.options import read_options
from trustopt._solve.parts import conditions_of, make_parts
from trustopt._solve.presets import AUTO, Preset, RunSettings
from trustopt._solve.runs import Run


@dataclass(frozen=True)
class ScalarProblem:
    """The user's functions as they gave them, with a flat start and box."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    layout: Layout
    x0: Vector
    box: Box
    bounds: Any = None
    """As they were given."""

    @classmethod
    def read(cls, fun: Any, x0: Any, args: Any, jac: Any, hess: Any, hessp: Any, bounds: Any) -> Self:
        layout, x = Layout.of(x0)
        box = read_bounds(bounds, layout, x.size)
        return cls(fun, as_tuple(args), jac, hess, hessp, layout, x, box, bounds)

    def start(self, domain: Box | None) -> Vector:
        return self.x0 if domain is None else domain.project(self.x0)

    def objective(self, conditions: Conditions) -> ScalarObjective:
        given = self.fun, self.args, self.jac, self.hess, self.hessp
        return scalar_objective(*given, self.layout, self.start(conditions.domain), conditions)

    def run(
        self,
        preset: Preset,
        tol: float | None,
        options: Mapping[str, Any] | None,
        objective: ScalarObjective | None = None,
    ) -> Run:
        settings = read_options(options, tol, bounded=self.bounds is not None)
        objective = objective or self.objective(conditions_of(settings, preset, self.box))
        update = None if self.hessp else read_update(self.hess)
        context = RunSettings(self.x0.size, settings, update, self.hess is not None or self.hessp is not None)
        parts = make_parts(preset, context, objective, self.layout)
        return Run(objective, self.start(self.box), parts, self.layout, settings, self.refit)

    def refit(self, start: Vector, box: Box) -> RefitResult:
        return replace(self, x0=start, box=box).run(AUTO, None, REFIT_OPTIONS).refitted()
