"""Minimization under general constraints.

`problem` turns the user's functions into a nonlinear program, and `interior` is the method that solves one.
"""
