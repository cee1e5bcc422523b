"""Instrumented copies of the user's functions, which consult a hook at each call, operator and assignment.

Python lets no object intercept `math.exp(x)`, `float(x)` or `h[t] = x`, so we run a copy of the function with
rewritten bytecode. The copy shares the original's globals and closure, and the original is left as it is.
bytecode.py makes the copy, and calls.py and operators.py are the hooks.
"""
