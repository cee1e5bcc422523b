"""An engine's exact derivatives for as long as they can be trusted, and finite differences after that."""

import numpy as np

from trustopt._core import Matrix, Vector, altered, is_finite
from trustopt._objectives.jacobians import Jacobian
from trustopt._objectives.objective import Objective
from trustopt._objectives.sources.by_differences import ByDifferences, ByGroups
from trustopt._objectives.sources.engine import EngineOf, jacobian_of
from trustopt._objectives.sources.source import Accuracy, Complaint, D, Source, SourcePoint, V
from trustopt._tracer import NotWorthRecording, Untraceable

NOT_FINITE = (
    "autograd gave NaN or inf for a derivative where the function is finite, so finite differences "
    "are used there. The usual causes are norm or sqrt at 0, and a NaN in the branch of `where` that "
    "is not taken: keep the argument of that branch valid."
)


class Automatic(Source[V, D]):
    """The source of a function that comes without `jac`. Once it has dropped its engine, it is `fallback`."""

    def __init__(self, objective: Objective, engine: EngineOf[V, D], fallback: Source[V, D]) -> None:
        self._ledger, self._domain = objective.ledger, objective.domain
        self._engine: EngineOf[V, D] | None = engine
        self._fallback = fallback

    @property
    def name(self) -> str:
        return self._engine.source if self._engine else self._fallback.name

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy.EXACT if self._engine else self._fallback.accuracy

    def exact_at(self, x: Vector, value: V) -> D | None:
        if self._engine is None:
            return None
        try:
            return self._engine.at(x, value)
        except NotWorthRecording:  # Differences are the faster choice, so there is nothing to warn of.
            self._engine = None
        except Untraceable as error:
            self._drop_engine(str(error))
        return None

    def jacobian(self, point: SourcePoint[V, D]) -> Jacobian:
        exact, point.exact = point.exact or self.exact_at(point.x, point.value), None
        if exact is None:
            return self._fallback.jacobian(point)
        try:
            J = jacobian_of(exact)
        except Untraceable as error:
            self._drop_engine(str(error))
            return self._fallback.jacobian(point)
        if is_finite(J) or self._is_infinite_on_a_bound(point.x, J):
            point.exact = exact
            return J
        self._ledger.warn_once(NOT_FINITE)
        return self._repaired(point, J)

    def improve(self, point: SourcePoint[V, D], complaint: Complaint) -> bool:
        if self._engine is None:
            return self._fallback.improve(point, complaint)
        if complaint is Complaint.GRADIENT_INACCURATE:
            self._drop_engine("its gradient disagrees with the function's values")
            return True
        return False

    def _is_infinite_on_a_bound(self, x: Vector, J: Matrix) -> bool:
        """Whether a slope is not finite on a bound, as that of √x is at 0. A difference would hide that."""
        domain = self._domain
        is_on_a_bound = (domain.sides(x) != 0) & (domain.lower < domain.upper)
        return bool((is_on_a_bound & ~np.isfinite(abs(J).sum(axis=0))).any())

    def _repaired(self, point: SourcePoint[V, D], J: Matrix) -> Jacobian:
        """J with differences for the columns that are not finite. A sparse J is replaced as a whole."""
        if not isinstance(self._fallback, ByDifferences):
            return self._fallback.jacobian(point)
        if not isinstance(J, np.ndarray):
            pattern = altered(J, data=np.ones(J.data.size))
            return ByGroups[V, D](Objective.of(point), lambda: pattern).jacobian(point)
        broken = np.flatnonzero(~np.isfinite(J).all(axis=0))
        rows, _ = self._fallback.differences.derivatives(point.x, point.value, broken)
        repaired = J.copy()
        repaired[:, broken] = rows.T
        return repaired

    def _drop_engine(self, reason: str) -> None:
        self._engine = None
        self._ledger.warn_once(
            f"This function cannot be traced ({reason.rstrip('.')}), so finite differences are "
            "used, which are slower and less accurate. To avoid that, pass jac. To accept it without this "
            'warning, pass jac="2-point".'
        )
