"""PyTorch's derivatives, by reverse mode alone, which every operation has. No `.grad` is written."""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trustopt._core import Matrix, Vector
from trustopt._objectives.libraries.backend import Local, Prices, in_batches
from trustopt._objectives.libraries.functions import to_numpy
from trustopt._objectives.libraries.torch_modes import Linking, ancestors, is_in_graph, stacked
from trustopt._tracer import NO_ARRAYS, Snapshot, Untraceable

TESTED_POINTS = 2
"""At how many points the link to x is tested. The start alone is too often special, as 0 is."""
CALL_WORK, OPERATION_WORK = 40.0, 12.0


class Way(NamedTuple):
    insisting: bool
    """See `Linking`. It comes last, since tensors that the function stores for itself then hold a graph."""
    dtype: Any
    """Of the tensor that the function is given, or None for a NumPy array."""


class TorchBackend:
    name = "PyTorch"

    def __init__(self, function: Callable[[Any], Any], of_squares: bool) -> None:
        self._function, self._of_squares = function, of_squares
        self._ways = [Way(*way) for way in product((False, True), (torch.float64, torch.float32, None))]
        self._tests_left, self._can_batch = TESTED_POINTS, True
        self._stores_tensors = False
        self.prices = Prices(1, CALL_WORK, 0)

    def try_another_way(self) -> bool:
        if len(self._ways) == 1:
            return False
        self._ways, self._tests_left = self._ways[1:], TESTED_POINTS
        return True

    @torch.inference_mode(False)
    @torch.enable_grad()
    def expand(self, x: Vector) -> Local:
        leaf, value = self._trace(x)
        value = value.square().sum() / 2 if self._of_squares else value.reshape(())
        # Only on a seed that requires a gradient does `once_differentiable` leave its mark.
        seed = torch.ones_like(value, requires_grad=True)
        (gradient,) = torch.autograd.grad(value, leaf, seed, create_graph=True)
        is_last = cache(lambda: _differentiable_once(gradient))

        def products(rows: Matrix) -> Matrix:
            if is_last():
                raise Untraceable("one of its operations is marked once_differentiable")
            return self._pull_back(gradient, leaf, rows)

        return Local(_numpy(value), _numpy(gradient), products)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def linearize(self, x: Vector, m: int) -> Local:
        leaf, r = self._trace(x)
        if m > x.size:  # Jᵀu is linear in u, so pulling it back gives a column of J in one pass.
            u = torch.zeros_like(r, requires_grad=True)
            (pulled,) = torch.autograd.grad(r, leaf, u, create_graph=True)
            if pulled.requires_grad and not _differentiable_once(pulled):
                columns = in_batches(lambda rows: self._pull_back(pulled, u, rows), x.size, self.prices.batch)
                return Local(_numpy(r), columns.T)
        rows = in_batches(lambda rows: self._pull_back(r, leaf, rows), m, min(m, self.prices.batch))
        return Local(_numpy(r), rows)

    def _pull_back(self, output: Tensor, source: Tensor, rows: Matrix) -> Matrix:
        seeds = torch.as_tensor(rows, dtype=output.dtype, device=output.device)

        def pull_back(seed: Tensor, batched: bool) -> Vector:
            (image,) = torch.autograd.grad(
                output, source, seed, True, allow_unused=True, is_grads_batched=batched
            )
            return np.zeros((*seed.shape[:-1], source.numel())) if image is None else _numpy(image)

        # A batch saves only overhead. On large tensors it is slower than a loop.
        if self._can_batch and len(rows) > 1 and self.prices.product_work() < 2 * self.prices.overhead:
            try:
                return pull_back(seeds, True)
            except RuntimeError:  # Some operations have no rule for a batch.
                self._can_batch = False
        return np.array([pull_back(seed, False) for seed in seeds])

    def _trace(self, x: Vector) -> tuple[Tensor, Tensor]:
        """x as a leaf of the graph, and the function's values as a vector that is linked to it."""
        leaf, value, mode = self._call(x, testing=False)
        if not value.requires_grad:
            raise Untraceable("its value is not linked to x in PyTorch's graph")
        self.prices = Prices(x.size, CALL_WORK + OPERATION_WORK * mode.operations, mode.entries)
        self._tests_left -= 1
        if self._tests_left >= 0 and (mode.has_leaks or self._ways[0].dtype is None):
            before = Snapshot(self._function)
            tested = self._call(x, testing=True)[1]
            before.restore()  # The spoiled numbers must not stay in the function's data or its history.
            if not torch.allclose(tested, value, rtol=100 * torch.finfo(value.dtype).eps, atol=0):
                raise Untraceable("part of its value leaves PyTorch's graph, as by .item(), float() or NumPy")
            leaf, value, _ = self._call(x, testing=False)  # The test may have left its numbers in a module.
        return leaf, value

    def _call(self, x: Vector, testing: bool) -> tuple[Tensor, Tensor, Linking]:
        """In a test, whatever bypasses the graph is spoiled: leaks are nudged, and the NumPy array is NaN."""
        insisting, dtype = self._ways[0]
        leaf = torch.tensor(x, dtype=dtype or torch.float64, requires_grad=True)
        own = leaf.clone()  # The function may write to its argument.
        array = None if dtype else np.full(x.size, np.nan) if testing else x.copy()
        mode = Linking(own, array, insisting, testing)
        before = Snapshot(self._function, NO_ARRAYS) if self._stores_tensors or self._tests_left > 0 else None
        try:
            value = mode.call(self._function, own if array is None else array)
        finally:
            # A tensor that is linked to x would keep its graph alive, and could not be plotted.
            self._stores_tensors |= before is not None and before.remove_tracers(is_in_graph)
        value = stacked(mode.linked(value)).reshape(-1)
        return leaf, torch.cat((value.real, value.imag)) if value.is_complex() else value, mode


def _differentiable_once(derivative: Tensor) -> bool:
    """Such a rule puts an `Error` node in the graph, which PyTorch skips unless it must pass through it."""
    return any(node.name().endswith("::Error") for node in ancestors(derivative))


def _numpy(tensor: Tensor) -> Vector:
    return to_numpy(tensor)
