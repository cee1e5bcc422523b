"""Pictures of a fit: the curve with its band and residuals, and the profile of a parameter."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from trustopt._core import Vector
from trustopt._objectives.foreign import as_floats
from trustopt._result.result import Result
from trustopt._result.uncertainty.covariance import quantile
from trustopt.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE_POINTS, PROFILE_POINTS = 300, 16
"""The points on a fitted curve, and on each side of a profile, where each takes a refit."""
RESIDUALS_BELOW, RESIDUALS_HEIGHT = 0.36, 0.3
"""How far the panel of residuals reaches below the Axes, and its height, in heights of the Axes."""
PROFILE_REACH = 1.3
"""How far a profile is drawn, as a multiple of the interval."""
DECADES_FOR_LOG_AXIS = 3
"""Positive data that span this many powers of ten, most of them near the low end, get a logarithmic axis."""


def fit(
    model: Callable[..., ArrayLike],
    xdata: ArrayLike,
    ydata: ArrayLike,
    popt: ArrayLike,
    pcov: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data, the fitted curve with its confidence band, and the residuals beneath.

    The first three arguments and `sigma` are those of `curve_fit`, and `popt` and `pcov` are what it returns.
    At each x, the band holds the true curve with probability `level`, to first order in the parameters. It is
    narrower than the scatter of the data. Returns the Axes, whose `child_axes[0]` has the residuals.
    """
    x, y, p = (as_floats(values) for values in (xdata, ydata, popt))
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"This picture needs one x for each y, but their shapes are {x.shape} and {y.shape}."
        )
    bars = None if sigma is None else as_floats(sigma)
    if bars is not None:
        bars = np.sqrt(bars.diagonal()) if bars.ndim == 2 else np.broadcast_to(bars, y.shape)
    low, high = np.nanmin(x), np.nanmax(x)
    logarithmic = 0 < low * 10**DECADES_FOR_LOG_AXIS <= high and np.nanmedian(x) < high / 10
    grid = (np.geomspace if logarithmic else np.linspace)(low, high, CURVE_POINTS)

    def curve(parameters: Vector) -> Vector:
        return np.broadcast_to(np.asarray(model(grid, *parameters), float), grid.shape)

    ax = style.axes(ax, (style.SIZE[0], 4.8))
    if not style.makes_room(ax):  # Both panels must then share the place that the Axes was given.
        left, bottom, width, height = ax.get_position().bounds
        upper = height / (1 + RESIDUALS_BELOW)
        ax.set_position((left, bottom + height - upper, width, upper))
        ax.set_in_layout(True)  # `set_position` has turned that off, and a later `tight_layout` needs it.
    below = style.axes(ax.inset_axes((0, -RESIDUALS_BELOW, 1, RESIDUALS_HEIGHT), sharex=ax))
    dots: style.Look = {"fmt": "o", "color": "#333333", "markersize": 3.5, "elinewidth": 0.8, "zorder": 2.5}
    ax.errorbar(x, y, bars, label="data", **dots)
    ax.plot(grid, curve(p), label="fit", **style.line(0))
    below.errorbar(x, y - np.asarray(model(x, *p), float), bars, **dots)
    below.axhline(0, **style.line(0) | {"linewidth": 1.2})
    if pcov is not None:
        half = _standard_errors(curve, p, np.asarray(pcov, float))
        half *= quantile(level, np.isfinite(x + y).sum() - p.size)
        shade: style.Look = {"color": style.COLOURS[0], "alpha": 0.22, "linewidth": 0}
        label = (
            f"{100 * level:g}% confidence band" if np.isfinite(half).any() else "no band: pcov is not finite"
        )
        ax.fill_between(grid, curve(p) - half, curve(p) + half, label=label, **shade)
        below.fill_between(grid, -half, half, **shade)
    ax.set_xscale("log" if logarithmic else "linear")
    ax.tick_params(labelbottom=False)
    below.set(xlabel=_column_name(xdata, "x"), ylabel="data − fit")
    return style.finish(ax, "", _column_name(ydata, "y"), "")


def _column_name(data: object, default: str) -> str:
    return style.literal(str(getattr(data, "name", None) or default))


def _standard_errors(curve: Callable[[Vector], Vector], p: Vector, covariance: Vector) -> Vector:
    """The curve's errors, by the delta method. Differences along the principal axes cannot cancel."""
    if covariance.shape != (p.size, p.size):
        raise ValueError(f"pcov must have shape {(p.size, p.size)}, to match popt, not {covariance.shape}.")
    if not np.isfinite(covariance).all():
        return np.full(CURVE_POINTS, np.nan)
    errors = np.sqrt(covariance.diagonal())
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    axes, t = (errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))).T, 1e-3
    centre, slopes = curve(p), []
    for axis in axes:
        with np.errstate(all="ignore"):  # From a parameter on its bound, one way may leave the domain.
            ahead = curve(p + t * axis) - centre
            slopes.append((ahead if np.isfinite(ahead).all() else centre - curve(p - t * axis)) / t)
    return np.linalg.norm(slopes, axis=0)


def profile(result: Result, parameter: int | str, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw the profile of one parameter: the least f, or sum of squares, with that parameter held fixed.

    `parameter` is its position, or its name in `result.summary()`. The confidence interval is where the
    profile lies below the dotted line. The parabola is what the standard error assumes, so where the two
    curves part, report the interval. Returns the Axes.
    """
    name, path, ends, threshold = result._profile(parameter, level)
    centre, error = path.centre, path.error
    if ends[0] == ends[1]:
        raise ValueError(f"{name} has no profile to draw: it is fixed, or the fit is exact.")
    reach = max([abs(end - centre) for end in ends if np.isfinite(end)], default=0) or abs(centre) or 1.0
    sides = [
        np.clip(
            centre + (PROFILE_REACH * (end - centre) if np.isfinite(end) else 4 * np.copysign(reach, end)),
            *path.bounds,
        )
        for end in ends
    ]
    # Outward from the estimate, so that each refit starts from its neighbour.
    rises = {v: path.zeta(v) ** 2 for side in sides for v in np.linspace(centre, side, PROFILE_POINTS)}
    values = sorted(rises)

    ax = style.axes(ax)
    ax.plot(values, [rises[value] for value in values], label="profile", **style.line(0))
    if 0 < error < np.inf:
        half = PROFILE_REACH * threshold * error
        wide = np.clip(np.linspace(centre - half, centre + half, 200), *path.bounds)
        ax.plot(
            wide, ((wide - centre) / error) ** 2, label="parabola of the\nstandard error", **style.line(1)
        )
    ax.axhline(threshold**2, color="#555555", linestyle=":", linewidth=1.2, label=f"{100 * level:g}% level")
    ax.axvspan(*np.clip(ends, *sides), color=style.COLOURS[0], alpha=0.12, linewidth=0, label="interval")
    ax.set_ylim(0, 1.9 * threshold**2)
    title = f"{name} = {centre:.4g}, with {100 * level:g}% confidence from {ends[0]:.4g} to {ends[1]:.4g}"
    return style.finish(ax, style.literal(name), "rise in χ², or in −2 log-likelihood", title)
