"""Other solvers, each on its best formulation. No module here imports JAX at its top.

A peer is a function that imports its package and prepares its data, and then returns the call to be
timed. That call includes the peer's set-up, and returns the answer and whether it claims success,
or that there is no solution.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

INFEASIBLE, UNBOUNDED = "PRIMAL_INFEASIBLE", "DUAL_INFEASIBLE"
Claim = bool | str
Timed = Callable[[], tuple[Any, Claim]]


def call_in_child(pipe: Any, prepare: Callable[..., Timed], args: tuple) -> None:
    """Send "started", and then the answer, the status and the time."""
    warnings.simplefilter("ignore")
    try:
        solve = prepare(*args)
        pipe.send("started")
        times: list[float] = []
        while len(times) < 3 and sum(times) < 0.5:
            began = time.perf_counter()
            answer, claim = solve()
            times.append(time.perf_counter() - began)
        status = claim if isinstance(claim, str) else "SOLVED" if claim else "unsolved"
        pipe.send((answer, status, min(times)))
    except ImportError:
        pipe.send((None, "missing", None))
    except Exception as error:  # Any failure of a peer is a result to report.
        pipe.send((None, f"failed: {type(error).__name__}", None))
