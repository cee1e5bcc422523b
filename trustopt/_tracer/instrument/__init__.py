"""Twins: copies of the user's functions that ask us before each call, operator and assignment.

`math.exp(x)`, `float(x)` and `h[t] = x` cannot be intercepted by any object, so we run a copy with rewritten
bytecode. It shares the original's globals and closure. The original and its module stay as they are.
"""
