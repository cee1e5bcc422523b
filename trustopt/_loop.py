"""The trust-region method, and nothing else: every choice belongs to one of its four parts.

Source: Conn, Gould and Toint, "Trust-Region Methods" (2000), Algorithm 6.1.1.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from trustopt._core import Exit, Step, StepSolver, Vector, length_in
from trustopt._core.state import ModelBuilder, Point, RadiusRule, State, Status, StopTest, Trial
from trustopt.rules.ratio import safe_ratio


def run(
    evaluate: Callable[[Vector], Point],
    point: Point,
    build: ModelBuilder,
    solver: StepSolver,
    rule: RadiusRule,
    stop: StopTest,
) -> Iterator[State]:
    """Yield the state at the start and after each iteration. The last one has the status.

    An iteration minimizes the model within the radius, and compares the decrease in f with the model's. That
    ratio decides whether x moves, and whether the radius grows or shrinks.
    """

    def attempt(step: Step) -> Trial:
        candidate = evaluate(point.x + step.s)
        return Trial(step, candidate, safe_ratio(point.f, candidate.f, step.decrease, point.noise))

    model = build(point, None)
    state = State(point, model, first_radius := rule.initial(model))
    step_within = None  # Holds the solver's factors and bases, which outlive a rejected step.
    while not isinstance(finding := stop(state), Status):
        yield state
        if finding is None:
            step_within = step_within or solver(model)
            trial = attempt(step_within(state.radius))
            accepted = rule.judge(state, trial) and trial.point.has_finite_gradient()
            radius = rule.resize(state, trial, accepted)
        else:  # The test has found a lower point, as beside a saddle. No model predicted it.
            s, decrease = finding
            trial = attempt(Step(s, decrease, length_in(model.metric, s), Exit.DETOUR))
            accepted = trial.point.f <= point.f and trial.point.has_finite_gradient()
            radius = _radius_after_a_jump(trial.step.norm, first_radius)
        if accepted:
            point, model, step_within = trial.point, build(trial.point, trial.step), None
        state = State(point, model, radius, trial, state.nit + 1)
    yield replace(state, status=finding)


def _radius_after_a_jump(length: float, first_radius: float) -> float:
    """The jump's length. But a jump of 0 starts the run afresh, and a line search has no region to resize."""
    return length if length and first_radius < math.inf else first_radius
