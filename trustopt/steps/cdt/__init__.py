"""The Celis–Dennis–Tapia subproblem, one file a method. `solve` is the way in."""
