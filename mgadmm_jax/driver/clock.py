"""The time that a plain call has left, and how much work fits into one slice of it."""

import time

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..base.pytrees import Tree

SLICE_SECONDS = 0.5
SLICE_GROWTH = 8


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


class Slicer:
    """Sizes the slices of one kind of work by the speed of the slice before."""

    def __init__(self, clock: Clock, first: float) -> None:
        self._clock, self.length = clock, max(1, int(first))

    def begin(self) -> None:
        self._began = self._clock.now()

    def end(self, done: int) -> None:
        rate = done / max(self._clock.now() - self._began, 1e-6)
        fitting = rate * min(SLICE_SECONDS, max(self._clock.left(), 0))
        self.length = 1 + int(min(fitting, SLICE_GROWTH * max(done, self.length), 2**29))
