"""The option `workers`: where the independent calls of a finite difference run."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.pool import Pool
from numbers import Integral
from typing import Any, TypeAlias

from trustopt._core import Vector

Map: TypeAlias = Callable[..., Iterable[Any]]


class Workers:
    """Runs calls in parallel. As in SciPy, `workers` is a number of processes, or a function like `map`.

    −1 stands for all cores. The function may also return futures, as a Dask client's `map` does.
    """

    def __init__(self, workers: int | Map | None = None) -> None:
        is_count = isinstance(workers, Integral) and (int(workers) >= 1 or workers == -1)
        if not (workers is None or callable(workers) or is_count):
            raise ValueError(
                "workers must be a number of processes, -1 for all cores, or a function like map, such as "
                f"pool.map or client.map, not {workers!r:.60}."
            )
        self._workers = None if is_count and workers == 1 else workers
        self._pool: Pool | None = None

    @property
    def are_parallel(self) -> bool:
        return self._workers is not None

    def map(self, function: Callable[[Vector], object], points: Sequence[Vector]) -> list[object]:
        """The function's value at each point, in order."""
        assert self._workers is not None
        apply = self._workers if callable(self._workers) else self._own_pool(self._workers, function).map
        values: list[Any] = list(apply(function, points))
        return [value.result() if callable(getattr(value, "result", None)) else value for value in values]

    def release(self) -> None:
        """Make later calls in this process: the run is over, and the user may close their pool."""
        if self._pool is not None:
            self._pool.terminate()
            self._pool.join()
        self._workers = self._pool = None

    def _own_pool(self, count: int, function: Callable[[Vector], object]) -> Pool:
        """Our own pool, which starts at its first use."""
        if self._pool is None:
            try:
                pickle.dumps(function)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise TypeError(
                    f"workers={count} sends the function to other processes, but it cannot be "
                    f"pickled ({error}). Define it at the top of a module, or pass a thread pool's map."
                ) from error
            self._pool = multiprocessing.Pool(None if count == -1 else int(count))
        return self._pool
