"""Reads whole Hessians and Jacobians from the structure of a graph.

There are two ways. The first writes each node's Jacobian as linear maps with elementwise weights (`maps.py`,
`jacobians.py`), and the Hessian as a sum of terms AᵀWB in those (`curvature.py`). It multiplies the terms out
(`products.py`) into contributions to entries (`entries.py`), and lays out the matrix (`matrices.py`).
Terms between elements of x itself can also be stored as they are, for products (`stored.py`, `boxes.py`).
In a function of many rows and few variables, short axes are written out first (`unrolling.py`).
The second works for any operation. It finds where entries can be nonzero (`patterns.py`), and groups the
columns so that a few products give them all (`colouring.py`).
`running_sums.py` gives a sparse form to Hessians that only `cumsum` makes dense.
"""
