"""CVXPY's problems: a solver for them, and a layer for JAX. Needs the `cvxpy` extra."""

from ..base.extras import needs_extra

with needs_extra("cvxpy", __name__):
    from .layer import CvxpyLayer
    from .solver import MGADMMSolver

__all__ = ["CvxpyLayer", "MGADMMSolver"]
