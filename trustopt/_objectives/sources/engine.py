"""The contract of an engine of exact derivatives: the replay, a sum on Dask, JAX or PyTorch."""

from typing import Protocol, TypeVar

from trustopt._core import Matrix, Structure, Vector

Value_contra = TypeVar("Value_contra", contravariant=True)
Derivatives_co = TypeVar("Derivatives_co", covariant=True)


class Expansion(Protocol):
    """The gradient and the Hessian of a scalar function at one point.

    The methods return new arrays, or raise `Untraceable`.
    """

    @property
    def gradient(self) -> Vector: ...

    @property
    def structure(self) -> Structure:
        """The cost and the sparsity of the Hessian, which are known before it is computed."""

    def product(self, v: Vector) -> Vector:
        """The Hessian times v."""

    def matrix(self) -> Matrix:
        """The whole Hessian."""


class Linearization(Protocol):
    """The derivatives of a vector function r at one point. The methods may raise `Untraceable`."""

    def jacobian(self) -> Matrix: ...

    def curvature(self, w: Vector) -> Expansion:
        """The derivatives of wᵀr for a fixed w. Its Hessian is Σwᵢ∇²rᵢ."""


class EngineOf(Protocol[Value_contra, Derivatives_co]):
    """Differentiates one function, for one run. The types are those of its value and its derivatives."""

    @property
    def source(self) -> str:
        """The engine's name, for display only."""

    def at(self, x: Vector, value: Value_contra, /) -> Derivatives_co:
        """The derivatives at x, where a call gave `value`. Raises `Untraceable` rather than be wrong."""

    def release(self) -> None:
        """Free what only made the run fast, now that it is over. Later questions must still be answered."""


class Engine(EngineOf[float, Expansion], Protocol):
    """The engine of a scalar function."""

    def confirm(self, x: Vector, gradient: Vector) -> bool:
        """Whether a gradient that `at` gave still holds. If not, the engine computes later ones otherwise."""


def jacobian_of(derivatives: Expansion | Linearization) -> Matrix:
    """The Jacobian, or the gradient as a Jacobian of one row."""
    if hasattr(derivatives, "jacobian"):
        return derivatives.jacobian()
    return derivatives.gradient[None]
