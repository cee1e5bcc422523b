"""Runs SciPy's own methods, with our derivatives, and checks their answers."""
