"""Applies the user's options to a method's list of parts, and makes the parts of one run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeWarning

from trustopt._core import Quadratic, Scaled, Step, StepSolver, Vector
from trustopt._core.box import Box
from trustopt._core.names import unknown_name
from trustopt._core.state import ModelBuilder, Point, RadiusRule, State, StopTest
from trustopt._core.warnings import warn
from trustopt._loop import run
from trustopt._objectives.differences.workers import Workers
from trustopt._objectives.layout import Layout
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.objective import Conditions, Objective
from trustopt._solve.contracts import CheckedRule, checked_model, checked_test
from trustopt._solve.options import Options
from trustopt._solve.presets import Preset, RunSettings
from trustopt._solve.sample_first import SampleFirst
from trustopt.models import forcing
from trustopt.models.quadratic import QuadraticModel, in_its_run
from trustopt.rules.radius import Classic, Gould
from trustopt.rules.wrappers import Capped
from trustopt.steps.inputs import as_preconditioner
from trustopt.stopping.limits import FirstOf, Limited, Runaway
from trustopt.stopping.minimizer import NoFurtherProgress

ITERATIONS_PER_VARIABLE, LEAST_MAXITER = 200, 2000
"""The default `maxiter` is SciPy's 200n, but is never below the second, which long valleys need."""
SAMPLE_RTOL, SAMPLE_MAXITER = 1e-2, 100
"""A sample's minimizer has only two or three of the true digits, so the run on it need find no more."""
RULES: dict[str, Callable[..., RadiusRule]] = {"gould": Gould, "classic": Classic}


@dataclass(frozen=True)
class Parts:
    """The parts that the loop is given for one run."""

    evaluate: Callable[[Vector], Point]
    build: ModelBuilder
    solver: StepSolver
    rule: RadiusRule
    stop: StopTest
    describe: Callable[[], str]
    """Gives the result's `method`: what has run so far, in words."""

    def states(self, start: Point) -> Iterator[State]:
        """Run the loop with these parts."""
        objective = Objective.of(start)

        def build(point: Point, step: Step | None) -> Quadratic:
            objective.sizes.visit(point.x)
            return self.build(point, step)

        return run(self.evaluate, start, build, self.solver, self.rule, self.stop)


def conditions_of(options: Options, preset: Preset, box: Box) -> Conditions:
    """The limits, the bounds and the settings for differences under which a run calls the function."""
    has_steps = options.eps is not None or options.finite_diff_rel_step is not None
    return Conditions(
        Ledger(options.maxfev, options.max_time),
        box,
        Workers(options.workers),
        options.difference_steps if has_steps else None,
        forward_first=preset.forward_first,
    )


def make_parts(preset: Preset, settings: RunSettings, objective: Objective, layout: Layout) -> Parts:
    """Make the preset's parts, after each option has replaced the entry that it is about."""
    if preset.sample_first and _leaves_the_way_to_us(settings):
        return _with_sample_first(preset, settings, objective, layout)
    options = _without_unusable_preconditioner(settings.options, objective.domain)
    settings = settings._replace(options=options)
    preset = _with_region(_with_rule(preset, options), options, objective, layout)
    if not options.inexact:
        preset = replace(preset, forcing=lambda settings: forcing.tight)
    if (test := options.stop) is not None:
        _require_callable("stop", test, "a function of a State that returns a Status, a Jump or None")
        preset = replace(
            preset, tests=(lambda settings: checked_test(test), lambda settings: NoFurtherProgress())
        )

    curvature, solver, rule = preset.curvature(settings), preset.solver(settings), preset.rule(settings)
    build: ModelBuilder = QuadraticModel(curvature, preset.region(settings), preset.forcing(settings))
    if options.model is not None:
        build = _users_model(options.model, options)
    if options.sets_radius:
        rule = Capped(rule, options.initial_trust_radius, options.max_trust_radius)
    maxiter = options.maxiter
    if maxiter is None:
        maxiter = max(ITERATIONS_PER_VARIABLE * settings.n, LEAST_MAXITER)
    tests = FirstOf(Runaway(), *(make(settings) for make in preset.tests))
    stop = Limited(tests, maxiter, options.max_trust_radius)

    def describe() -> str:
        return getattr(solver, "name", "") + getattr(curvature, "note", "")

    return Parts(objective.at, build, solver, rule, stop, describe)


