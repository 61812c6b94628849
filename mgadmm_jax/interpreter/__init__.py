"""Runs traced JAX programs in NumPy, so that they need no compiler. It knows nothing of solvers.

`walk.py` turns a jaxpr into a list of steps, and `rules.py` finds the NumPy function for each.
`programs.py` decides whether a program is interpreted or compiled.
"""
