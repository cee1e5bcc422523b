"""Runs the user's function on traced values, and notes what it does in a graph. Begin with session.py.

Recording takes four packages, each of which imports only from those before it:

- values/: the traced numbers and arrays that the function gets;
- instrument/: copies of the function that also report calls such as `math.exp(x)`;
- rules/: what each function of Python, NumPy, SciPy and pandas means in the graph's terms;
- record/: the recorder, which takes each call and applies the rules.
"""