def _leaves_the_way_to_us(settings: RunSettings) -> bool:
    """False if the user has given a part of the method, has limited the steps' length, or wants none."""
    options = settings.options
    if options.sets_radius or settings.has_hessian or options.maxiter == 0:
        return False
    parts = options.model, options.stop, options.radius_rule, options.preconditioner, settings.update
    return all(part is None for part in parts)


def _with_sample_first(preset: Preset, settings: RunSettings, objective: Objective, layout: Layout) -> Parts:
    """The preset's parts, and one that runs them on a sample of the rows and jumps to where that run ends."""
    plain = replace(preset, sample_first=False)

    def run_from(start: Point) -> Iterator[State]:
        options = Options(rtol=SAMPLE_RTOL, maxiter=SAMPLE_MAXITER, x_scale=settings.options.x_scale)
        return make_parts(plain, RunSettings(settings.n, options), Objective.of(start), layout).states(start)

    part = SampleFirst(preset.curvature(settings), run_from)
    preset = replace(plain, curvature=lambda settings: part, tests=(*plain.tests, lambda settings: part.jump))
    return replace(
        make_parts(preset, settings, objective, layout), evaluate=partial(part.evaluate, objective)
    )


def _without_unusable_preconditioner(options: Options, box: Box) -> Options:
    if options.preconditioner is None:
        return options
    if options.x_scale is not None:
        raise ValueError("x_scale and preconditioner both set the region's norm. Give one of them.")
    if not box.is_bounded:
        return options
    warn(
        "A preconditioner has no effect with bounds, which need a diagonal norm. Use x_scale.",
        OptimizeWarning,
    )
    return replace(options, preconditioner=None)


def _with_rule(preset: Preset, options: Options) -> Preset:
    """Apply the option `radius_rule`."""
    rule = "default" if options.radius_rule is None else options.radius_rule
    if not isinstance(rule, str):
        if not all(hasattr(rule, name) for name in ("initial", "judge", "resize")):
            raise TypeError(
                f"radius_rule must be one of {['default', *RULES]}, or have the methods initial, judge "
                "and resize."
            )
        if options.acceptance:
            raise ValueError("A radius rule of your own decides what to accept, so leave out eta.")
        return replace(preset, rule=lambda settings: CheckedRule(rule))
    if (name := rule.lower()) == "default":
        return preset
    if name not in RULES:
        raise unknown_name("radius_rule", rule, ("default", *RULES))
    preset = replace(preset, rule=lambda settings: RULES[name](**options.acceptance))
    return replace(preset, forcing=lambda settings: forcing.gould) if RULES[name] is Gould else preset


def _with_region(preset: Preset, options: Options, objective: Objective, layout: Layout) -> Preset:
    """Apply `preconditioner` or `x_scale`, either of which sets the norm of the trust region."""
    n = objective.sizes.typical.size
    if options.preconditioner is not None:
        precondition = as_preconditioner(options.preconditioner, n)
        return replace(preset, region=lambda settings: lambda point, H, step: precondition(H))
    if options.x_scale is None:
        return preset
    scale = read_x_scale(options.x_scale, layout, n)
    objective.sizes.revise(floor=scale)
    return replace(preset, region=lambda settings: lambda point, H, step: Scaled(scale))


def read_x_scale(given: object, layout: Layout, n: int) -> Vector:
    try:
        scale = np.broadcast_to(np.asarray(layout.flatten(given), float), n).copy()
    except (TypeError, ValueError):
        scale = np.zeros(n)  # Which is refused below.
    if not ((scale > 0) & (scale < np.inf)).all():
        raise ValueError(f"x_scale must be one positive, finite number, or {n} of them, one a variable.")
    return scale


def _users_model(build: ModelBuilder, options: Options) -> ModelBuilder:
    if options.x_scale is not None or options.preconditioner is not None:
        raise ValueError("A model of your own sets the region, so leave out x_scale and preconditioner.")
    _require_callable("model", build, "a function of a Point and a Step that returns a Quadratic")
    checked = checked_model(build)
    return lambda point, step: in_its_run(checked(point, step), point)


def _require_callable(name: str, part: object, what: str) -> None:
    if not callable(part):
        raise TypeError(f"The option {name} must be {what}, not {part!r}.")
