"""The result of a run: its fields, its errors and intervals, and its stored formats."""
