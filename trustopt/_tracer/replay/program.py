"""Runs part of a graph as a flat list of NumPy calls on numbered registers. No source code is generated."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import count
from operator import itemgetter

import numpy as np

from trustopt._core import altered
from trustopt._tracer.graph.nodes import Array, Kernel, Node, Value, ancestors

JITTER = 4e-13
"""The relative error that `Program.jittered` gives to every result: some thousand roundings."""
JITTER_TABLE, JITTER_OFFSETS = 2**14, 4093
"""The errors are read from a fixed table of this length, starting at one of this many places (a prime)."""
SAMPLE_STRIDE, STEP_STRIDE = 101, 7
"""Each sample, and each step within it, starts at a place of its own in that table."""
SMALLEST_OVERWRITTEN = 65
"""For a smaller result, passing `out` to a ufunc takes longer than allocating an array."""
BUFFER = 512
"""NumPy copies the rows of a slice into a buffer if several fit, to run fewer loops. With its usual 8,192
elements, those copies can take longer than the arithmetic."""
LARGE_GRID = 10_000
"""Setting that size pays for a program that has an array of several axes with this many elements."""

_Instruction = tuple[Kernel, int, int, int | None, Callable[[list[Value]], tuple[Value, ...]] | None]
"""The kernel, and the registers of its result and of its first two arguments. For more than two arguments,
the last item reads them all. The usual cases are spelt out because this is the replay's innermost loop."""


class Program:
    """Computes `outputs` from `inputs`. After a value's last use, its register and its array are reused.

    `kernels` replaces the kernels of some nodes.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], kernels: Mapping[Node, Kernel] = {}
    ) -> None:
        register = dict(zip(inputs, count()))
        self.nodes = nodes = ancestors(outputs, register)
        self._outputs = outputs
        has_grids = any(node.size >= LARGE_GRID and len(node.shape) > 1 for node in nodes)
        self._run = _run_with_small_buffers if has_grids else _run
        last_reader: dict[Node, Node | None] = {arg: node for node in nodes for arg in node.args}
        last_reader.update(dict.fromkeys((*inputs, *outputs)))  # Their registers are never reused.
        viewed = {arg for node in nodes if not node.op.fresh for arg in node.args}
        initial: list[Value] = [None] * len(inputs)  # The registers before a run, constants included.
        free: list[int] = []
        self._code: list[_Instruction] = []
        for node in nodes:
            given = kernels and kernels.get(node)
            kernel = given or node.op.kernel(node)
            sources, spare, is_ufunc = [], None, bool(node.op.ufunc and node.shape and not given)
            for arg in node.args:
                if (source := register.get(arg)) is None:  # A constant. A ufunc is slow to convert a scalar.
                    source = len(initial)
                    initial.append(np.asarray(arg.value) if is_ufunc else arg.value)
                elif last_reader[arg] is node:
                    last_reader[arg] = None
                    free.append(source)
                    if arg.op.fresh and arg.real and arg.shape == node.shape and arg not in viewed:
                        spare = source  # Nothing else needs this array, so the result can overwrite it.
                sources.append(source)
            if not free:
                free.append(len(initial))
                initial.append(None)
            target = register[node] = free.pop()
            if spare is not None and is_ufunc and node.size >= SMALLEST_OVERWRITTEN:
                sources.append(spare)
            if len(sources) == 1:
                self._code.append((kernel, target, sources[0], None, None))
            else:
                read_all = itemgetter(*sources) if len(sources) > 2 else None
                self._code.append((kernel, target, sources[0], sources[1], read_all))
        for node in outputs:
            if node not in register:
                register[node] = len(initial)
                initial.append(node.value)
        self._rest, self._results = initial[len(inputs) :], [register[node] for node in outputs]

    def __call__(self, *inputs: Value) -> list[Value]:
        registers = self._run(self._code, [*inputs, *self._rest])
        return [registers[i] for i in self._results]

    def restricted(self, output: int) -> Program:
        """The instructions that one output needs, and no others. So its value has the same bits."""
        needed = set(ancestors([self._outputs[output]]))
        code = [instruction for node, instruction in zip(self.nodes, self._code) if node in needed]
        nodes = [node for node in self.nodes if node in needed]
        return altered(self, nodes=nodes, _code=code, _results=[self._results[output]])

    def bind(self, others: Sequence[Value]) -> Callable[[Value], Value]:
        """The first output as a function of the first input, with these values for the other inputs."""
        code, initial, result = self._code, [None, *others, *self._rest], self._results[0]
        run_code = self._run

        def run(first: Value) -> Value:
            registers = initial.copy()
            registers[0] = first
            return run_code(code, registers)[result]

        return run

    def jittered(self, sample: int, *inputs: Value) -> list[Value]:
        """The outputs after a small error in every step.

        How far they move shows what rounding can do to them.
        """
        code: list[_Instruction] = []
        for step, (node, (kernel, target, a, b, read_all)) in enumerate(zip(self.nodes, self._code)):
            if node.real and node.active:
                kernel = _with_error(kernel, SAMPLE_STRIDE * sample + STEP_STRIDE * step)
            code.append((kernel, target, a, b, read_all))
        registers = _run(code, [*inputs, *self._rest])
        return [registers[i] for i in self._results]

    def work(self) -> float:
        """The counted work of one run."""
        return 0.5 + sum([node.op.work(node) for node in self.nodes])


def _run(code: Sequence[_Instruction], registers: list[Value]) -> list[Value]:
    for kernel, target, a, b, read_all in code:
        if b is None:
            registers[target] = kernel(registers[a])
        elif read_all is None:
            registers[target] = kernel(registers[a], registers[b])
        else:
            registers[target] = kernel(*read_all(registers))
    return registers


def _run_with_small_buffers(code: Sequence[_Instruction], registers: list[Value]) -> list[Value]:
    with np.errstate():  # This also restores the size, which holds for the present thread alone.
        np.setbufsize(BUFFER)
        return _run(code, registers)


@cache
def _factors() -> Array:
    return 1 + JITTER * np.random.default_rng(0).normal(size=JITTER_TABLE)


def _with_error(kernel: Kernel, offset: int) -> Kernel:
    """The kernel, with a relative error of about `JITTER` in each element of its result."""
    factors = _factors()[offset % JITTER_OFFSETS :]

    def run(*args: Value) -> Value:
        value = kernel(*args)
        errors = factors[: value.size] if value.size <= factors.size else np.resize(factors, value.size)
        return value * errors.reshape(value.shape)

    return run
