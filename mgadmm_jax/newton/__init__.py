"""The second phase of a solve, and the derivatives of a solution, from one linear system."""
