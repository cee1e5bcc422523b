"""Builds the quadratic model at each point from three ingredients: curvature, region and forcing term."""

from dataclasses import dataclass
from typing import Protocol

from trustopt._core import EUCLIDEAN, Factorizations, Hessian, Metric, Quadratic, Step, Vector
from trustopt._core.box import Box
from trustopt._core.state import Point
from trustopt._core.subproblem import Counts
from trustopt._objectives.objective import Objective


class Curvature(Protocol):
    """Gives the model's H at each point."""

    def __call__(self, point: Point, step: Step | None, /) -> Hessian: ...


class Region(Protocol):
    """Gives the norm of the trust region at each point."""

    def __call__(self, point: Point, H: Hessian, step: Step | None, /) -> Metric: ...


class Forcing(Protocol):
    """Gives the forcing term at each point: the relative residual at which an iterative step may stop."""

    def __call__(self, g: Vector, metric: Metric, step: Step | None, /) -> float: ...


def newton(point: Point, step: Step | None) -> Hessian:
    """The curvature of Newton's model: f's own Hessian."""
    return point.H


def ball(point: Point, H: Hessian, step: Step | None) -> Metric:
    """The region of the textbook: a Euclidean ball."""
    return EUCLIDEAN


def in_its_run(model: Quadratic, point: Point) -> Quadratic:
    """The same model, with the run's factorizer and counts, and the room that the bounds leave."""
    return Quadratic(model.g, model.H, model.metric, model.rtol, model.last, *_of_the_run(point))


def _of_the_run(point: Point) -> tuple[Factorizations, Box | None, Counts]:
    objective = Objective.of(point)
    room = objective.domain.steps_from(point.x) if objective.domain.is_bounded else None
    return objective.factorizer, room, objective.ledger


@dataclass(frozen=True)
class QuadraticModel:
    """A `ModelBuilder` from three ingredients, each called once a point. `step` is None at a run's start."""

    curvature: Curvature
    region: Region
    forcing: Forcing

    def __call__(self, point: Point, step: Step | None) -> Quadratic:
        objective = Objective.of(point)
        if objective.sizes.has_just_restarted:  # What the ingredients have learned is out of date.
            step = None
        H = self.curvature(point, step)
        metric = self.region(point, H, step)
        rtol = self.forcing(objective.free_gradient(point), metric, step)
        return Quadratic(point.g, H, metric, rtol, step, *_of_the_run(point))
