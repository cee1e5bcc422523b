"""The default method: it picks the step solver from the problem's structure, and saves evaluations."""
