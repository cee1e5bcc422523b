"""What each function of Python, NumPy and SciPy means in terms of the graph's operations."""
