"""A plain call: the compiled loop in slices, so that the clock and Ctrl-C get through."""

import time

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..base.pytrees import Tree
from .compiler import compiled_for
from .job import Job
from .programs import conclude, resume, set_up
from .progress import Display
from .result import Result
from .status import RUNNING
from .warm_start import WarmStart

SLICE_SECONDS = 0.5
# An iteration can become this many times dearer, when polishing starts.
SLICE_GROWTH = 4


class Clock:
    """The time left. Processes that share a problem all read the first one's clock."""

    def __init__(self, limit: float | None, data: Tree) -> None:
        leaves = jax.tree.leaves(data)
        self._shared = not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves)
        self._deadline = self.now() + (np.inf if limit is None else limit)

    def now(self) -> float:
        if not self._shared:
            return time.perf_counter()
        with jax.enable_x64(True):
            return float(multihost_utils.broadcast_one_to_all(np.float64(time.perf_counter())))

    def left(self) -> float:
        return self._deadline - self.now()


def solve_in_slices(job: Job, warm: WarmStart | None, clock: Clock, verbose: bool) -> Result:
    """Solve a job whose data is concrete."""
    job = jax.tree.map(_on_device, job)
    plan, carry = compiled_for(job, set_up)(job, warm)
    advance = compiled_for(job, resume, "carry")
    if not isinstance(job.options.x_step, str) or not isinstance(job.options.y_step, str):
        _require_admissible(plan.admissible)
    count, length, display = 0, 1, Display()
    try:
        while True:
            began = clock.now()
            carry = advance(job, plan, carry, np.int32(count + length))
            report = carry.report
            status, reached = int(report.status), int(carry.count)
            if verbose:
                display.show(True, *vars(report.record).values())
            left = clock.left()
            if status != RUNNING or left <= 0:
                return compiled_for(job, conclude)(job, plan, carry)
            rate = (reached - count) / max(clock.now() - began, 1e-6)
            count = reached
            length = 1 + int(min(rate * min(SLICE_SECONDS, left), SLICE_GROWTH * count))
    finally:
        display.close()


def _on_device(leaf: Tree) -> Tree:
    """Large arrays are moved once, not for each slice. Small ones are cheaper to pass."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > 4096 else leaf


def _require_admissible(admissible: jax.Array) -> None:
    if not admissible:
        raise ValueError(
            "the operator given as x_step or y_step is not admissible at this sigma and rho: it "
            "must satisfy (63), (65) and (66), and make the Hessian diagonal beside a prox term"
        )
