"""Trust regions in two dimensions: a whole run, and one subproblem."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from trustopt._api import iterate
from trustopt._core import Hessian, Matrix, Metric, Quadratic, Vector
from trustopt._solve.functions import as_tuple
from trustopt.plots import style
from trustopt.plots.step_paths import StepPath, newton_point, path_of
from trustopt.steps.inputs import HessianLike, as_hessian, as_preconditioner, as_vector
from trustopt.steps.subproblem import solve_subproblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRID = 120
"""The values of f along each axis, for the contours."""
CONTOURS = 16
"""The number of contour lines."""
MOST_ITERATIONS = 1000
"""A longer run is drawn only this far."""
STEPS = ("cauchy", "dogleg", "steihaug", "exact")
SIZE = (7.2, 5.0)
FARTHEST_SHOWN = 4
"""The picture of a subproblem widens to show Newton's point and the paths, up to this many radii."""


def path(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: Any = None,
    *,
    limits: ArrayLike | None = None,
    ax: Axes | None = None,
    **settings: Any,
) -> Axes:
    """Minimize a function of two variables, and draw the iterates and their regions over its contours.

    `settings` are the other arguments of `iterate`, such as `options`. `limits` is ((left, right), (bottom,
    top)). The regions of "auto" are ellipses, because it scales the variables. Returns the Axes.
    """
    x0 = _in_the_plane(x0, "x0")
    states = list(islice(iterate(fun, x0, args, method, **settings), MOST_ITERATIONS + 1))
    moves = [(before, after, after.trial) for before, after in pairwise(states) if after.trial]
    visited = np.array([x0, *(trial.point.x for _, after, trial in moves if after.accepted)])
    ax = style.axes(ax, SIZE)
    window = _window(visited) if limits is None else np.array(limits, dtype=float)
    _contours(ax, lambda x: fun(x, *as_tuple(args)), window)

    blue, red = style.COLOURS[:2]
    for before, after, trial in moves:
        edge = before.point.x + _boundary(before.model.metric, before.radius)
        if after.accepted:
            ax.plot(*edge.T, color=blue, linewidth=0.9, alpha=0.55, gid="region")
        else:
            ax.plot(*edge.T, color=red, linewidth=0.9, linestyle="--", alpha=0.8, gid="region")
            ax.plot(
                *np.array([before.point.x, trial.point.x]).T, "x-", color=red, linewidth=0.9, markevery=[1]
            )
    ax.plot(*visited.T, "o-", color="black", markersize=3.5, linewidth=1.3, label="iterates")
    ax.plot([], [], color=blue, linewidth=0.9, label="trust region")
    if not all(after.accepted for _, after, _ in moves):
        ax.plot([], [], "x--", color=red, linewidth=0.9, label="rejected step\nand its region")
    outlined: style.Look = {"linestyle": "", "markeredgecolor": "black", "zorder": 5}
    ax.plot(*x0, marker="s", markersize=8, color="white", label="start", **outlined)
    ax.plot(*visited[-1], marker="*", markersize=15, color=style.COLOURS[4], label="end", **outlined)

    width, height = np.ptp(window, axis=1)
    ax.set(xlim=window[0], ylim=window[1], aspect="equal" if 1 / 4 < width / height < 4 else "auto")
    status = states[-1].status
    ending = "" if status and status.code == 0 else ", not converged"
    title = f"{_name(method or 'auto')}: {states[-1].nit} iterations{ending}"
    return style.finish(ax, "$x_1$", "$x_2$", title, grid=False)


