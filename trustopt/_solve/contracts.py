"""Wrappers round a user's own parts, which raise an error that says how a part has broken its contract.

They test only what costs no product and no call of f, unless a part is already under suspicion.
`check_step_solver` is the thorough test of a step. docs/extending.md has the contracts.
"""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from trustopt._core import Hessian, Quadratic, Step, StepSolver, StepWithin, Vector, is_finite
from trustopt._core.state import Jump, ModelBuilder, Point, RadiusRule, State, Status, StopTest, Trial

STEP_CONTRACT = (
    "A step solver is called as solver(model)(radius) and gives a Step: try it with check_step_solver."
)
CLEAR_COSINE = 1e-3
"""A step leads clearly uphill or downhill if its cosine with g is this far from 0, which is no rounding."""
SAME_SIZE = 1e-3
"""Two numbers that agree to this fraction, apart from the sign, are taken to be the same quantity."""


def _kind(value: object) -> str:
    """A few words for a value that is not what it should be."""
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    if value is None or isinstance(value, Real | np.bool_):
        return str(value)
    return f"a {type(value).__name__}"


def _is_number(value: object) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and not value.ndim)


def _is_vector(value: object, like: Vector) -> bool:
    return isinstance(value, np.ndarray) and value.shape == like.shape


@dataclass(frozen=True)
class CheckedSolver:
    """Checks each step of a solver.

    A step may be longer than the radius, since a method such as cubic regularization gives that number
    another meaning.
    """

    solver: StepSolver
    given_name: str

    @property
    def name(self) -> str:
        return getattr(self.solver, "name", self.given_name)

    def __call__(self, model: Quadratic) -> StepWithin:
        within, last = self.solver(model), None
        if not callable(within):
            raise TypeError(f"The step solver returned {_kind(within)}, not a function. {STEP_CONTRACT}")

        def step_within(radius: float) -> Step:
            nonlocal last
            step = within(radius)
            if fault := _fault_in_form(step, model):
                raise TypeError(f"The step solver {self.name!r} {fault}. {STEP_CONTRACT}")
            if fault := _fault_in_values(step, model) or _ignored_radius(step, last, radius):
                raise ValueError(f"The step solver {self.name!r} {fault}. {STEP_CONTRACT}")
            last = step.s.copy()
            return step

        return step_within


def _fault_in_form(step: object, model: Quadratic) -> str | None:
    if not isinstance(step, Step):
        return f"gave {_kind(step)}, which is no Step. Return Step(s, decrease, norm, exit)"
    if not _is_vector(step.s, model.g):
        return f"gave {_kind(step.s)} as s, which must be an array of g's shape {model.g.shape}"
    for field in "decrease", "norm":
        if not _is_number(value := getattr(step, field)):
            return f"gave {_kind(value)} as the step's {field}, which must be a number"
    return None


def _fault_in_values(step: Step, model: Quadratic) -> str | None:
    s, g = step.s, model.g
    if not is_finite(s) or math.isnan(step.decrease) or not step.norm >= 0:
        if not is_finite(model.H @ g):  # The model is at fault, and the loop will say so.
            return None
        return f"gave a step that is not finite or has no length: decrease {step.decrease}, norm {step.norm}"
    slope = float(g @ s)
    if not (slope > 0 or step.decrease < 0):
        return None
    if abs(slope) <= CLEAR_COSINE * np.linalg.norm(g) * np.linalg.norm(s):
        return None
    change = slope + float(s @ (model.H @ s)) / 2
    if change < 0 and math.isclose(step.decrease, change, rel_tol=SAME_SIZE):
        return f"gave m(s) = {change:.6g} as the decrease, which must be −m(s), a positive number"
    # A later step may rest on more than this model, such as a correction from the last point's Hessian.
    if model.last is None and slope > 0 and change > slope / 2:
        return (
            f"gave a step that leads uphill, to m(s) = {change:.6g}. Check the sign of s, and what the "
            "solver does where H is not positive definite"
        )
    return None


def _ignored_radius(step: Step, last: Vector | None, radius: float) -> str | None:
    if last is None or not step.norm > 2 * radius > 0 or not np.array_equal(step.s, last):
        return None
    return (
        f"ignores the radius: after a rejection it gave the same step again, of length {step.norm:.6g}, "
        f"for the radius {radius:.6g}"
    )


@dataclass(frozen=True)
class CheckedRule:
    """Checks each answer of a radius rule."""

    rule: RadiusRule

    def initial(self, model: Quadratic) -> float:
        return _radius(self.rule.initial(model), "initial(model)", may_be_zero=False)

    def judge(self, state: State, trial: Trial) -> bool:
        answer = self.rule.judge(state, trial)
        if not isinstance(answer, Integral | np.bool_):
            raise TypeError(
                f"The radius rule's judge(state, trial) must return True or False, but gave {_kind(answer)}."
            )
        return bool(answer)

    def resize(self, state: State, trial: Trial, accepted: bool) -> float:
        radius = self.rule.resize(state, trial, accepted)
        return _radius(radius, "resize(state, trial, accepted)", may_be_zero=True)


def _radius(value: float, call: str, may_be_zero: bool) -> float:
    """A radius may shrink to 0, as when a run stalls, but it cannot start there."""
    message = f"The radius rule's {call} must return the radius, a positive number, but gave {_kind(value)}."
    if not _is_number(value) or isinstance(value, bool):
        raise TypeError(message)
    if not (value > 0 or (may_be_zero and value == 0)):
        raise ValueError(message)
    return float(value)


def checked_model(build: ModelBuilder) -> ModelBuilder:
    """Check each `Quadratic` of a model builder."""

    def checked(point: Point, step: Step | None) -> Quadratic:
        model, n = build(point, step), point.x.size
        if not isinstance(model, Quadratic):
            raise TypeError(f"The option model must return a Quadratic(g, H), but gave {_kind(model)}.")
        if not _is_vector(model.g, point.x):
            raise TypeError(f"The model's g must be an array of shape ({n},), but is {_kind(model.g)}.")
        if not isinstance(model.H, Hessian):
            raise TypeError(
                f"The model's H must be a Hessian, but is {_kind(model.H)}. Make one by Hessian.of(matrix) "
                "or Hessian(n, product)."
            )
        if model.H.n != n:
            raise ValueError(f"The model's H is for {model.H.n} variables, but x has {n}.")
        if not hasattr(model.metric, "solve"):
            raise TypeError(
                f"The model's metric must have the methods solve and apply, but is {_kind(model.metric)}."
            )
        return model

    return checked


def checked_test(test: StopTest) -> StopTest:
    """Check each answer of a stopping test."""

    def checked(state: State) -> Status | Jump | None:
        answer = test(state)
        if not isinstance(answer, Status | Jump | None):
            raise TypeError(
                f"The option stop gave {_kind(answer)}. It must return None to go on, a Status to end the "
                'run, such as Status(0, "Converged."), or a Jump.'
            )
        if isinstance(answer, Status) and not (
            isinstance(answer.code, Integral) and isinstance(answer.message, str)
        ):
            raise TypeError(f"A Status has a whole number and then a message, but stop gave {answer!r}.")
        if isinstance(answer, Jump) and not _is_vector(answer.s, state.x):
            raise TypeError(f"A Jump's s must have x's shape {state.x.shape}, but is {_kind(answer.s)}.")
        return answer

    return checked
