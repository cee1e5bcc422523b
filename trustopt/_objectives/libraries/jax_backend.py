"""JAX's derivatives, compiled where that is possible and pays. JAX's configuration is never changed."""

from collections.abc import Callable
from functools import lru_cache, partial
from math import prod
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn
from jax.stages import Compiled, Lowered

from trustopt._core import DenseMatrix, Vector
from trustopt._objectives.libraries.backend import Prices, Trace, in_batches
from trustopt._tracer import without_tracers

SHORT_PROGRAM = 400
"""Up to this many operations, compiling costs about ten uncompiled calls, so it is done at once."""
OPERATIONS_PER_CALL = 30
"""A longer program first runs uncompiled, one call for each this many operations.

By then those calls have cost as much as compiling, whose time grows as the square of the length."""
COMPILED_CALL_WORK, EAGER_CALL_WORK = 40.0, 10_000.0
"""The counted work of one call, apart from its arithmetic."""
KEPT_PROGRAMS = 32
"""How many compiled programs the process keeps for later runs."""
_SMOOTH_NAMES = (
    "add add_any sub mul div neg pow integer_pow square sqrt exp expm1 log log1p sin cos sinh cosh tanh "
    "logistic reduce_sum cumsum dot_general slice dynamic_slice gather squeeze reshape transpose "
    "concatenate broadcast_in_dim convert_element_type copy iota jit pjit"
)
SMOOTH = frozenset(_SMOOTH_NAMES.split())
"""Common primitives that have no special point."""

Function: TypeAlias = Callable[[Array], Array]


class Way(NamedTuple):
    """A way to differentiate. Branches in Python rule out compiling, and `lax.while_loop` reverse mode."""

    compiled: bool
    reverse: bool


class JaxBackend:
    name = "JAX"

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function = function
        self._ways = [Way(compiled, reverse) for compiled in (True, False) for reverse in (True, False)]
        """The ways that have not failed. The first is in use."""
        self._program: Program | None = None
        self._has_forward_mode = True

    @property
    def prices(self) -> Prices:
        assert self._program is not None
        return self._program.prices

    @property
    def calls_at_each_point(self) -> bool:
        return not self._ways[0].compiled

    def try_another_way(self) -> bool:
        if len(self._ways) == 1:
            return False
        self._ways, self._program = self._ways[1:], None
        return True

    def expand(self, x: Vector, weights: Vector) -> Trace:
        program, at = self._program_for(x), jnp.asarray(x)
        reverse = self._ways[0].reverse

        def products(rows: DenseMatrix) -> DenseMatrix:
            if self._has_forward_mode:
                try:
                    transform = partial(_hessian_products, _push_forward, reverse)
                    return program.run("forward products", transform, at, weights, rows)
                except TypeError:  # A `custom_vjp` within a rule, as in `odeint`, has no forward mode.
                    self._has_forward_mode = False
            transform = partial(_hessian_products, _pull_back, reverse)
            return program.run("reverse products", transform, at, weights, rows)

        value, gradient = program.run("gradient", partial(_value_and_gradient, reverse), at, weights)
        return Trace(value, gradient, products, lambda: program.is_smooth)

    def linearize(self, x: Vector, m: int) -> Trace:
        """Forward mode takes n passes and reverse mode m, so the mode with fewer is tried first."""
        program, at = self._program_for(x), jnp.asarray(x)
        by_rows = m < x.size if self._ways[0].reverse else m >= x.size
        values = []

        def products(seeds: DenseMatrix) -> DenseMatrix:
            value, images = program.run("Jacobian", _pull_back if by_rows else _push_forward, at, seeds)
            values.append(value)
            return images

        passes = m if by_rows else x.size
        matrix = in_batches(products, passes, min(passes, program.prices.batch))
        return Trace(values[0], matrix if by_rows else matrix.T)

    def _program_for(self, x: Vector) -> "Program":
        if self._program is None:
            self._program = Program(self._real_vector, x, self._ways[0].compiled)
        return self._program

    def _real_vector(self, x: Array) -> Array:
        """The function's values as one real vector."""
        value = without_tracers(self._function, _is_tracer, lambda: self._function(x))
        value = jnp.ravel(jnp.asarray(value))
        return jnp.concatenate((value.real, value.imag)) if jnp.iscomplexobj(value) else value


def _is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


