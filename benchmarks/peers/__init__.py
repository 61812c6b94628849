"""Other solvers, each on its best formulation. No module here imports JAX at its top.

A peer is a function that imports its package and prepares its data, and then returns the call to be
timed. That call includes the peer's set-up, and returns the answer and whether it claims success,
or that there is no solution.
"""

from collections.abc import Callable
from typing import Any

INFEASIBLE, UNBOUNDED = "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE"
Claim = bool | str
Timed = Callable[[], tuple[Any, Claim]]
