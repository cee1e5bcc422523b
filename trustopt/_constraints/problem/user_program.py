"""The user's f and constraints as one `Program`."""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy import sparse

from trustopt._constraints.problem.checks import has_wrong_curvature, has_wrong_jacobian, measured_noise
from trustopt._constraints.problem.differences import SharedDifferences
from trustopt._constraints.problem.domain import inward_direction
from trustopt._constraints.problem.lagrangian import SAME_PLACE, LagrangianHessian, Term
from trustopt._constraints.problem.reading import Constraint
from trustopt._constraints.problem.rows import Rows
from trustopt._constraints.problem.sources import Evaluation, Given, Known, OfObjective, Source, Traced
from trustopt._constraints.program import Offsets, Sample
from trustopt._core import SMALL, Matrix, Vector, altered, identical, is_finite, to_dense
from trustopt._core.box import Box, Mask
from trustopt._objectives.layout import Layout
from trustopt._objectives.ledger import Ledger
from trustopt._objectives.objective import Conditions

DEVIATIONS = 2.0
"""The error of a noisy value, in standard deviations."""
WORST_PRECISION = 1e-4
"""However noisy a function is, the steps of its differences are no longer than for this relative error."""


class UserSample(Sample):
    evaluations: dict[Source, Evaluation]
    """Of each function. That of f is missing where f is not finite."""
    of_f: Evaluation


