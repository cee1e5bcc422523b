"""Derivatives through SciPy's solvers: ODEs, integrals, roots and sparse systems (docs/solvers.md).

SciPy computes each value, in a plain call of the user's function that `watch.py` observes. The recording
traces only the solver's callback, once for each branch (`traces.py`). At each point, the derivatives of the
solution follow from the equation that it solves: see `roots.py`, `integrals/` and `odes/`. They enter the
tape through one kind of operation (`operation.py`), which treats all similar calls as a batch.
"""
