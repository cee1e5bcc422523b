"""The cost of a Hessian that is known only through calls of the user's functions."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OnlyProducts:
    """The `Structure` of such a Hessian. It counts as dense, and is assembled from n products."""

    n: int
    work: float
    """The counted work of one product."""

    def product_work(self) -> float:
        return self.work

    def discovery_work(self) -> float:
        return 0.0

    def pattern(self) -> None:
        return None

    def assembly_work(self) -> float:
        return self.n * self.work


def call_work(n: int) -> float:
    """A guess at the counted work of one call of a user's function of n variables."""
    return 30 + 0.03 * n