class UserProgram:
    """The rows are in the order of SciPy's SLSQP."""

    def __init__(self, f: OfObjective, constraints: Sequence[Constraint], x0: Vector, layout: Layout) -> None:
        domain = f.objective.domain
        self.f, self.box = f, Box(domain.lower, domain.upper)
        given = [Given(constraint, x0, layout) for constraint in constraints]
        conditions = Conditions(Ledger(), self.box)
        conditions.ledger.is_quiet = True
        self.constraints = _with_recordings(given, x0, conditions)
        members = [member for source in self.constraints for member in source.members]
        ends = dict(zip(members, accumulate(member.count for member in members)))
        self.rows = Rows(constraints, [range(ends[one] - one.count, ends[one]) for one in given])
        self.equalities, self.always_feasible = self.rows.equalities, self.rows.always_feasible
        self.noise, self.offsets = np.zeros(1 + self.rows.count), Offsets.none(x0.size)
        of_values = np.repeat([one.precision for one in members], [one.count for one in members])
        self.precision = np.concatenate(([f.precision], self.rows.of_errors(of_values)))
        self._cuts = list(accumulate(source.count for source in self.constraints))
        self._differences = SharedDifferences(self.box, domain.allows, f.objective.given_steps)
        self._hessian, self._f_weight = LagrangianHessian(self._differences), 1.0
        self._last: UserSample | None = None
        self._current: UserSample | None = None
        """The last sample whose derivatives were asked for."""
        self._tested_at: dict[str, Vector] = {}

    def set_sizes(self, sizes: Vector) -> None:
        self._differences.sizes, self._differences.offsets = sizes, self.offsets
        # Noise that was measured among far larger values would excuse any point.
        self.noise, self._differences.precision = np.zeros(self.noise.size), 0.0
        self._tested_at.pop("noise", None)

    @property
    def has_estimates(self) -> bool:
        return self._hessian.has_estimates or (self.f.has_estimates and self._f_weight > 0)

    @property
    def has_kink(self) -> bool:
        return self._differences.has_kink

    @property
    def hessian_error(self) -> float:
        """The relative error of the last Hessian, but for any estimates in it."""
        return max(self._hessian.error, self.f.precision)

    @property
    def known(self) -> Known:
        """The highest derivative that all the functions give."""
        return min(source.known for source in (self.f, *self.constraints))

    def rows_at(self, x: Vector) -> Vector:
        """c, with no call of f."""
        self.f.objective.ledger.check_time()
        return self.rows.of_values(np.concatenate([source.at(x).values for source in self.constraints]))

    def at(self, x: Vector) -> UserSample:
        for known in self._last, self._current:
            if known is not None and identical(x, known.x):
                return known
        return self.called_at(x)

    def called_at(self, x: Vector) -> UserSample:
        """The same, but the functions are called even if their values are known."""
        evaluations = {source: source.at(x) for source in self.constraints}
        c = self.rows.of_values(np.concatenate([at.values for at in evaluations.values()]))
        of_f = self._f_at(x, c) if is_finite(c) and (c[self.always_feasible] >= 0).all() else None
        self.precision[0] = self.f.precision
        self._last = sample = UserSample(self, x, float(of_f.values[0]) if of_f else math.nan, c)
        sample.of_f = of_f or Evaluation(x, np.array([math.nan]), self.f.undefined_at(x))
        sample.evaluations = {self.f: sample.of_f, **evaluations} if math.isfinite(sample.f) else evaluations
        return sample

    def derivatives(self, sample: Sample) -> tuple[Vector, Matrix]:
        assert isinstance(sample, UserSample)
        evaluations, self._current = sample.evaluations, sample
        if any(source.known < Known.CURVATURE for source in evaluations):
            self._differences.test_rounding(list(evaluations), sample.x)
        for source, at in evaluations.items():
            at.jacobian, at.jacobian_error = source.jacobian(at) if source.known else None, None
        if boxes := [source for source, at in evaluations.items() if at.jacobian is None]:
            self.f.objective.ledger.njev += self.f in boxes
            self._differences.differentiate(boxes, [evaluations[source] for source in boxes])
        g, A = self._assembled(sample)
        if self.f in boxes and self.always_feasible.any() and not is_finite(g):
            self._differentiate_in_a_corner(sample, boxes)
            g, A = self._assembled(sample)
        return g, A

    def _assembled(self, sample: UserSample) -> tuple[Vector, Matrix]:
        """g and A, from the Jacobians of the functions."""
        n = sample.x.size
        blocks = {source: at.jacobian for source, at in sample.evaluations.items() if at.jacobian is not None}
        g = to_dense(blocks.pop(self.f))[0] if self.f in blocks else np.zeros(n)
        return self._without_undefined(g, self.rows.of_jacobian(_stacked(list(blocks.values()), n)))

    def _differentiate_in_a_corner(self, sample: UserSample, boxes: Sequence[Source]) -> None:
        """The constraints may be called anywhere, and their slopes show where f has room for differences."""
        differences, evaluations = self._differences, sample.evaluations
        if others := [source for source in boxes if source is not self.f]:
            differences.differentiate(others, [evaluations[source] for source in others])
        kept = np.flatnonzero(self.always_feasible)
        if is_finite(A := self._assembled(sample)[1][kept]):
            inward = inward_direction(sample.x, sample.c[kept], A, self.box, differences.sizes_at(sample.x))
            differences.differentiate_beside(boxes, [evaluations[source] for source in boxes], inward)

    def hessian(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Matrix:
        if f_weight != self._f_weight:
            self._f_weight = f_weight
            self._hessian.restart()
        return self._hessian(self._terms(sample, y, f_weight))

    def gradient_error(self, sample: Sample, y: Vector, f_weight: float = 1.0) -> Vector | float:
        return sum(term.gradient_error for term in self._terms(sample, y, f_weight))

    def improve(self, sample: Sample, y: Vector, held: Mask, has_trouble: bool) -> bool:
        terms, changes = self._terms(sample, y, self._f_weight), []
        if has_trouble and self._is_new_place("noise", sample.x):
            changes.append(self._finds_noise(sample, terms))
        if self._is_new_place("derivatives", sample.x):
            changes += [self._is_demoted(term) for term in terms]
        changes += [self.f.improve(term.at) for term in terms if term.source is self.f]
        if self._hessian.measure_from_now_on(held):
            self._differences.is_central = True
            changes.append(True)
        if any(changes):
            sample.forget_derivatives()
        return any(changes)

    def origins(self) -> str:
        """Where the derivatives come from, in words."""
        of_f, *others = (
            source.origin if source.known else Source.origin for source in (self.f, *self.constraints)
        )
        return of_f if set(others) == {of_f} else f"{of_f}; constraints: {', '.join(dict.fromkeys(others))}"

    def _is_new_place(self, test: str, x: Vector) -> bool:
        """Whether this test has yet to be made near x. From now on it counts as made."""
        last = self._tested_at.get(test)
        if last is not None and (np.abs(x - last) <= SAME_PLACE * self._differences.sizes_at(x)).all():
            return False
        self._tested_at[test] = x
        return True

    def _f_at(self, x: Vector, c: Vector) -> Evaluation | None:
        """None if f raises an error of arithmetic at an infeasible point, where it need not be defined."""
        try:
            return self.f.at(x)
        except (ArithmeticError, ValueError):
            if self._last is None or (c[self.equalities :] >= 0).all():
                raise
            return None

    def _terms(self, sample: Sample, y: Vector, f_weight: float) -> list[Term]:
        assert isinstance(sample, UserSample)
        _ = sample.g  # Which gives each evaluation its Jacobian.
        weights = dict(zip(self.constraints, np.split(-self.rows.weights(y), self._cuts)))
        weights[self.f] = np.array([f_weight])
        terms = [Term(source, at, weights[source]) for source, at in sample.evaluations.items()]
        return terms if f_weight else [term for term in terms if term.source is not self.f]

    def _without_undefined(self, g: Vector, A: Matrix) -> tuple[Vector, Matrix]:
        """A fixed variable may sit where its slope is infinite, as that of √x is at 0."""
        is_fixed = self.box.lower == self.box.upper
        if not is_fixed.any() or (is_finite(g) and is_finite(A)):
            return g, A
        if isinstance(A, np.ndarray):
            return np.where(is_fixed, 0.0, g), np.where(is_fixed, 0.0, A)
        return np.where(is_fixed, 0.0, g), altered(A, data=np.where(is_fixed[A.indices], 0.0, A.data))

    def _is_demoted(self, term: Term) -> bool:
        """Stop using a derivative of the user's that is not the function's own."""
        source = term.source
        if source.known and source.has_user_jacobian and has_wrong_jacobian(term, self._differences):
            source.known = Known.VALUES
            self._hessian.remeasure()
            self.f.objective.ledger.warn_once(
                f"The jac of {source.name} disagrees with the function's values, so finite differences are "
                "used in its place. Check it, or leave it out."
            )
            return True
        if (
            source.known is Known.CURVATURE
            and source.has_user_curvature
            and has_wrong_curvature(term, self._differences)
        ):
            source.known = Known.JACOBIAN
            return True
        return False

    def _finds_noise(self, sample: Sample, terms: Sequence[Term]) -> bool:
        """Measure the noise in each function, and say if any is well above what was assumed."""
        sources = [term.source for term in terms]
        deviations = DEVIATIONS * measured_noise(sources, sample.x, self._differences)
        found = dict(zip(sources, np.split(deviations, list(accumulate(one.count for one in sources)))))
        of_rows = self.rows.of_errors(np.concatenate([found[source] for source in self.constraints]))
        noise = np.concatenate((found.get(self.f, [0.0]), of_rows))
        if not (noise > 3 * np.concatenate(([sample.f_noise], sample.c_noise))).any():
            return False
        sizes = self._differences.sizes_at(sample.x)
        scales = np.concatenate(
            ([abs(sample.f) + np.abs(sample.g) @ sizes], np.abs(sample.c) + sample.abs_A @ sizes)
        )
        self.noise = noise
        self._differences.precision = min(float(np.max(noise / np.maximum(scales, 1e-300))), WORST_PRECISION)
        self._hessian.restart()
        return True


def _with_recordings(given: Sequence[Given], x0: Vector, conditions: Conditions) -> list[Source]:
    """The constraints as sources. Those that come without derivatives are traced, if they can be."""
    wanted = [one for one in given if one.known is Known.VALUES and one.constraint.jac is None and one.count]
    others: list[Source] = [one for one in given if one not in wanted]
    if len(wanted) > 1 and (together := Traced(wanted, x0, conditions)).can_be_traced(x0):
        return [together, *others]
    alone = [Traced([one], x0, conditions) for one in wanted]
    return [*(traced if traced.can_be_traced(x0) else traced.members[0] for traced in alone), *others]


def _stacked(blocks: Sequence[Matrix], n: int) -> Matrix:
    if n <= SMALL or all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate([np.empty((0, n)), *map(to_dense, blocks)])
    return blocks[0] if len(blocks) == 1 else sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr")
