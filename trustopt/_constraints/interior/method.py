"""The method as a whole: runs of the trust-region loop on the problem, and on that of least violation.

Read `barrier.py` first, for the problem that the loop sees, and then `newton.py`. The loop's four parts are
in `model.py`, `step.py`, `rule.py` and `verdict.py`. `restarts.py` says what follows each run.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from trustopt._constraints.interior.barrier import BarrierProblem, Iterate
from trustopt._constraints.interior.kinks import of_original
from trustopt._constraints.interior.landing import Solution, land, unproven
from trustopt._constraints.interior.model import BarrierModel, BarrierModels
from trustopt._constraints.interior.offsets import Signs, lengths_beside_offsets
from trustopt._constraints.interior.optimality import NEARLY_FEASIBLE, Optimality, is_feasible
from trustopt._constraints.interior.restarts import sequel_to
from trustopt._constraints.interior.restoration import LeastViolation, Relaxed
from trustopt._constraints.interior.rule import InteriorRule
from trustopt._constraints.interior.runs import End, Finish, Start, SurfaceSearch
from trustopt._constraints.interior.scales import (
    sizes_from_derivatives,
    sizes_from_start,
    sizes_of_rows,
)
from trustopt._constraints.interior.start import first_iterate, inside_bounds
from trustopt._constraints.interior.step import interior_step
from trustopt._constraints.interior.verdict import CONVERGED, JAMMED, STALLED, Tolerances, Verdict
from trustopt._constraints.program import Offsets, Program, Sample, SmoothForm
from trustopt._core import Vector, is_finite
from trustopt._core.state import Code, Jump, Point, State, Status
from trustopt._linalg.fixed_random import fixed_random_vector
from trustopt._linalg.kkt import KKTFactorizer
from trustopt._loop import run

INFEASIBLE = Status(Code.INFEASIBLE, "Infeasible: no point was found that meets the constraints.")
ON_A_KINK = Status(
    Code.CONVERGED,
    "Optimization terminated successfully: x is on a kink of abs, max or min, and is a minimizer of the "
    "same problem in a smooth form.",
)
NOT_FINITE = Status(Code.NOT_FINITE, "Cannot start: a value or a derivative is not finite.")
MAXITER = Status(Code.MAXITER, "Maximum number of iterations has been exceeded.")
RESTORED = Status(Code.CONVERGED, "The violation has fallen enough.")
KINKED = Status(Code.STALLED, "Stalled: the steps keep crossing a kink.")
"""The method answers this by solving the problem in a smooth form."""
KINK_PERIOD = 25
"""A run looks for kinks among so many of its last trial points: at this period, and when it fails."""
RESTORATION_GAIN = 0.01
"""Restoration ends when the violation is this share of the least that any restoration has seen."""
CLEARLY_LESS = 0.5
"""Another run begins at a point that has less than this share of the least violation so far."""
MOST_SMOOTH_ITERATIONS = 200
"""The smooth form is only a relaxation, and may have no minimizer."""
MOST_RUNS = 8
"""Of the loop on the problem itself."""


@dataclass(frozen=True)
class Settings:
    tolerances: Tolerances = field(default_factory=Tolerances)
    maxiter: float = math.inf
    sizes: Vector | None = None
    """The user's own, for the variables."""
    tries_other_starts: bool = True
    """Whether a local minimum of the violation is checked from other points, before it ends the run."""
    looks_for_offsets: bool = True
    """False if the program has them already."""
    without_kinks: Callable[[Sequence[Vector]], SmoothForm | None] | None = None
    """Gives the problem without the kinks that lie between some points, if there are any."""
    search_the_surface: SurfaceSearch | None = None
    search_for_feasibility: Callable[[Vector, Vector], Sample | None] | None = None
    """Minimizes the violation by another method, from an x and with these sizes of the rows."""


