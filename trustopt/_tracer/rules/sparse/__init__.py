"""Sparse matrices whose entries depend on x: how they are built, combined and solved with."""

from trustopt._tracer.rules.sparse import functions
from trustopt._tracer.rules.sparse.matrices import TracedSparse, is_sparse, operate, traced_sparse

__all__ = ["TracedSparse", "functions", "is_sparse", "operate", "traced_sparse"]
