"""The step of `auto` where factors are cheap: Moré and Sorensen's iteration, stopped early.

Any λ will do at which H + λM is positive definite and the step is about as long as the radius. Where H is
indefinite, a shorter step will do once λ is known to be within a small factor of |λ₁|. That gives the step of
`modified_eigenvalue.py` at no cost, and leaves no hard case: the stopping test sees to exact saddles.
"""

import math

from scipy.linalg.blas import ddot, dnrm2

from trustopt._core import Exit, Quadratic, Scaled, Step, StepWithin, altered, largest
from trustopt._linalg.factorization import Factor, Factorizer
from trustopt.steps.auto.modified_eigenvalue import MIRROR
from trustopt.steps.exact import Exact

SHORTEST, LONGEST = 0.6, 1.3
"""The lengths that will do, in radii. A long step is cut back to the boundary."""
LEAST_SHARE = 0.125
"""Newton's own step may be cut back to this share. It then still gains a tenth of ‖g‖²/‖H‖."""
MOST_FACTORIZATIONS = 30
LOOSE_EXACT = Exact(tol=0.1)


def shifted_newton(model: Quadratic) -> StepWithin:
    """A `StepSolver`. It falls back on the exact step where its own search fails."""
    if not isinstance(model.metric, Scaled) or not largest(model.g):
        return LOOSE_EXACT(model)
    return _Search(model, model.metric).within


class _Search:
    def __init__(self, model: Quadratic, metric: Scaled) -> None:
        self.model, self.scale, matrix = model, metric.scale, model.H.assemble()
        self.pencil = Factorizer.of(model).pencil(matrix, metric)
        self.warm = (model.last and model.last.multiplier) or 0.0
        self.indefinite = -1.0
        """The largest λ at which H + λM is known not to be positive definite; −1 if there is none."""
        self.tiny = 0.0
        """A shift that only makes up for a singular H."""
        self.newton: Factor | None = None
        """The factors of H itself. They are tried first, unless H was indefinite at the last point."""
        if model.last is not None and model.last.exit != Exit.NEGATIVE_CURVATURE:
            self.newton = self.pencil.factor(0.0)
            self.indefinite = -1.0 if self.newton else 0.0
        self.unreported = self.pencil.factorizations

    def within(self, radius: float) -> Step:
        done, self.unreported = self.unreported, 0
        shift = self.warm
        if self.newton:
            step, guess = self._try(self.newton, 0.0, radius, done)
            if step and guess is None:
                return step
            shift = guess or shift
        entries, weights = self.pencil.diagonals()
        diagonal = entries / weights
        greatest, least = float(diagonal.max()), float(diagonal.min())
        self.tiny = 1e-13 * greatest
        self.indefinite = max(self.indefinite, -least if least < 0 else -1.0)
        pull = dnrm2(self.model.g * self.scale) / radius
        # The multiplier is at most pull + |λ₁|. The last step says whether to expect a λ₁ far below 0.
        was_convex = self.model.last and self.model.last.exit != Exit.NEGATIVE_CURVATURE
        most = pull + (max(self.indefinite, 0) if was_convex else greatest)
        shift = max(min(shift, most), 1.5 * self.indefinite, self.tiny * (self.indefinite == 0), 0.0)
        return self._search(radius, shift, pull, done)

    def _search(self, radius: float, shift: float, pull: float, done: int) -> Step:
        low, high, short = 0.0, math.inf, None  # The shifts that gave a long step and a short one.
        for count in range(done + 1, MOST_FACTORIZATIONS):
            if (factor := self.pencil.factor(shift)) is None:
                self.indefinite = shift
                guess = self.tiny if not shift else pull if shift <= self.tiny else 3 * shift
            else:
                step, proposal = self._try(factor, shift, radius, count)
                if step is None:
                    break
                if proposal is None:
                    self.warm = shift
                    return step
                guess = proposal
                if step.norm >= SHORTEST * radius:
                    low = shift
                elif guess <= 0 and self.indefinite < 0 and not (low or self.newton):
                    high, short, shift = shift, step, 0.0
                    continue
                else:
                    high, short, guess = shift, step, max(guess, 1.5 * self.indefinite, shift / 10)
            if short and high <= MIRROR * self.indefinite:
                self.warm = high
                return altered(short, exit=Exit.NEGATIVE_CURVATURE, iterations=count, factorizations=count)
            shift = _safeguarded(guess, max(low, self.indefinite), high, pull)
        return short or LOOSE_EXACT(self.model)(radius)

    def _try(
        self, factor: Factor, shift: float, radius: float, count: int
    ) -> tuple[Step | None, float | None]:
        """The step for this shift, if it is finite; and unless it will do, Newton's next shift."""
        s = -factor.solve(self.model.g)
        y = s / self.scale
        norm, energy = dnrm2(y), -ddot(self.model.g, s)
        if not (0 < norm < math.inf and energy > 0):
            return None, None
        t = min(1.0, radius / norm)
        decrease = energy * t * (1 - t / 2) + shift * (t * norm) * (t * norm) / 2
        unshifted = shift <= self.tiny or (
            shift * norm * norm < 1e-3 * energy and self.indefinite <= self.tiny
        )
        exit = Exit.INTERIOR if unshifted and t == 1 else Exit.BOUNDARY
        step = Step(s if t == 1 else t * s, decrease, t * norm, exit, shift, count, 0, count)
        fits = norm <= LONGEST * radius and (unshifted or norm >= SHORTEST * radius)
        if fits or (not shift and t >= LEAST_SHARE):
            return step, None
        dual = y / (norm * self.scale)
        return step, shift + (norm / radius - 1) / (ddot(dual, factor.solve(dual)) or math.inf)


def _safeguarded(guess: float, low: float, high: float, pull: float) -> float:
    if low < guess < high:
        return guess
    return math.sqrt(low) * math.sqrt(high) or high / 10 if high < math.inf else max(3 * low, pull)
