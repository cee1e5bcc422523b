"""JAX's derivatives, compiled where that is possible and pays. JAX's configuration is only read."""

from collections.abc import Callable
from functools import lru_cache, partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from trustopt._core import Matrix, Vector
from trustopt._objectives.libraries.backend import Local, Prices, in_batches
from trustopt._tracer import without_tracers

SHORT_PROGRAM = 400
"""Up to this many operations, compiling costs about ten calls without it, so it is done at once."""
OPERATIONS_PER_CALL = 30
"""The time to compile grows as the square of a program's length, and that of a call only in step with it.
A long program is compiled after a call for each this many operations, by when the two have cost the same."""
COMPILED_CALL_WORK, EAGER_CALL_WORK = 40.0, 10_000.0

Function = Callable[[Any], Any]


class Way(NamedTuple):
    """Branches in Python rule out compiling, and `lax.while_loop` rules out reverse mode."""

    compiled: bool
    reverse: bool


class JaxBackend:
    name = "JAX"

    def __init__(self, function: Function, of_squares: bool) -> None:
        self._function, self._of_squares = function, of_squares
        self._ways = [Way(compiled, reverse) for compiled in (True, False) for reverse in (True, False)]
        self._program: Program | None = None
        self._only_reverse = False

    @property
    def prices(self) -> Prices:
        assert self._program is not None
        return self._program.prices

    def try_another_way(self) -> bool:
        if len(self._ways) == 1:
            return False
        self._ways, self._program = self._ways[1:], None
        return True

    def expand(self, x: Vector) -> Local:
        program, at = self._traced(x), jnp.asarray(x)
        gradient = partial(_value_and_gradient, self._of_squares, self._ways[0].reverse)

        def products(rows: Matrix) -> Matrix:
            if not self._only_reverse:
                try:
                    return program.run("forward products", partial(_forward_products, gradient), at, rows)
                except TypeError:  # A `custom_vjp` within a rule, as in `odeint`, has no forward mode.
                    self._only_reverse = True
            return program.run("reverse products", partial(_reverse_products, gradient), at, rows)

        f, g = program.run("gradient", gradient, at)
        return Local(f, g, products)

    def linearize(self, x: Vector, m: int) -> Local:
        """Forward mode takes n passes and reverse mode m, so the shorter side is tried first."""
        program, at = self._traced(x), jnp.asarray(x)
        by_rows = self._ways[0].reverse == (m < x.size)
        values = []

        def products(seeds: Matrix) -> Matrix:
            value, images = program.run("Jacobian", _pull_back if by_rows else _push_forward, at, seeds)
            values.append(value)
            return images

        passes = m if by_rows else x.size
        matrix = in_batches(products, passes, min(passes, program.prices.batch))
        return Local(values[0], matrix if by_rows else matrix.T)

    def _traced(self, x: Vector) -> "Program":
        self._program = self._program or Program(self._flat, x, self._ways[0].compiled)
        return self._program

    def _flat(self, x: Any) -> Any:
        value = without_tracers(self._function, _is_tracer, lambda: self._function(x))
        value = jnp.ravel(jnp.asarray(value))
        return jnp.concatenate((value.real, value.imag)) if jnp.iscomplexobj(value) else value


def _is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


class Program:
    """The user's function as JAX's list of operations, with its data apart; or else the function itself.

    The data are arguments since, as constants, 40 MB of them made compiling five times slower.
    """

    def __init__(self, function: Function, x: Vector, compiled: bool) -> None:
        self._function, self._data, self._eager_calls = lambda data, x: function(x), [], np.inf
        self.prices = Prices(x.size, EAGER_CALL_WORK, 100.0 * x.size)
        if compiled:
            closed = jax.make_jaxpr(function)(jnp.asarray(x))
            self._function = lambda data, x: jax.core.eval_jaxpr(closed.jaxpr, data, x)[0]
            self._data = [jnp.asarray(constant) for constant in closed.consts]
            operations, entries = _size(closed.jaxpr)
            self._eager_calls = 0 if operations <= SHORT_PROGRAM else operations // OPERATIONS_PER_CALL
            self.prices = Prices(x.size, COMPILED_CALL_WORK, entries)
        self._calls: dict[tuple[str, int], int] = {}
        self._compiled: dict[tuple[str, int], Callable[..., Any]] = {}

    def run(self, name: str, transform: Callable[..., Any], x: Any, *rows: Matrix) -> Any:
        """`transform(function, x, *rows)`, as NumPy arrays. `name` stands for the transform."""

        def transformed(data: list[Any], *arguments: Any) -> Any:
            return transform(partial(self._function, data), *arguments)

        key, arguments = (name, sum(map(len, rows))), (self._data, x, *(a.astype(x.dtype) for a in rows))
        self._calls[key] = self._calls.get(key, 0) + 1
        if key not in self._compiled and self._calls[key] > self._eager_calls:
            self._compiled[key] = _compile(jax.jit(transformed, keep_unused=True).lower(*arguments))
        return jax.tree.map(np.asarray, self._compiled.get(key, transformed)(*arguments))


def _compile(lowered: Any) -> Callable[..., Any]:
    """Fits of one model to many sets of data lower to the same text, and are compiled once."""
    text = lowered.as_text()
    if "callback" in text:  # The text does not say which Python function is called.
        return lowered.compile()
    slot = _slot_for(text, str(lowered.in_tree), str(lowered.out_tree), str(jax.config.jax_default_device))
    slot[:] = slot or [lowered.compile()]
    return slot[0]


@lru_cache(maxsize=32)
def _slot_for(*key: str) -> list[Callable[..., Any]]:
    return []


def _size(jaxpr: Any) -> tuple[int, float]:
    """The operations in a program, and the numbers that they read. A scan's body is compiled only once."""
    operations, entries = len(jaxpr.eqns), 0.0
    for equation in jaxpr.eqns:
        inner = [_size(getattr(p, "jaxpr", p)) for p in equation.params.values() if hasattr(p, "eqns")]
        operations += sum(count for count, _ in inner)
        entries += equation.params.get("length", 1) * sum(read for _, read in inner)
        entries += 0 if inner else sum(prod(getattr(v.aval, "shape", ())) for v in equation.invars)
    return operations, entries


def _value_and_gradient(of_squares: bool, reverse: bool, function: Function, x: Any) -> tuple[Any, Any]:
    def scalar(x: Any) -> tuple[Any, Any]:
        value = jnp.sum(function(x) ** 2) / 2 if of_squares else function(x).reshape(())
        return value, value

    return (jax.grad if reverse else jax.jacfwd)(scalar, has_aux=True)(x)[::-1]


def _push_forward(function: Function, x: Any, rows: Any) -> tuple[Any, Any]:
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(rows)


def _pull_back(function: Function, x: Any, rows: Any) -> tuple[Any, Any]:
    value, pull_back = jax.vjp(function, x)
    return value, jax.vmap(pull_back)(rows.astype(value.dtype))[0]


def _forward_products(gradient: Callable[..., Any], function: Function, x: Any, rows: Any) -> Any:
    return _push_forward(lambda x: gradient(function, x)[1], x, rows)[1]


def _reverse_products(gradient: Callable[..., Any], function: Function, x: Any, rows: Any) -> Any:
    return _pull_back(lambda x: gradient(function, x)[1], x, rows)[1]
