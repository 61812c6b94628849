"""The time that a plain call has left, and how much work fits into one slice of it."""

import concurrent.futures
import contextvars
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..base.arrays import x64_is_on
from ..base.pytrees import Tree, full_precision

T = TypeVar("T")

SLICE_SECONDS = 0.5
SLICE_GROWTH = 8
GRACE_SECONDS = 0.6


class OutOfTimeError(Exception):
    """Work that cannot be sliced has outlasted the limit."""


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

    def within_limit(self, work: Callable[[], T]) -> T:
        """`work()`, such as compiling or factorising. If it is late, it ends in the background."""
        if self._deadline == np.inf or self._shared:
            return work()
        if (wait := self.left() + GRACE_SECONDS) <= 0:
            raise OutOfTimeError
        x64, device = x64_is_on(), jax.config.jax_default_device  # type: ignore[attr-defined]

        def task() -> T:
            with jax.enable_x64(x64), jax.default_device(device):  # Each thread has its own.
                return full_precision(work)()

        pool = concurrent.futures.ThreadPoolExecutor(1)
        outcome = pool.submit(contextvars.copy_context().run, task)
        pool.shutdown(wait=False)
        if not concurrent.futures.wait([outcome], wait).done:
            raise OutOfTimeError
        return outcome.result()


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
