"""The option `workers`: where the independent calls of a finite difference run."""

import multiprocessing
import pickle
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

from trustopt._core import Vector


class Workers:
    """Takes what SciPy does: a number of processes (−1 for all cores), or a function like `map`.

    That function may also return futures, as a Dask client's `map` does.
    """

    def __init__(self, workers: Any = None) -> None:
        counts = isinstance(workers, Integral) and (int(workers) >= 1 or workers == -1)
        if not (workers is None or callable(workers) or counts):
            raise ValueError(
                "workers must be a number of processes, -1 for all cores, or a function like map, such as "
                f"pool.map or client.map, not {workers!r:.60}."
            )
        self._workers: Any = None if counts and workers == 1 else workers
        self._pool: Any = None

    @property
    def are_parallel(self) -> bool:
        return self._workers is not None

    def map(self, function: Callable[[Vector], Any], points: Sequence[Vector]) -> list[Any]:
        values = list(
            (self._workers if callable(self._workers) else self._own_map(function))(function, points)
        )
        return [value.result() if callable(getattr(value, "result", None)) else value for value in values]

    def release(self) -> None:
        """The run is over, and the user may close their pool. Later calls are made in this process."""
        if self._pool is not None:
            self._pool.terminate()
            self._pool.join()
        self._workers = self._pool = None

    def _own_map(self, function: Callable[[Vector], Any]) -> Callable[..., Any]:
        if self._pool is None:
            try:
                pickle.dumps(function)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise TypeError(
                    f"workers={self._workers} sends the function to other processes, but it cannot be "
                    f"pickled ({error}). Define it at the top of a module, or pass a thread pool's map."
                ) from error
            self._pool = multiprocessing.Pool(None if self._workers == -1 else int(self._workers))
        return self._pool.map
