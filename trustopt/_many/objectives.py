"""The problems of `minimize_many`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from trustopt._core import Vector
from trustopt._many.each import Numbers, PerFit, filled, slots_in
from trustopt._many.job import Block, Parameterization
from trustopt._objectives.function import UserCallable
from trustopt._objectives.layout import Layout
from trustopt._result.result import Result
from trustopt._solve.arguments import Jac, Keywords
from trustopt._solve.bounds import read_bounds, read_sides
from trustopt._solve.in_step.descent import MOST_ITERATIONS, MOST_VARIABLES
from trustopt._solve.options import read_options
from trustopt._solve.presets import AUTO
from trustopt._solve.scalar_problem import ScalarProblem


def read_many_bounds(bounds: Any, layout: Layout, n: int, sides_first: bool) -> Numbers:
    """Bounds that all fits share are checked here. Those of each fit are checked with its block."""
    if not slots_in(bounds):
        read_bounds(bounds, layout, n, sides_first)
    return Numbers.read(bounds, lambda given: read_sides(given, layout, n, sides_first))


@dataclass(frozen=True)
class Objectives:
    """The job of `minimize_many`."""

    fun: UserCallable
    args: tuple[object, ...]
    """With a slot for each argument that differs from fit to fit."""
    parameters: Parameterization
    jac: Jac
    options: Keywords

    @classmethod
    def read(
        cls,
        per_fit: PerFit,
        fun: UserCallable,
        x0: object,
        args: tuple[object, ...],
        jac: Jac,
        bounds: object,
        options: Keywords | None,
    ) -> Self:
        layouts: list[Layout] = []

        def flatten(start: object) -> Vector:
            layout, flat = Layout.of(start)
            layouts.append(layout)
            return flat

        read_options(options)
        args = per_fit.with_slots(args, "args")
        start = Numbers.read(per_fit.with_slots(x0, "x0", of_numbers=True), flatten)
        bounds = per_fit.with_slots(bounds, "bounds", of_numbers=True)
        sides = read_many_bounds(bounds, layouts[0], start.shared.size, sides_first=False)
        given = {name: value for name, value in (options or {}).items() if value is not None}
        return cls(fun, args, Parameterization(layouts[0], start, sides), jac, given)

    def block(self, arrays: Sequence[Any], count: int) -> Block:
        return _ObjectiveBlock(self, arrays, count)


class _ObjectiveBlock(Block):
    is_vector = False

    def __init__(self, job: Objectives, arrays: Sequence[Any], count: int) -> None:
        super().__init__(job.parameters.start, job.parameters.bounds, arrays, count)
        self._job, self._numbers = job, [slot.number for slot in slots_in(job.args)]
        self.refuse(~np.isfinite(self.x0).all(axis=0), "its x0 is not finite")
        self.x0 = np.clip(self.x0, *self.bounds)
        self.data = [arrays[number] for number in self._numbers]
        suits = (
            all(type(array) is np.ndarray and array.dtype.kind in "biuf" for array in self.data)
            and job.parameters.size <= MOST_VARIABLES
            and job.parameters.layout.library is None
            and job.jac is None
            and job.options.keys() <= {"maxiter"}
            and job.options.get("maxiter", MOST_ITERATIONS) >= MOST_ITERATIONS
        )
        self.may_move_in_step = np.full(count, suits)

    def function(self, x: Any, *data: Any) -> Any:
        return self._job.fun(self._job.parameters.layout.unflatten(x), *self._args(data))

    def _args(self, data: Sequence[Any]) -> tuple[object, ...]:
        return filled(self._job.args, dict(zip(self._numbers, data)))

    def _problem(self, row: int) -> ScalarProblem:
        job, box, args = self._job, self.box(row), self._args([array[row] for array in self.data])
        bounds = box if box.is_bounded else None
        return ScalarProblem(
            job.fun, args, job.jac, None, None, job.parameters.layout, self.x0[:, row].copy(), box, bounds
        )

    def call_at_the_start(self, row: int) -> None:
        problem = self._problem(row)
        problem.run(AUTO, None, None).objective.at(problem.x0)

    def alone(self, row: int) -> Result:
        return self._problem(row).run(AUTO, None, self._job.options).outcome().result()
