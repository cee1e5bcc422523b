"""The user's functions as objectives: each call is counted, and each derivative comes on demand.

objective.py has the contract. scalar.py, residuals.py and robust.py are its three kinds. sources/ chooses
where derivatives come from, differences/ has finite differences, and libraries/ has JAX and PyTorch.
layout.py, returns.py, foreign.py and masks.py read the user's own forms of x and of the values.
"""
