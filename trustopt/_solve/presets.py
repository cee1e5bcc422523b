"""A method is a list of parts. These are the lists: the textbook's, and what `auto` changes in it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeVar

from scipy.optimize import HessianUpdateStrategy

from trustopt._core import SMALL, StepSolver
from trustopt._core.state import RadiusRule, State, StopTest, Trial
from trustopt._solve.options import Options
from trustopt.models.auto import NewtonOrSecant, own_diagonal
from trustopt.models.forcing import AdaptiveForcing, tight
from trustopt.models.gauss_newton import GaussNewton, residuals_are_linear
from trustopt.models.quadratic import Curvature, Forcing, Region, ball, newton
from trustopt.models.quasi_newton import QuasiNewton
from trustopt.models.scaling import UnitFree
from trustopt.rules.radius import Backtracking, Interpolating
from trustopt.rules.wrappers import BelowTheNoise, NonMonotone, WaryOfSignChanges, ratio_is_near_one
from trustopt.steps.auto.projected import Projected
from trustopt.steps.auto.step import Auto
from trustopt.steps.auto.whole_step import WholeStepFirst
from trustopt.steps.registry import GLTR
from trustopt.stopping.extrapolation import Extrapolation
from trustopt.stopping.minimizer import ConfirmedAtTheStart, LocalMinimizer, SmallGradient


class RunSettings(NamedTuple):
    """What is known when the parts of a run are made."""

    n: int
    options: Options
    update: str | HessianUpdateStrategy | None = None
    """The quasi-Newton update that `hess` asks for."""
    has_hessian: bool = False
    """Whether `hess` or `hessp` was given in any form."""


T = TypeVar("T")
Make: TypeAlias = Callable[[RunSettings], T]


@dataclass(frozen=True)
class Preset:
    """How to make each part of a run. An option of the user's replaces one field."""

    curvature: Make[Curvature]
    region: Make[Region]
    forcing: Make[Forcing]
    solver: Make[StepSolver]
    rule: Make[RadiusRule]
    tests: tuple[Make[StopTest], ...]
    takes_bounds: bool = False
    forward_first: bool = False
    """Whether forward differences serve until the run is nearly over."""


def plain(solver: Make[StepSolver]) -> Preset:
    """Newton's model in a ball, for a named step. With `gtol` it stops on the gradient, as in the papers."""
    return Preset(
        curvature=lambda c: newton if c.update is None else QuasiNewton(c.update),
        region=lambda c: ball,
        forcing=lambda c: AdaptiveForcing(c.options.gtol),
        solver=solver,
        rule=lambda c: BelowTheNoise(Interpolating(**c.options.acceptance)),
        tests=(lambda c: _minimizer(c) if c.options.gtol is None else _small_gradient(c.options.gtol),),
    )


def line_search(direction: Make[StepSolver]) -> Preset:
    return replace(plain(direction), rule=lambda c: Backtracking(**c.options.acceptance))


def _minimizer(c: RunSettings) -> StopTest:
    return LocalMinimizer(c.options.gtol, c.options.rtol, ftol=c.options.ftol)


def _small_gradient(gtol: float) -> StopTest:
    return ConfirmedAtTheStart(SmallGradient(gtol))


def _curvature(c: RunSettings) -> Curvature:
    if c.update is not None:
        return QuasiNewton(c.update, own_diagonal)
    return newton if c.has_hessian else NewtonOrSecant()


def _forcing(c: RunSettings) -> Forcing:
    return tight if c.n <= SMALL and c.options.preconditioner is None else AdaptiveForcing(c.options.gtol)


def _rule(
    c: RunSettings,
    fastest: float = Interpolating.fastest,
    accurate: Callable[[State, Trial], bool] = ratio_is_near_one,
) -> RadiusRule:
    """Only a few parameters, as in a fit, have poles between them that are worth a rejected step."""
    rule = NonMonotone(Interpolating(fastest=fastest, **c.options.acceptance))
    return BelowTheNoise(WaryOfSignChanges(rule, accurate) if c.n <= SMALL else rule)


def _step(c: RunSettings) -> StepSolver:
    """Only GLTR has a use for a preconditioner or a policy."""
    if c.options.preconditioner is None and c.options.policy is None:
        return Auto()
    return Projected(_AutoGLTR(c.options.policy or GLTR.policy, c.options.subproblem_maxiter))


class _AutoGLTR(GLTR):
    name = "auto: gltr, because a preconditioner or policy was given"


AUTO = Preset(
    curvature=_curvature,
    region=lambda c: UnitFree(within_ball=c.options.sets_radius),
    forcing=_forcing,
    solver=_step,
    rule=_rule,
    tests=(_minimizer, lambda c: Extrapolation()),
    takes_bounds=True,
    forward_first=True,
)

GAUSS_NEWTON = replace(
    AUTO,
    curvature=lambda c: GaussNewton(),
    # Any step that removes nearly all the cost has a ratio near 1, so that ratio earns less trust.
    rule=lambda c: WholeStepFirst(_rule(c, fastest=2.0, accurate=residuals_are_linear)),
)
