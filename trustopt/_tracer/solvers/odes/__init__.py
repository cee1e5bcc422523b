"""Sensitivities of the solutions from `odeint` and `solve_ivp`.

They solve a linear ODE along the path that SciPy found (`paths.py`). Collocation then needs the Jacobians of
the right-hand side only at known points, so one batch gives them all (`collocation.py`, `stages.py`).
`sensitivities.py` controls the error and reads off the results, and `calls.py` knows SciPy's conventions.
"""
