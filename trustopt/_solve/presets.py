"""The presets, each of which lists the parts of one method: the textbook's, `auto`, and Gauss–Newton."""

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
from trustopt.models.limited_memory import FEWEST_PAIRS, LimitedMemory
from trustopt.models.quadratic import Curvature, Forcing, Region, ball, newton
from trustopt.models.quasi_newton import QuasiNewton
from trustopt.models.scaling import UnitFree
from trustopt.rules.radius import Backtracking, Interpolating
from trustopt.rules.wrappers import (
    BelowTheNoise,
    BySlopesNearTheEnd,
    NonMonotone,
    WaryOfSignChanges,
    ratio_is_near_one,
)
from trustopt.steps.auto.projected import Projected
from trustopt.steps.auto.step import Auto
from trustopt.steps.auto.whole_step import WholeStepFirst
from trustopt.steps.gltr import GLTR
from trustopt.steps.limited_memory import LimitedMemoryStep
from trustopt.stopping.long_jumps import Extrapolation, ThroughInfinity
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
"""Makes a new part for each run, since a part may remember the run that it serves."""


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
    takes_constraints: bool = False
    forward_first: bool = False
    """Whether forward differences serve until the run is nearly over."""
    sample_first: bool = False
    """Whether a run over very many rows starts on a sample of them."""


def plain(solver: Make[StepSolver]) -> Preset:
    """The textbook's method: Newton's model in a ball. With `gtol` it stops on the gradient alone."""
    return Preset(
        curvature=lambda settings: newton if settings.update is None else QuasiNewton(settings.update),
        region=lambda settings: ball,
        forcing=lambda settings: AdaptiveForcing(settings.options.gtol),
        solver=solver,
        rule=lambda settings: BelowTheNoise(Interpolating(**settings.options.acceptance)),
        tests=(_textbook_test,),
    )


def line_search(direction: Make[StepSolver]) -> Preset:
    """A line search: the solver keeps to one direction, and the rule backtracks along it."""
    return replace(plain(direction), rule=lambda settings: Backtracking(**settings.options.acceptance))


def _local_minimizer(settings: RunSettings) -> StopTest:
    return LocalMinimizer(settings.options.gtol, settings.options.rtol, ftol=settings.options.ftol)


def _textbook_test(settings: RunSettings) -> StopTest:
    if settings.options.gtol is None:
        return _local_minimizer(settings)
    return ConfirmedAtTheStart(SmallGradient(settings.options.gtol))


def _auto_curvature(settings: RunSettings) -> Curvature:
    update = settings.update
    if update is None and settings.has_hessian:
        return newton
    # GLTR multiplies by the model's matrix, which is slow with a long memory.
    memory = FEWEST_PAIRS if _needs_gltr(settings) else None
    if isinstance(update, str) and update.lower() == "l-bfgs":
        return LimitedMemory(memory)
    return NewtonOrSecant(memory) if update is None else QuasiNewton(update, own_diagonal)


def _needs_gltr(settings: RunSettings) -> bool:
    return settings.options.preconditioner is not None or settings.options.policy is not None


def _auto_forcing(settings: RunSettings) -> Forcing:
    """Solve a small subproblem exactly, since that costs little, and a large one only as far as needed."""
    if settings.n <= SMALL and settings.options.preconditioner is None:
        return tight
    return AdaptiveForcing(settings.options.gtol)


def _auto_rule(
    settings: RunSettings,
    fastest: float = Interpolating.fastest,
    accurate: Callable[[State, Trial], bool] = ratio_is_near_one,
) -> RadiusRule:
    """A non-monotone rule. In a small problem, such as a fit, it also guards against a step across a pole."""
    rule = NonMonotone(Interpolating(fastest=fastest, **settings.options.acceptance))
    if settings.n <= SMALL:
        return BelowTheNoise(WaryOfSignChanges(rule, accurate))
    return BySlopesNearTheEnd(BelowTheNoise(rule))


def _auto_step(settings: RunSettings) -> StepSolver:
    """The automatic choice of step, or GLTR if there is a preconditioner or a policy, which only it uses."""
    if not _needs_gltr(settings):
        return Auto()
    return Projected(_AutoGLTR(settings.options.policy or GLTR.policy, settings.options.subproblem_maxiter))


class _AutoGLTR(GLTR):
    name = "auto: gltr, because a preconditioner or policy was given"


AUTO = Preset(
    curvature=_auto_curvature,
    region=lambda settings: UnitFree(within_ball=settings.options.sets_radius),
    forcing=_auto_forcing,
    solver=_auto_step,
    rule=_auto_rule,
    tests=(_local_minimizer, lambda settings: Extrapolation(), lambda settings: ThroughInfinity()),
    takes_bounds=True,
    takes_constraints=True,
    forward_first=True,
    sample_first=True,
)

LIMITED_MEMORY = replace(
    plain(lambda settings: LimitedMemoryStep()),
    curvature=lambda settings: LimitedMemory(),
    region=AUTO.region,
    rule=lambda settings: BySlopesNearTheEnd(BelowTheNoise(Interpolating(**settings.options.acceptance))),
    takes_bounds=True,
)

GAUSS_NEWTON = replace(
    AUTO,
    curvature=lambda settings: GaussNewton(),
    # Any step that removes nearly all the cost has a ratio near 1, so the radius grows more slowly.
    rule=lambda settings: WholeStepFirst(_auto_rule(settings, fastest=2.0, accurate=residuals_are_linear)),
)
