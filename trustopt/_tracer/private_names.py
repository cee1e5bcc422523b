"""Every private or undocumented name of another package that trustopt relies on.

The loss of one costs speed, and raises no error: derivatives then come from finite differences.

| Package | Names | For | If one vanishes |
|---|---|---|---|
| autograd | `AUTOGRAD_INTERNALS` | recording its primitives | nothing is traced |
| SciPy | `SCIPY_ATTRIBUTES` | distributions and `interp1d` | that call is not traced |
| SciPy | `SCIPY_FUNCTIONS` | keys in the tables of stand-ins | that call is not traced |
| SciPy | `MemoizeJac`, `"_custom"` | being a `method` of its `minimize` | see _scipy_method.py |
| Python | `warnings._get_filters` | free-threaded builds | `warnings.filters` is used |

autograd's protocol of boxes is the exception: `isbox`, `getval`, `Box.types`, `Box.type_mappings`, and the
attributes `_value`, `_trace`, `_node` and `_is_autograd_primitive`. Our traced values are boxes themselves,
so pyproject.toml holds autograd to the releases that were tested.
"""

from __future__ import annotations

from collections import defaultdict
from importlib import import_module
from typing import Any

from autograd.extend import Box, primitive

from trustopt._tracer.failures import Untraceable

SCIPY_ATTRIBUTES = {
    "scipy.stats.rv_continuous": ("_parse_args", "_support_mask", "_open_support_mask"),
    "scipy.interpolate.interp1d": ("_kind", "_spline"),
}
"""By class. SciPy documents `_pdf`, `_argcheck`, `_get_support` and `_stats` for subclasses, so not those."""
SCIPY_FUNCTIONS = (
    "scipy._lib.apply_where",
    "scipy._external.apply_where",
    "scipy._lib._lazywhere",
    "scipy.interpolate._PPolyBase.__call__",
    "scipy.interpolate._Interpolator1D.__call__",
)
"""They are only ever compared with the name of a function that is being called."""

AUTOGRAD_INTERNALS: list[tuple[str, str]] = []
"""The module and the name of each one below."""
_missing: list[str] = []


def _internal(module: str, name: str, placeholder: object = None) -> Any:
    """Fetches a name from autograd. If it is gone, a placeholder lets our modules still be imported."""
    module = f"autograd.{module}"
    AUTOGRAD_INTERNALS.append((module, name))
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        _missing.append(f"{module}.{name}")
        return primitive(lambda: None) if placeholder is None else placeholder


def require_autograd_internals() -> None:
    """Raises `Untraceable` if a placeholder stands for any of them. Every trace begins with this."""
    if _missing:
        raise Untraceable(f"this version of autograd lacks {_missing[0]}")


# Tracing
ArrayBox = _internal("numpy.numpy_boxes", "ArrayBox", Box)
AutogradNode = _internal("tracer", "Node", object)
new_box = _internal("tracer", "new_box")
notrace_primitives = _internal("tracer", "notrace_primitives", defaultdict(set))
trace_primitives_map = _internal("tracer", "trace_primitives_map", {})
subvals = _internal("util", "subvals")

# Reverse mode
add_outgrads = _internal("core", "add_outgrads")
backward_pass = _internal("core", "backward_pass")
primitive_vjps = _internal("core", "primitive_vjps", {})
toposort = _internal("tracer", "toposort")

# Primitives that autograd calls on the user's behalf
array_from_args = _internal("numpy.numpy_wrapper", "array_from_args")
array_from_scalar_or_array = _internal("numpy.numpy_wrapper", "_array_from_scalar_or_array")
concatenate_args = _internal("numpy.numpy_wrapper", "concatenate_args")
parse_einsum_input = _internal("numpy.numpy_wrapper", "parse_einsum_input")
container_take = _internal("builtins", "container_take")
make_dict = _internal("builtins", "_make_dict")
make_sequence = _internal("builtins", "make_sequence")
sequence_extend_left = _internal("builtins", "sequence_extend_left")
sequence_extend_right = _internal("builtins", "sequence_extend_right")
sparse_add = _internal("core", "sparse_add")
untake = _internal("numpy.numpy_vjps", "untake")