def subproblem(
    H: HessianLike,
    g: ArrayLike,
    radius: float,
    methods: Iterable[Any] = STEPS,
    *,
    metric: object = None,
    ax: Axes | None = None,
) -> Axes:
    """The model gᵀs + ½sᵀHs in two variables, its trust region, and the step that each method takes.

    `methods` is a list, or a dict from labels, of `solve_subproblem`'s methods. The legend gives each step's
    share of the greatest possible decrease. The doglegs, "steihaug", "gltr" and "cg-pc" are drawn with their
    paths, which have a dot at each iterate. Returns the Axes.
    """
    g = _in_the_plane(g, "g")
    methods = [methods] if isinstance(methods, str) else methods
    labelled = list(methods.items()) if isinstance(methods, Mapping) else [(_name(m), m) for m in methods]
    steps = [(label, solve_subproblem(H, g, radius, method, metric)) for label, method in labelled]
    greatest = solve_subproblem(H, g, radius, "exact", metric).decrease
    hessian = as_hessian(H, 2)
    matrix = np.array([hessian @ unit for unit in np.eye(2)])
    model = Quadratic(g, Hessian.of(matrix), as_preconditioner(metric, 2, "metric")(Hessian.of(matrix)))
    paths = [path_of(method, model, radius, step) for (_, method), (_, step) in zip(labelled, steps)]
    edge, newton = _boundary(model.metric, radius), newton_point(model)
    reach = np.abs(edge).max()
    wanted = [edge, *(path.line for path in paths if path), *([] if newton is None else [newton[None]])]
    window = _window_within(np.vstack(wanted), FARTHEST_SHOWN * reach)

    ax = style.axes(ax, SIZE)
    _contours(ax, lambda s: g @ s + s @ matrix @ s / 2, window)
    ax.fill(*edge.T, facecolor=style.COLOURS[5] + "22", edgecolor="black", linewidth=1.2)
    for index, (label, step) in enumerate(steps):
        # Steps often coincide, so a step that lands on earlier ones gets a larger, hollow marker.
        under = sum(np.linalg.norm(step.s - other.s) < 0.05 * reach for _, other in steps[:index])
        look: style.Look = style.line(index) | {
            "linewidth": 1.6,
            "markersize": 8 + 6 * under,
            "markeredgewidth": 1.6,
        }
        look |= {
            "marker": style.MARKERS[index % len(style.MARKERS)],
            "fillstyle": "none" if under else "full",
        }
        if paths[index]:
            look["linestyle"] = ""
        share = f": {step.decrease / greatest:.0%}" if greatest > 0 else ""
        ax.plot([0, step.s[0]], [0, step.s[1]], markevery=[1], label=style.literal(f"{label}{share}"), **look)
    for index, step_path in enumerate(paths):
        if step_path:
            _draw_path(ax, step_path, index)
    if newton is not None and (np.abs(newton) <= FARTHEST_SHOWN * reach).all():
        star: style.Look = {
            "markersize": 13,
            "color": style.COLOURS[4],
            "markeredgecolor": "black",
            "zorder": 2.6,
        }
        ax.plot(*newton, "*", label="Newton's point", **star)
    ax.plot(0, 0, "o", color="black", markersize=4, zorder=5)
    ax.set(xlim=window[0], ylim=window[1], aspect="equal")
    least = np.linalg.eigvalsh(matrix)[0]
    title = f"Steps within the trust region, on {'a convex' if least >= 0 else 'a nonconvex'} model"
    style.finish(ax, "$s_1$", "$s_2$", title, "share of the best decrease", grid=False)
    if legend := ax.get_legend():
        for handle in legend.get_lines():
            handle.set_markersize(7)
    return ax


def _draw_path(ax: Axes, path: StepPath, index: int) -> None:
    look: style.Look = style.line(index) | {"linewidth": 2.0}
    ax.plot(*path.line.T, gid="path", **look)
    ax.plot(*path.corners.T, "o", color=look["color"], markersize=4.5, zorder=3, gid="iterates")
    ax.plot(*path.beyond.T, ".:", color=look["color"], linewidth=1.1, zorder=2, gid="beyond")


def _window_within(points: Matrix, farthest: float) -> Matrix:
    """Limits with a margin round the points, apart from any that have a coordinate beyond `farthest`."""
    points = points[(np.abs(points) <= farthest).all(axis=1)]
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.1 * (high - low).max()
    return np.column_stack([low - margin, high + margin])


def _in_the_plane(value: ArrayLike, name: str) -> Vector:
    vector = as_vector(value, name)
    if vector.size != 2:
        raise ValueError(f"This picture is for two variables, but {name} has {vector.size} entries.")
    return vector


def _name(method: object) -> str:
    return str(getattr(method, "name", getattr(method, "__name__", method)))


def _boundary(metric: Metric, radius: float) -> Matrix:
    """Points s with sᵀMs = radius², one a row: s = radius·Lu for unit u, where LLᵀ = M⁻¹."""
    factor = np.linalg.cholesky([metric.solve(unit) for unit in np.eye(2)])
    angles = np.linspace(0, 2 * np.pi, 241)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ factor.T


def _window(points: Matrix) -> Matrix:
    """Limits with a margin round the points. A path along one axis borrows its width from the other."""
    low, high = points.min(axis=0), points.max(axis=0)
    spans = high - low
    spans = np.where(spans > 1e-6 * np.abs(high), spans, spans.max() or np.abs(high).max() or 1.0)
    margin = 0.25 * spans.max() if spans.max() < 10 * spans.min() else 0.25 * spans
    return np.column_stack([low - margin, high + margin])


def _contours(ax: Axes, fun: Callable[[Vector], Any], window: Matrix) -> None:
    """Levels at quantiles of f, closer near its least, so that a narrow valley shows as well as a bowl."""

    def value(x: float, y: float) -> float:
        try:
            return float(np.asarray(fun(np.array([x, y]))).item())
        except (ArithmeticError, ValueError):  # The window may reach beyond f's domain.
            return np.nan

    xs, ys = (np.linspace(low, high, GRID) for low, high in window)
    with np.errstate(all="ignore"):
        values = np.ma.masked_invalid([[value(x, y) for x in xs] for y in ys])
    if values.count():
        levels = np.unique(np.quantile(values.compressed(), np.linspace(0.06, 0.98, CONTOURS) ** 1.7))
        ax.contour(xs, ys, values, levels, colors=style.GREY, linewidths=0.7, linestyles="solid", zorder=1)