class Program:
    """Runs transforms of the user's function, such as its gradient, and compiles each when that pays.

    The function's data are kept apart from its operations, and passed as arguments. As constants, 40 MB of
    them made compiling five times slower.
    """

    def __init__(self, function: Function, x: Vector, compiled: bool) -> None:
        self._function: Callable[[list[Array], Array], Array]
        self._data: list[Array]
        self.is_smooth = False
        if compiled:
            closed = jax.make_jaxpr(function)(jnp.asarray(x))
            self._function = lambda data, x: jax.core.eval_jaxpr(closed.jaxpr, data, x)[0]
            self._data = [jnp.asarray(constant) for constant in closed.consts]
            self.is_smooth = _is_smooth(closed.jaxpr)
            operations, entries = _size(closed.jaxpr)
            self._eager_calls = 0.0 if operations <= SHORT_PROGRAM else operations // OPERATIONS_PER_CALL
            self.prices = Prices(x.size, COMPILED_CALL_WORK, entries)
        else:
            self._function, self._data = lambda data, x: function(x), []
            self._eager_calls = np.inf
            self.prices = Prices(x.size, EAGER_CALL_WORK, 100.0 * x.size)  # The entries are a guess.
        self._calls: dict[tuple[str, int], int] = {}
        self._compiled: dict[tuple[str, int], Compiled] = {}

    def run(self, name: str, transform: Callable[..., object], x: Array, *arrays: DenseMatrix) -> Any:
        """`transform(function, x, *arrays)`, with its results as NumPy arrays. `name` identifies it."""

        def transformed(data: list[Array], *arguments: Array) -> object:
            return transform(partial(self._function, data), *arguments)

        key = name, len(arrays[-1])  # A batch of another size is compiled on its own.
        arguments = self._data, x, *(array.astype(x.dtype) for array in arrays)
        self._calls[key] = self._calls.get(key, 0) + 1
        if key not in self._compiled and self._calls[key] > self._eager_calls:
            self._compiled[key] = _compile(jax.jit(transformed, keep_unused=True).lower(*arguments))
        return jax.tree.map(np.asarray, self._compiled.get(key, transformed)(*arguments))


def _compile(lowered: Lowered) -> Compiled:
    """Compile a program, or reuse one with the same text, as fits of one model to other data have."""
    text = lowered.as_text()
    if "callback" in text:  # The text does not say which Python function is called.
        return lowered.compile()
    slot = _slot_for(text, str(lowered.in_tree), str(lowered.out_tree), str(jax.config.jax_default_device))
    if not slot:
        slot.append(lowered.compile())
    return slot[0]


@lru_cache(maxsize=KEPT_PROGRAMS)
def _slot_for(*key: str) -> list[Compiled]:
    """The list that holds the compiled program for this key. It is empty at first."""
    return []


def _bodies(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs that an operation calls."""
    return [getattr(p, "jaxpr", p) for p in equation.params.values() if hasattr(p, "eqns")]


def _is_smooth(jaxpr: Jaxpr) -> bool:
    return all(step.primitive.name in SMOOTH and all(map(_is_smooth, _bodies(step))) for step in jaxpr.eqns)


def _size(jaxpr: Jaxpr) -> tuple[int, float]:
    """The number of operations in a program, and of the entries that they read.

    The body of a scan is compiled once, but reads its entries at every turn.
    """
    operations, entries = len(jaxpr.eqns), 0.0
    for equation in jaxpr.eqns:
        bodies = _bodies(equation)
        for body in bodies:
            body_operations, body_entries = _size(body)
            operations += body_operations
            entries += equation.params.get("length", 1) * body_entries
        if not bodies:
            entries += sum(prod(getattr(operand.aval, "shape", ())) for operand in equation.invars)
    return operations, entries


def _value_and_gradient(reverse: bool, function: Function, x: Array, weights: Array) -> tuple[Array, Array]:
    """A weighted sum of the function's values, and its gradient."""

    def total_twice(x: Array) -> tuple[Array, Array]:
        values = function(x)
        total = jnp.sum(weights.astype(values.dtype) * values)
        return total, total

    gradient, total = (jax.grad if reverse else jax.jacfwd)(total_twice, has_aux=True)(x)
    return total, gradient


def _push_forward(function: Function, x: Array, rows: Array) -> tuple[Array, Array]:
    """The function's value, and Jv for each row v."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(rows)


def _pull_back(function: Function, x: Array, rows: Array) -> tuple[Array, Array]:
    """The function's value, and Jᵀu for each row u."""
    value, pull_back = jax.vjp(function, x)
    return value, jax.vmap(pull_back)(rows.astype(value.dtype))[0]


def _hessian_products(
    multiply: Callable[[Function, Array, Array], tuple[Array, Array]],
    reverse: bool,
    function: Function,
    x: Array,
    weights: Array,
    rows: Array,
) -> Array:
    """Hv for each row v. H is the gradient's Jacobian, and is symmetric, so either mode can `multiply`."""
    return multiply(lambda x: _value_and_gradient(reverse, function, x, weights)[1], x, rows)[1]
