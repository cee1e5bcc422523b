"""CUTEst test problems, with or without bounds and constraints, vectorized in `autograd.numpy`.

>>> problem = get("GENROSE", n=100)
>>> problem.n, problem.f_best
(100, 1.0)
>>> len(names("gltr"))
20
"""

from ._catalogue import get, names, tags
from ._problem import Problem

__all__ = ["Problem", "get", "names", "tags"]
