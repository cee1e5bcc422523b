"""Where derivatives come from. One ladder serves scalar functions and residuals alike.

A gradient is a Jacobian of one row, so each rung is a `Source` of Jacobians (source.py). From the top:

1. the user's `jac`, or complex steps if they were asked for (given.py);
2. an engine of exact derivatives (engine.py): JAX or PyTorch, and else the replay of a recording;
3. finite differences (by_differences.py): forward, then central, then extrapolated.

ladder.py picks the rung on which a run starts. A run leaves an engine when that fails (automatic.py), and
gets better differences when a stopping test has a `Complaint`. Second derivatives are in hessians.py.
"""