class Iteration(NamedTuple):
    """Where the method stands after `nit` iterations."""

    sample: Sample
    state: State
    """Of the loop, whose variables and f are those of the barrier problem."""
    nit: int

    @property
    def tried(self) -> Sample:
        """Where the last step led, whether or not it was accepted."""
        return _sample_at(self.state.trial.point).of_user if self.state.trial else self.sample


T = TypeVar("T")
Iterations: TypeAlias = Generator[Iteration, None, T]


class InteriorMethod:
    """One run. `iterations` carries it out, and `solution` is at any time the best that it has found."""

    def __init__(self, program: Program, start: Sample, settings: Settings) -> None:
        self._program, self._start, self._settings = program, start, settings
        self._factorizer, self._nit = KKTFactorizer(), -1
        self.sizes = sizes_from_start(start.x, program.box) if settings.sizes is None else settings.sizes
        self.row_sizes = np.ones(start.c.size)
        """By these the violations of different rows are compared."""
        self._least_restored, self._rank = math.inf, (math.inf, math.inf)
        self.solution = unproven(start)
        self._trial_points: deque[Vector] = deque(maxlen=KINK_PERIOD)
        self._without_kinks = settings.without_kinks
        self._smooth_form: SmoothForm | None = None

    @property
    def has_feasible_solution(self) -> bool:
        return self._rank[0] == 0

    def iterations(self) -> Iterations[Status]:
        """Yields the start and each iteration, and returns how the run ended."""
        if (sample := self._with_sizes()) is None:
            return NOT_FINITE
        self._start, start = sample, Start(sample)
        other_problems = {JAMMED: self._restore_feasibility, KINKED: self._remove_kinks}
        for _ in range(MOST_RUNS):
            end = yield from self._run_from(start)
            sequel = sequel_to(end)
            if sequel is None and end.status in other_problems:
                sequel = yield from other_problems[end.status](end)
            if not isinstance(sequel, Start):
                status, solution = sequel or Finish(end.status)
                self.solution = solution or self.solution
                return status
            start = sequel
        return STALLED

    def _run_from(self, start: Start) -> Iterations[End]:
        """One run of the loop on the problem itself."""
        if start.lengths is not None:
            self._set_offsets(start.sample, start.lengths)
        sample = self._with_sizes_from(start.sample) if start.needs_new_sizes else start.sample
        inside = inside_bounds(self._program, sample.x, self.sizes)
        if not inside.is_regular():
            return End(start, JAMMED, sample)
        status, optimality = yield from self._run(BarrierProblem(inside, self.sizes, start.is_stabilized))
        sample, settings = optimality.newton.system.point.sample, self._settings
        return End(start, status, sample, optimality, settings.sizes is None, settings.search_the_surface)

    def _restore_feasibility(self, end: End) -> Iterations[Start | Finish]:
        status, sample = yield from self._restore(end.sample)
        if status is INFEASIBLE and (lower := self._less_violation_by_values(sample)):
            return replace(end.again(), sample=lower, needs_new_sizes=True)
        # Stabilizing may be what has kept the steps from the constraints.
        return (
            replace(end.again(), sample=sample, is_stabilized=False) if status is RESTORED else Finish(status)
        )

    def _less_violation_by_values(self, sample: Sample) -> Sample | None:
        """Restoration rests on the sizes and the slopes, which a start of the wrong magnitude can spoil."""
        search, program = self._settings.search_for_feasibility, LeastViolation(self._program, self.row_sizes)
        there = search(sample.x, self.row_sizes) if search else None
        is_lower = there and program.violation(there) < CLEARLY_LESS * program.violation(sample)
        return there if there and is_lower and there.is_regular() else None

    def _remove_kinks(self, end: End) -> Iterations[Start | Finish]:
        if (solution := (yield from self._solve_smooth_form(end.sample))) is None:
            return end.again()
        return Finish(ON_A_KINK if solution.is_on_a_kink else CONVERGED, solution)

    def _with_sizes(self) -> Sample | None:
        """Find the scales, and return a start with derivatives. If it is infeasible, f may be undefined."""
        program, sample = self._program, self._start
        program.set_sizes(self.sizes)
        if not sample.is_regular():
            sample = inside_bounds(program, sample.x, self.sizes)
        if not (
            sample.is_regular() or (is_finite(sample.c) and sample.violations.any() and is_finite(sample.A))
        ):
            return None
        if self._settings.looks_for_offsets and self._nit < 0 and sample.is_regular():
            self._set_offsets(sample, lengths_beside_offsets(sample, self.sizes, Signs()))
        if self._settings.sizes is None:
            W = program.hessian(sample, np.zeros(sample.c.size))
            self.sizes = sizes_from_derivatives(self._start.magnitudes, sample, W)
            program.set_sizes(self.sizes)
        self.row_sizes = sizes_of_rows(sample, self.sizes)
        self._consider(sample)
        return self._start if self._start.is_regular() else sample

    def _set_offsets(self, sample: Sample, lengths: Vector) -> None:
        """From here on, measure each variable that has a length from where it is."""
        program = self._program
        if not lengths.any():
            return
        program.offsets = Offsets(*np.where(lengths > 0, (sample.x, lengths), program.offsets))
        if self._settings.sizes is None:
            self.sizes = sizes_from_start(self._start.magnitudes, program.box)
        program.set_sizes(self.sizes)
        sample.forget_derivatives()

    def _with_sizes_from(self, sample: Sample) -> Sample:
        """Forget the scales and the best point so far, as if the method began at this sample."""
        self._rank = math.inf, math.inf
        if self._settings.sizes is None:
            self.sizes = sizes_from_start(sample.magnitudes, self._program.box)
        self._program.set_sizes(self.sizes)
        sample.forget_derivatives()
        self._start = sample
        return self._with_sizes() or sample

    def _run(
        self,
        problem: BarrierProblem,
        is_restored: Callable[[Sample], bool] | None = None,
    ) -> Iterations[tuple[Status, Optimality]]:
        """One run of the loop, with the parts of the interior method."""
        tolerances = Tolerances() if is_restored else self._settings.tolerances
        verdict, before = Verdict(tolerances), max(self._nit, 0)

        def stop(state: State) -> Status | Jump | None:
            outcome = RESTORED if is_restored and is_restored(_sample_at(state.point)) else verdict(state)
            if not is_restored and self._finds_kinks(state, outcome):
                outcome = KINKED
            is_at_limit = before + state.nit >= self._settings.maxiter
            return MAXITER if is_at_limit and not isinstance(outcome, Status) else outcome

        point = first_iterate(problem, self._factorizer)
        build = BarrierModels(problem, self._factorizer)
        for state in run(problem.evaluate, point, build, interior_step, InteriorRule(), stop):
            assert isinstance(state.point, Iterate)
            self._consider(_sample_at(state.point), None if is_restored else state.point.y[: problem.rows])
            if before + state.nit > self._nit:
                self._nit = before + state.nit
                yield Iteration(_sample_at(state.point), state, self._nit)
        assert state.status is not None and isinstance(state.model, BarrierModel)
        return state.status, Optimality(state.model.newton, tolerances.rtol)

    def _finds_kinks(self, state: State, outcome: Status | Jump | None) -> bool:
        """Whether a run that is slow or has failed has been crossing kinks that a smooth form can remove."""
        if self._without_kinks is None or state.trial is None:
            return False
        self._trial_points.append(_sample_at(state.trial.point).x)
        if outcome is STALLED or (outcome is None and state.nit % KINK_PERIOD == 0) or outcome is JAMMED:
            self._smooth_form = self._without_kinks(self._trial_points)
        return self._smooth_form is not None

    def _solve_smooth_form(self, sample: Sample) -> Iterations[Solution | None]:
        """Run the whole method on that form, once. None unless that solves the problem itself."""
        program, self._smooth_form, self._without_kinks = self._smooth_form, None, None
        assert program is not None
        start, sizes = program.start(sample.x, self.sizes)
        if not start.is_regular():
            return None
        before = self._nit
        settings = replace(
            self._settings,
            maxiter=min(self._settings.maxiter - before, MOST_SMOOTH_ITERATIONS),
            sizes=sizes,
            tries_other_starts=False,
            looks_for_offsets=False,
            without_kinks=None,
            search_the_surface=None,
            search_for_feasibility=None,
        )
        method = InteriorMethod(program, start, settings)
        iterations = method.iterations()
        while True:
            try:
                iteration = next(iterations)
            except StopIteration as end:
                is_solved = end.value.code == Code.CONVERGED
                break
            self._consider(iteration.sample.of_user)
            if iteration.nit:
                self._nit = before + iteration.nit
                yield Iteration(iteration.sample.of_user, iteration.state, self._nit)
        rtol = settings.tolerances.rtol
        return of_original(program, method.solution, self.sizes, rtol) if is_solved else None

    def _restore(self, sample: Sample) -> Iterations[tuple[Status, Sample]]:
        """Lower the violation alone. If that ends in a local minimum above 0, try from elsewhere."""
        at_sample = sizes_of_rows(sample, np.maximum(self.sizes, sample.magnitudes))
        program = LeastViolation(self._program, np.maximum(self.row_sizes, at_sample))
        self._least_restored = RESTORATION_GAIN * min(self._least_restored, program.violation(sample))
        aside, least = self.sizes * fixed_random_vector(sample.x.size), sample
        others = [self._start.x, self._start.x + aside, self._start.x - aside]
        for x in [sample.x, *others] if self._settings.tries_other_starts else [sample.x]:
            try:
                start = sample if x is sample.x else inside_bounds(self._program, x, self.sizes)
            except (ArithmeticError, ValueError):  # Such a point may be outside a function's domain.
                continue
            if not (is_finite(start.c) and is_finite(start.A)):
                continue
            status, end = yield from self._lower_violation(program, start)
            if status is RESTORED or status is MAXITER:
                return status, end
            if self.has_feasible_solution:
                return RESTORED, self.solution.sample
            least = min(least, end, key=program.violation)
        if program.violation(least) == 0:
            return NOT_FINITE, least
        self.solution, self.row_sizes = unproven(least), program.row_sizes
        return INFEASIBLE, least

    def _lower_violation(self, program: LeastViolation, start: Sample) -> Iterations[tuple[Status, Sample]]:
        def is_restored(sample: Sample) -> bool:
            is_low = program.violation(sample) <= self._least_restored or is_feasible(sample, self.sizes)
            return is_low and sample.is_regular()

        x, sizes = program.start(start, self.sizes)
        status, optimality = yield from self._run(
            BarrierProblem(inside_bounds(program, x, sizes), sizes), is_restored
        )
        is_minimum = status.code == Code.CONVERGED and status is not RESTORED
        end = land(optimality).sample if is_minimum else optimality.newton.system.point.sample
        assert isinstance(end, Relaxed)
        return status, end.original

    def _consider(self, sample: Sample, y: Vector | None = None) -> None:
        """Keep the feasible point with the least f, and until there is one, the point of least violation."""
        if math.isfinite(sample.f):
            is_good = is_feasible(sample, self.sizes, NEARLY_FEASIBLE)
            rank = 0.0 if is_good else float(np.linalg.norm(sample.violations / self.row_sizes)), sample.f
            if rank <= self._rank:
                self._rank, self.solution = rank, unproven(sample, y)


def _sample_at(point: Point) -> Sample:
    """The sample of the user's problem that a point of the loop stands for."""
    assert isinstance(point, Iterate)
    return point.sample.original if isinstance(point.sample, Relaxed) else point.sample
