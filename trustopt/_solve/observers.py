"""The observers of a run. Each is called with the first state, and then once an iteration."""

import math
from collections.abc import Callable
from itertools import takewhile
from typing import TypeAlias, TypedDict

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.optimize import OptimizeResult

from trustopt._core import Vector
from trustopt._core.names import import_extra, signature_of
from trustopt._core.state import Code, Halt, State
from trustopt._objectives.layout import Layout
from trustopt._solve.arguments import Callback

Observer: TypeAlias = Callable[[State], None]


class HistoryRow(TypedDict):
    """One iteration, as an entry of the result's `history`."""

    nit: int
    f: float
    gnorm: float
    radius: float
    ratio: float
    accepted: bool
    step_norm: float
    products: int
    factorizations: int
    exit: str


class History:
    """Keeps a row of plain values for each iteration, and the iterates if they are asked for."""

    def __init__(self, keep_vectors: bool) -> None:
        self.rows: list[HistoryRow] = []
        self.vectors: list[Vector] = []
        self._keep_vectors, self._radius = keep_vectors, math.nan

    def __call__(self, state: State) -> None:
        if self._keep_vectors:
            self.vectors.append(state.point.x)
        if state.trial is not None:
            step = state.trial.step
            self.rows.append(
                {
                    "nit": state.nit,
                    "f": state.point.f,
                    "gnorm": _norm(state.point.g),
                    "radius": float(self._radius),
                    "ratio": float(state.trial.ratio),
                    "accepted": state.accepted,
                    "step_norm": float(step.norm),
                    "products": step.products,
                    "factorizations": step.factorizations,
                    "exit": str(step.exit),
                }
            )
        self._radius = state.radius

    def correct(self, f: float, own_f: float) -> None:
        """Put the function's own value in the last rows, in the place of a replay's."""
        for row in takewhile(lambda row: row["f"] == f, reversed(self.rows)):
            row["f"] = own_f


def _norm(v: Vector) -> float:
    return float(dnrm2(v))


def callback_observer(
    callback: Callback,
    layout: Layout,
    fields: Callable[[State], dict[str, object]] = lambda state: {"fun": state.f},
) -> Observer:
    """An observer that calls back with x or with a result, whichever the callback's signature asks for."""
    takes_result = wants_result(callback)

    def observe(state: State) -> None:
        if state.nit == 0:
            return
        x = layout.unflatten(state.point.x.copy())
        try:
            if takes_result:
                callback(intermediate_result=OptimizeResult(x=x, nit=state.nit, **fields(state)))
            else:
                callback(x)
        except StopIteration:
            raise Halt(Code.CALLBACK, "`callback` raised `StopIteration`.") from None

    return observe


def with_structured_x(callback: Callback, layout: Layout) -> Callback:
    """Adapt a callback that expects x in the form of x0 to a method of SciPy's, which passes a flat x."""

    def with_result(intermediate_result: OptimizeResult) -> object:
        x = layout.unflatten(intermediate_result.x.copy())
        return callback(intermediate_result=OptimizeResult(intermediate_result, x=x))

    def with_x(x: Vector, *rest: object) -> object:
        return callback(layout.unflatten(x), *rest)

    if layout.template is None:
        return callback
    return with_result if wants_result(callback) else with_x


def wants_result(callback: Callback) -> bool:
    """Whether the callback takes a result and not x. As in SciPy, the name of its parameter tells."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r:.60}.")
    try:
        return set(signature_of(callback).parameters) == {"intermediate_result"}
    except ValueError:  # A builtin, such as list.append.
        return False


TABLE_COLUMNS = {
    "iter": 4,
    "f": 17,
    "|gradient|": 11,
    "|step|": 10,
    "ratio": 10,
    "radius": 10,
    "products": 9,
    "factors": 8,
}
"""The headings and widths of the table that `disp=2` prints."""


def print_iteration(state: State) -> None:
    """Print a line of the table of `disp=2`. Its radius is the one for the next step."""
    headings, distance = list(TABLE_COLUMNS), state.violation
    if distance is None:
        distance = _free_gradient_norm(state)
    else:  # Under constraints the gradient does not vanish, so its column shows how far x is from feasible.
        headings[2] = "violation"
    cells = [str(state.nit), f"{state.f:.9e}", f"{distance:.2e}"]
    if (trial := state.trial) is None:
        _print_line(headings, "step")
        _print_line([*cells, "", "", f"{state.radius:.2e}"], "")
        return
    step = trial.step
    cells += [f"{step.norm:.2e}", f"{trial.ratio:.3g}", f"{state.radius:.2e}"]
    ending = str(step.exit) if state.accepted else f"{step.exit}, rejected"
    _print_line([*cells, str(step.products), str(step.factorizations)], ending)


def _print_line(cells: list[str], last: str) -> None:
    line = "".join(cell.rjust(width) for cell, width in zip(cells, TABLE_COLUMNS.values()))
    print(f"{line}  {last}".rstrip(), flush=True)


def _free_gradient_norm(state: State) -> float:
    """The gradient's norm, without the variables that it presses against their bounds."""
    g, room = state.point.g_so_far, state.model.box
    if room is not None:
        g = np.where(((room.lower >= 0) & (g > 0)) | ((room.upper <= 0) & (g < 0)), 0.0, g)
    return _norm(g)


class ProgressLine:
    """Shows the run's progress as a live line in a terminal, or as a widget in a notebook."""

    def __init__(self) -> None:
        self._bar = import_extra("tqdm.auto", "progress").tqdm(desc="trustopt", unit=" iterations")

    def __call__(self, state: State) -> None:
        if state.nit:
            text = f"f={state.point.f:.10g}, |g|={_norm(state.point.g):.2e}, radius={state.radius:.2e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()

    def close(self) -> None:
        self._bar.close()
