"""Derivatives by finite differences, for functions that cannot be traced."""
