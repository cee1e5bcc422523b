"""Derivatives by finite differences, for functions that cannot be traced.

Read first.py first. It takes the formulas from stencils.py, and their steps from intervals.py and search.py.
second.py has second derivatives, and noise.py measures the error in f, on which every step depends.
axes.py and conjugate.py are for narrow valleys, where differences along the variables have too few digits.
offsets.py is for variables such as dates, which are far larger than the distances over which they act.
pace.py and reuse.py spare calls at the end of a run.

Some words recur. A *rise* is the change in the function's values over one step. A *bend* is a second
difference: the curvature times the square of the step. A variable's *size* is its typical magnitude.
"""
