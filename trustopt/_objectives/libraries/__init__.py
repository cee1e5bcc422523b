"""Objectives written in JAX or PyTorch, with that library's own derivatives (docs/libraries.md).

Only `jax_backend` and the `torch_` modules import a library, and they are loaded only once the user has.
"""

from trustopt._objectives.libraries.engines import LibraryEngine, LibraryJacobianEngine
from trustopt._objectives.libraries.functions import Library, UserFunction, library_of, to_numpy

__all__ = ["Library", "LibraryEngine", "LibraryJacobianEngine", "UserFunction", "library_of", "to_numpy"]
