"""The time that a plain call has left, and how much work fits into one slice of it."""

import concurrent.futures
import contextvars
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..base.arrays import x64_is_on
from ..base.pytrees import Tree, full_precision
from ..interpreter.walk import abandoned

T = TypeVar("T")

SLICE_SECONDS = 0.5
SLICE_GROWTH = 8
LONGEST_SLICE = 2**29
UNTIMED_SHARE = 0.25  # of the steps so far
GRACE_SECONDS = 0.6


class OutOfTimeError(Exception):
    """The limit has passed."""


class Clock:
    """The time left. Processes that share a problem all read the first one's clock."""

    def __init__(self, limit: float | None, data: Tree) -> None:
        leaves = jax.tree.leaves(data)
        self._shared = not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves)
        self.is_limited = limit is not None
        self._deadline = np.inf if limit is None else self.now() + limit

    def now(self) -> float:
        if not self._shared:
            return time.perf_counter()
        with jax.enable_x64(True):
            return float(multihost_utils.broadcast_one_to_all(np.float64(time.perf_counter())))

    def left(self) -> float:
        return self._deadline - self.now() if self.is_limited else np.inf

    def require_time(self) -> None:
        if self.left() <= 0:
            raise OutOfTimeError

    def within_limit(self, work: Callable[[], T]) -> T:
        """`work()`, which is abandoned if it runs far over the limit. It stops as soon as it can.

        Work that begins after the limit is what a result needs, and is waited for.
        """
        if not self.is_limited or self._shared or (left := self.left()) <= 0:
            return work()
        x64, device = x64_is_on(), jax.config.jax_default_device  # type: ignore[attr-defined]

        unwanted = threading.Event()

        def task() -> T:
            abandoned.set(unwanted)
            with jax.enable_x64(x64), jax.default_device(device):  # Each thread has its own.
                return full_precision(work)()

        pool = concurrent.futures.ThreadPoolExecutor(1)
        outcome = pool.submit(contextvars.copy_context().run, task)
        pool.shutdown(wait=False)
        try:
            if not concurrent.futures.wait([outcome], min(left + GRACE_SECONDS, 1e6)).done:
                raise OutOfTimeError
        finally:
            unwanted.set()
        return outcome.result()


class Slicer:
    """Sizes the slices of one phase by the speed of the slice before."""

    def __init__(self, clock: Clock, first: float) -> None:
        self._clock, self._taken, self.length = clock, 0, max(1, int(first))
        self.affordable = LONGEST_SLICE  # the steps that fit into the time that is left

    def begin(self) -> None:
        self._began = self._clock.now()

    def end(self, steps: float, timed: bool) -> None:
        """Size the next slice after one of these `steps`: by time if `timed`, or by count."""
        self._taken += int(steps)
        if steps < self.length:  # It was cut short, and says little.
            return
        fitting = max(self.length, self._taken * UNTIMED_SHARE)
        if timed:
            rate = steps / max(self._clock.now() - self._began, 1e-6)
            self.affordable = int(min(rate * max(self._clock.left(), 0), LONGEST_SLICE))
            fitting = min(rate * SLICE_SECONDS, self.affordable)
        self.length = max(1, int(min(fitting, SLICE_GROWTH * self.length, LONGEST_SLICE)))
