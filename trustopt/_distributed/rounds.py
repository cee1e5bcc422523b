"""A round: one question to every block, and the sum of the answers. Dask does all scheduling and recovery."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from trustopt._distributed.blocks import RunHandle, copy_handle, visit
from trustopt._distributed.loading import as_collections, import_dask, load
from trustopt._distributed.terms import PartialSum, TermOfSum, add

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

FAN_IN = 16
"""How many answers one task adds up. The tree of sums is the same on any cluster, and so is its rounding."""
SHARE_OF_MEMORY = 0.5
"""Loading holds the data twice for a while, so they must fit into this share of the machine's memory."""


class Data:
    """The user's data, loaded on first use wherever Dask then computes, again if that changes or restarts."""

    def __init__(self, *data: object) -> None:
        self._given, self._collections = data, as_collections(data)
        self._leader = next((k for k, value in enumerate(data) if import_dask().is_dask_collection(value)), 0)
        self._client: Client | None = None
        self._blocks: Sequence[Delayed] = ()
        self._futures: Sequence[Future] = ()
        self._bytes = 0
        self._lock = threading.Lock()
        self.rounds = 0

    def __reduce__(self) -> tuple[object, ...]:
        return Data, self._given

    def blocks(self) -> Sequence[Delayed]:
        client = getattr(import_dask("dask.base").get_scheduler(), "__self__", None)
        with self._lock:
            if not self._blocks or client is not self._client or self.is_lost():
                if self._client and not client:
                    self._require_room_here()
                self._blocks = self._futures = ()
                self._blocks, self._bytes = load(self._collections, self._leader)
                self._client = client
                self._futures = import_dask("distributed").futures_of(self._blocks) if client else ()
            return self._blocks

    def _require_room_here(self) -> None:
        """Refuse to load into this process what took a cluster, say for the errors of an earlier run."""
        if self._bytes > SHARE_OF_MEMORY * import_dask("distributed.system").MEMORY_LIMIT:
            raise MemoryError(
                "This needs a pass over the data, but the Client is closed, and "
                f"their {self._bytes / 1e9:.2g} GB are too much for this process. Start a Client again."
            )

    def is_lost(self) -> bool:
        """Dask restores what a dead worker held, but a restart of the cluster makes it forget the blocks."""
        return any(future.cancelled() for future in self._futures)

    def count_round(self) -> None:
        with self._lock:
            self.rounds += 1


class Rounds:
    """The rounds of one run. Until `release`, the workers keep its recordings from each round to the next."""

    def __init__(self, data: Data, handle: RunHandle) -> None:
        self._data, self._handle = data, handle
        self._released = False
        self._blocks: Sequence[Delayed] = ()
        self._handles: Sequence[Delayed] = ()

    @property
    def block_count(self) -> int:
        return len(self._data.blocks())

    def release(self) -> None:
        self._released, self._blocks, self._handles = True, (), ()

    def __call__(self, question: Callable[[TermOfSum], PartialSum]) -> PartialSum:
        try:
            return self._ask(question)
        except CancelledError:
            if not self._data.is_lost():
                raise
        return self._ask(question)  # The cluster restarted within the round.

    def _ask(self, question: Callable[[TermOfSum], PartialSum]) -> PartialSum:
        dask, blocks = import_dask(), self._data.blocks()
        handles = self._handles
        if blocks is not self._blocks:
            handles = [dask.delayed(copy_handle)(block, self._handle) for block in blocks]
            if not self._released:
                handles = dask.persist(*handles)
                self._blocks, self._handles = blocks, handles
        visit_later, add_later = dask.delayed(visit), dask.delayed(add)
        parts = [visit_later(block, handle, question) for block, handle in zip(blocks, handles)]
        while len(parts) > 1:
            parts = [add_later(*parts[k : k + FAN_IN]) for k in range(0, len(parts), FAN_IN)]
        self._data.count_round()
        return parts[0].compute(optimize_graph=False)
