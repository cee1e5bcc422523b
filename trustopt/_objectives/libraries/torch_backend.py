"""PyTorch's derivatives, by reverse mode alone, which every operation has. No `.grad` is written."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trustopt._core import DenseMatrix, Vector
from trustopt._objectives.libraries.backend import Prices, Trace, in_batches
from trustopt._objectives.libraries.functions import to_numpy
from trustopt._objectives.libraries.torch_modes import Linking, ancestors, are_smooth, is_in_graph, stacked
from trustopt._tracer import NO_ARRAYS, Snapshot, Untraceable, take_back

TESTED_POINTS = 2
"""At how many points we test that f depends on x through the graph alone. The start is too often special."""
CALL_WORK, OPERATION_WORK = 40.0, 12.0
"""The counted work of a product, apart from its arithmetic: once, and for each operation of the function."""


class Way(NamedTuple):
    """A way to call the function."""

    force_links: bool
    """See `Linking`. It is tried last, since tensors that the function stores then hold a graph."""
    dtype: torch.dtype | None
    """Of the tensor that the function is given, or None if it is given a NumPy array."""


class TorchBackend:
    name = "PyTorch"
    calls_at_each_point = True

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        dtypes = torch.float64, torch.float32, None
        self._ways = [Way(force_links, dtype) for force_links in (False, True) for dtype in dtypes]
        """The ways that have not failed. The first is in use."""
        self._tests_left = TESTED_POINTS
        self._can_batch = True
        self._stores_tensors = False
        self._functions: set[Any] = set()
        """Those of PyTorch's that the latest trace has called."""
        self.prices = Prices(1, CALL_WORK, 0)

    def try_another_way(self) -> bool:
        if len(self._ways) == 1:
            return False
        self._ways, self._tests_left = self._ways[1:], TESTED_POINTS
        return True

    @torch.inference_mode(False)
    @torch.enable_grad()
    def expand(self, x: Vector, weights: Vector) -> Trace:
        leaf, values = self._trace(x)
        total = values @ torch.tensor(weights, dtype=values.dtype, device=values.device)
        # `once_differentiable` leaves its mark in the graph only if the seed requires a gradient.
        seed = torch.ones_like(total, requires_grad=True)
        (gradient,) = torch.autograd.grad(total, leaf, seed, create_graph=True)
        lacks_second_derivatives = cache(lambda: _is_once_differentiable(gradient))

        def products(rows: DenseMatrix) -> DenseMatrix:
            if lacks_second_derivatives():
                raise Untraceable("one of its operations is marked once_differentiable")
            return self._pull_back(gradient, leaf, rows)

        return Trace(
            to_numpy(total), to_numpy(gradient), products, partial(are_smooth, self._functions, values)
        )

    @torch.inference_mode(False)
    @torch.enable_grad()
    def linearize(self, x: Vector, m: int) -> Trace:
        leaf, r = self._trace(x)
        if m > x.size:  # Jᵀu is linear in u, so differentiating it by u gives a column of J in each pass.
            u = torch.zeros_like(r, requires_grad=True)
            (pulled,) = torch.autograd.grad(r, leaf, u, create_graph=True)
            if pulled.requires_grad and not _is_once_differentiable(pulled):
                columns = in_batches(lambda rows: self._pull_back(pulled, u, rows), x.size, self.prices.batch)
                return Trace(to_numpy(r), columns.T)
        rows = in_batches(lambda rows: self._pull_back(r, leaf, rows), m, min(m, self.prices.batch))
        return Trace(to_numpy(r), rows)

    def _pull_back(self, output: Tensor, source: Tensor, rows: DenseMatrix) -> DenseMatrix:
        """Jᵀu for each row u, where J is the derivative of `output` by `source`."""
        seeds = torch.as_tensor(rows, dtype=output.dtype, device=output.device)

        def pull_back(seed: Tensor, batched: bool) -> DenseMatrix:
            (image,) = torch.autograd.grad(
                output, source, seed, retain_graph=True, allow_unused=True, is_grads_batched=batched
            )
            return np.zeros((*seed.shape[:-1], source.numel())) if image is None else to_numpy(image)

        # A batch saves only overhead. On large tensors it is slower than a loop.
        if self._can_batch and len(rows) > 1 and self.prices.product_work() < 2 * self.prices.overhead:
            try:
                return pull_back(seeds, batched=True)
            except RuntimeError:  # Some operations have no rule for a batch.
                self._can_batch = False
        return np.array([pull_back(seed, batched=False) for seed in seeds])

    def _trace(self, x: Vector) -> tuple[Tensor, Tensor]:
        """x as a leaf of the graph, and the function's values as a vector that is linked to it."""
        leaf, values, mode = self._call(x, spoil=False)
        if not values.requires_grad:
            raise Untraceable("its value is not linked to x in PyTorch's graph")
        self.prices = Prices(x.size, CALL_WORK + OPERATION_WORK * mode.operations, mode.entries)
        self._functions = mode.functions
        self._tests_left -= 1
        may_bypass_the_graph = mode.has_leaks or self._ways[0].dtype is None
        if self._tests_left >= 0 and may_bypass_the_graph:
            before = Snapshot(self._function)
            _, spoiled, _ = self._call(x, spoil=True)
            take_back(before)  # The spoiled numbers must not stay in the function's data or its history.
            if not torch.allclose(spoiled, values, rtol=100 * torch.finfo(values.dtype).eps, atol=0):
                raise Untraceable("part of its value leaves PyTorch's graph, as by .item(), float() or NumPy")
            leaf, values, _ = self._call(x, spoil=False)  # The test may have left its numbers in a module.
        return leaf, values

    def _call(self, x: Vector, spoil: bool) -> tuple[Tensor, Tensor, Linking]:
        """One call of the function: x as a leaf, the values, and the mode that has watched the call.

        `spoil` changes every number that bypasses the graph, which shows whether the values depend on one.
        """
        force_links, dtype = self._ways[0]
        leaf = torch.tensor(x, dtype=dtype or torch.float64, requires_grad=True)
        tensor = leaf.clone()  # The function may write to its argument.
        array = None
        if dtype is None:
            array = np.full(x.size, np.nan) if spoil else x.copy()
        mode = Linking(tensor, array, force_links, spoil)
        may_store_tensors = self._stores_tensors or self._tests_left > 0
        before = Snapshot(self._function, NO_ARRAYS) if may_store_tensors else None
        try:
            returned = mode.call(self._function, tensor if array is None else array)
        finally:
            # A stored tensor that is linked to x would keep its graph alive, and could not be plotted.
            if before is not None and before.remove_tracers(is_in_graph):
                self._stores_tensors = True
        values = stacked(mode.linked(returned)).reshape(-1)
        return leaf, torch.cat((values.real, values.imag)) if values.is_complex() else values, mode


def _is_once_differentiable(derivative: Tensor) -> bool:
    """Whether a rule that is marked `once_differentiable` took part in a derivative.

    Such a rule puts an `Error` node in the graph. PyTorch skips that silently, unless no other path exists.
    """
    return any(node.name().endswith("::Error") for node in ancestors(derivative))
