"""Runs the user's function on traced values, and notes what it does in a graph."""
