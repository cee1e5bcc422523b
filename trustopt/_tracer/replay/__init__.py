"""Runs a recorded graph at new points, for gradients, products and whole matrices.

A *tape* is a recording together with the programs that compute its derivatives. `replay.py` has the usual
one, and `loops.py` one for Python loops. `program.py` runs nodes, and `assembly.py` builds matrices.
"""
