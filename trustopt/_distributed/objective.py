"""`sum_over`, and the objective that it returns."""

from collections.abc import Callable
from typing import Any

from autograd.tracer import isbox

from trustopt._core import Vector
from trustopt._core.box import Box
from trustopt._distributed.blocks import RunHandle
from trustopt._distributed.engine import Engine
from trustopt._distributed.rounds import Data, Rounds
from trustopt._distributed.terms import Depth, TermOfSum
from trustopt._objectives.function import UserCallable
from trustopt._objectives.layout import Layout
from trustopt._objectives.objective import SelfDifferentiating


class SumOver(SelfDifferentiating):
    """Σ loss(x, *block) + penalty(x). It serves any number of runs, and loads the data once."""

    def __init__(self, loss: UserCallable, data: Data, penalty: Callable[[Any], Any] | None) -> None:
        self._loss, self._data, self._penalty = loss, data, penalty

    @property
    def rounds(self) -> int:
        """The round trips so far, in all runs, apart from loading. Each visits every block once."""
        return self._data.rounds

    def __call__(self, x: Any) -> Any:
        if isbox(x):
            raise TypeError(
                "it wraps the objective of sum_over: pass that itself, with other terms as its penalty"
            )
        layout, flat = Layout.of(x)
        _, engine = self._for_run(layout.unflatten)
        engine.release()
        return engine.fetch(flat, Depth.VALUE).f

    def _for_run(
        self, unflatten: Callable[[Vector], object], domain: Box | None = None
    ) -> tuple[Callable[[Vector], float], Engine]:
        penalty = self._penalty
        term = None if penalty is None else TermOfSum(lambda x: penalty(unflatten(x)), "penalty", domain)
        engine = Engine(Rounds(self._data, RunHandle(self._loss, unflatten, domain)), term)
        return engine.value, engine


def sum_over(loss: UserCallable, *data: object, penalty: Callable[[Any], Any] | None = None) -> SumOver:
    """The objective Σ loss(x, X_block, y_block, ...) + penalty(x), for `minimize` and `derivatives`.

    It computes on the current `dask.distributed.Client`, or else on Dask's local scheduler. The data are
    loaded at the first evaluation, and stay where they are for as long as the objective lives.

    Parameters
    ----------
    loss
        Takes x and a block of each data argument, as read-only NumPy arrays with the same rows, and returns
        the *sum* over those rows.
    *data
        Dask arrays, data frames or series with a row for each observation; NumPy's and pandas's work too.
        Rows are paired by position, and all arguments are cut where the first Dask collection is.
    penalty
        A function of x alone, which is added once.

    Returns
    -------
    SumOver
        A function of x. Its `rounds` counts the passes over the data. See docs/large-data.md.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of x and a block of each data argument, not {loss!r:.60}.")
    if not (penalty is None or callable(penalty)):
        raise TypeError(
            f"penalty must be a function of x, such as lambda x: 0.1 * np.sum(x**2), not {penalty!r:.60}."
        )
    return SumOver(loss, Data(*data), penalty)
