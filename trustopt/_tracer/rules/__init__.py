"""What each function of Python, NumPy, SciPy and pandas means in terms of the graph's operations.

The common functions have a rule in lowering/, which builds their nodes. The others have a stand-in in
stand_ins/, which is ordinary NumPy code that computes the same from simpler functions, and is recorded in
their place.
"""
