"""A small trust-region solver that moves many fits in step. A single fit is a batch with no axis.

It plays the part of `tiny_solver.h` in Ceres. It claims success only in the plain case of a strict,
well-conditioned minimizer. Every other fit is left to the general loop.

    descent.py      the iteration: read it first
    step.py         Moré and Sorensen's step, within bounds
    verdict.py      which endings are plain
    costs.py        f and its derivatives, from a recorded formula
    hopeless.py     which fits are of mere noise
    single.py       one fit of `least_squares`, and `single_outcome.py` what it reports
    single_with_jac.py  the same, with the user's own Jacobian
    algebra.py      small linear algebra, for one fit and for a batch
"""
