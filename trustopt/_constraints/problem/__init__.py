"""From the user's functions to a nonlinear program with first and second derivatives."""
