"""Runs part of a graph as a flat list of NumPy calls on numbered registers. No source code is generated."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np

from trustopt._tracer.graph.nodes import Node, ancestors

JITTER = 4e-13
"""The relative error that `Program.jittered` gives to every result: some thousand roundings."""


class Program:
    """Computes `outputs` from `inputs`. After its last read, a register and its array are reused.

    `kernels` replaces those of some nodes.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], kernels: Mapping[Node, Callable[..., Any]] = {}
    ) -> None:
        register = dict(zip(inputs, count()))
        self.nodes = nodes = ancestors(outputs, register)
        last_reader: dict[Node, Node | None] = {arg: node for node in nodes for arg in node.args}
        last_reader.update(dict.fromkeys((*inputs, *outputs)))
        viewed = {arg for node in nodes if not node.op.fresh for arg in node.args}
        start: list[Any] = [None] * len(inputs)
        free: list[int] = []
        self._code: list[tuple[Callable[..., Any], int, int, int | None, Any]] = []
        for node in nodes:
            kernel = (kernels and kernels.get(node)) or node.op.kernel(node)
            sources, spare, is_ufunc = [], None, kernel is node.op.ufunc
            for arg in node.args:
                if (source := register.get(arg)) is None:  # A constant. A ufunc is slow to convert a scalar.
                    source = len(start)
                    start.append(np.asarray(arg.value) if is_ufunc else arg.value)
                elif last_reader[arg] is node:
                    last_reader[arg] = None
                    free.append(source)
                    if arg.op.fresh and arg.real and arg.shape == node.shape and arg not in viewed:
                        spare = source
                sources.append(source)
            if not free:
                free.append(len(start))
                start.append(None)
            target = register[node] = free.pop()
            if spare is not None and is_ufunc and node.size > 64:
                sources.append(spare)
            if len(sources) == 1:
                self._code.append((kernel, target, sources[0], None, None))
            else:
                many = itemgetter(*sources) if len(sources) > 2 else None
                self._code.append((kernel, target, sources[0], sources[1], many))
        for node in outputs:
            if node not in register:
                register[node] = len(start)
                start.append(node.value)
        self._rest, self._results = start[len(inputs) :], [register[node] for node in outputs]

    def __call__(self, *inputs: Any) -> list[Any]:
        return [*map(_run(self._code, [*inputs, *self._rest]).__getitem__, self._results)]

    def bind(self, others: Sequence[Any]) -> Callable[[Any], Any]:
        """The first output as a function of the first input."""
        code, start, result = self._code, [None, *others, *self._rest], self._results[0]

        def run(first: Any) -> Any:
            registers = start.copy()
            registers[0] = first
            return _run(code, registers)[result]

        return run

    def jittered(self, sample: int, *inputs: Any) -> list[Any]:
        """The outputs after an error in every step. How far they move shows what rounding can do to them."""
        code = [
            (_with_error(kernel, 101 * sample + 7 * step) if node.real and node.active else kernel, *rest)
            for step, (node, (kernel, *rest)) in enumerate(zip(self.nodes, self._code))
        ]
        registers = _run(code, [*inputs, *self._rest])
        return [registers[i] for i in self._results]

    def work(self) -> float:
        return 0.5 + sum([node.op.work(node) for node in self.nodes])


def _run(code: Any, registers: list[Any]) -> list[Any]:
    for kernel, target, a, b, many in code:
        if b is None:
            registers[target] = kernel(registers[a])
        elif many is None:
            registers[target] = kernel(registers[a], registers[b])
        else:
            registers[target] = kernel(*many(registers))
    return registers


@cache
def _factors() -> Any:
    return 1 + JITTER * np.random.default_rng(0).normal(size=2**14)


def _with_error(kernel: Callable[..., Any], offset: int) -> Callable[..., Any]:
    factors = _factors()[offset % 4093 :]

    def run(*args: Any) -> Any:
        value = kernel(*args)
        size = value.size
        return value * (factors[:size] if size <= factors.size else np.resize(factors, size)).reshape(
            value.shape
        )

    return run
