"""When a run ends, and what it may then claim. `minimizer.py` is the test of success: start there."""
