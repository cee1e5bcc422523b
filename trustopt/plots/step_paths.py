"""The paths by which the step solvers reach their steps, for a model in two variables."""

from typing import NamedTuple

import numpy as np

from trustopt._core import Matrix, Quadratic, Step, Vector
from trustopt.steps.cg_pc import CGPC
from trustopt.steps.dogleg import Dogleg
from trustopt.steps.gltr import GLTR
from trustopt.steps.registry import ALIASES, STEPS
from trustopt.steps.steihaug import Steihaug

ARC_POINTS = 30
"""The points on a stretch of the boundary."""


class StepPath(NamedTuple):
    """Each field has one point a row."""

    line: Matrix
    """From 0 to the step."""
    corners: Matrix
    """The iterates on that line, where it bends."""
    beyond: Matrix = np.zeros((0, 2))
    """How the path would go on from the step, in a larger region."""


def newton_point(model: Quadratic) -> Vector | None:
    """The model's minimizer, or None unless H is positive definite."""
    H = model.H.matrix()
    return -np.linalg.solve(H, model.g) if np.linalg.eigvalsh(H)[0] > 0 else None


def path_of(method: object, model: Quadratic, radius: float, step: Step) -> StepPath | None:
    """The path of a method, given by name or as an object. None for one that follows no path."""
    if isinstance(method, str):
        kind = STEPS.get(ALIASES.get(method.lower(), method.lower()))
        method = kind and kind()
    if isinstance(method, CGPC):
        points = np.array(method.iterates(model, radius))
        return StepPath(points, points[1:-1])
    if isinstance(method, Dogleg):
        return _dogleg_path(method, model, step)
    if isinstance(method, Steihaug):
        return _cg_path(model, step)
    if isinstance(method, GLTR):
        return _gltr_path(model, radius, step)
    return None


def _downhill_minimizer(model: Quadratic) -> Vector | None:
    """The model's minimizer along steepest descent, whatever the radius. None if it has none."""
    downhill = -model.metric.solve(model.g)
    curvature = downhill @ (model.H @ downhill)
    return -(model.g @ downhill) / curvature * downhill if curvature > 0 else None


def _cut_at(step: Step, model: Quadratic, points: list[Vector]) -> StepPath:
    """Split the path from 0 through these points at the step. The model decreases all along such a path."""
    passed = [s for s in points if _decrease(model, s) < step.decrease and not np.allclose(s, step.s, atol=0)]
    line = np.array([np.zeros(2), *passed, step.s])
    return StepPath(line, line[1:-1], np.array([step.s, *points[len(passed) :]]))


def _decrease(model: Quadratic, s: Vector) -> float:
    return -float(model.g @ s + s @ (model.H @ s) / 2)


def _dogleg_path(dogleg: Dogleg, model: Quadratic, step: Step) -> StepPath | None:
    corner, newton = _downhill_minimizer(model), newton_point(model)
    if corner is None or newton is None:
        return None
    eta = dogleg.bend(_decrease(model, corner) / _decrease(model, newton))
    return _cut_at(step, model, [corner, newton] if eta == 1 else [corner, eta * newton, newton])


def _cg_path(model: Quadratic, step: Step) -> StepPath:
    """In two variables CG has two iterates: the minimizer along steepest descent, and Newton's point."""
    points = _downhill_minimizer(model), newton_point(model)
    return _cut_at(step, model, [s for s in points if s is not None])


def _gltr_path(model: Quadratic, radius: float, step: Step) -> StepPath:
    """CG's path as far as the Steihaug–Toint point, and from there along the boundary to the step."""
    truncated = Steihaug()(model)(radius)
    inside = _cg_path(model, truncated).line
    if np.allclose(truncated.s, step.s, atol=0):
        return StepPath(inside, inside[1:-1])
    # With LLᵀ = M⁻¹, the boundary is the image under L of a circle.
    L = np.linalg.cholesky([model.metric.solve(unit) for unit in np.eye(2)])
    first, last = (complex(*np.linalg.solve(L, s)) for s in (truncated.s, step.s))
    arc = first * (last / first) ** np.linspace(0, 1, ARC_POINTS)
    return StepPath(np.vstack([inside, np.column_stack([arc.real, arc.imag]) @ L.T]), inside[1:])
