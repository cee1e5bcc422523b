"""Kearsley's log barrier for a trust region with linear inequalities. `solve` is the way in."""
