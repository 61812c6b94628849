"""Timing a call in this process."""

import collections
import contextlib
import ctypes
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import jax

# A call is repeated this often, or until the repeats have taken this long.
REPEATS = 5
REPEATING_SECONDS = 2.0
ROUNDS = 4


def keep_freed_memory() -> None:
    """Have glibc reuse what a call has freed, and not fetch it from the kernel again.

    The kernel's price for fresh pages differs several times between machines, and between two runs
    on one. That can be most of the time of a solver that allocates much.
    """
    trim_threshold, top_pad, mmap_max = -1, -2, -4
    with contextlib.suppress(AttributeError, OSError, TypeError):
        for option, value in (trim_threshold, 2**31 - 1), (top_pad, 2**27), (mmap_max, 0):
            ctypes.CDLL(None).mallopt(option, value)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def repeated(call: Callable[[], Any], least: int = 1) -> tuple[Any, float]:
    """The last result, and the shortest time."""
    times: list[float] = []
    while len(times) < least or (len(times) < REPEATS and sum(times) < REPEATING_SECONDS):
        result, seconds = timed(call)
        times.append(seconds)
    return result, min(times)


def _to_the_end(run: Callable[[int], Any], count: int) -> None:
    jax.block_until_ready(run(count))


def per_iteration(runs: dict[str, Callable[[int], Any]], count: int) -> dict[str, float]:
    """The time of one iteration, from runs of two lengths. The contenders take turns."""
    best: dict[tuple[str, int], float] = collections.defaultdict(lambda: math.inf)
    for _, name, length in itertools.product(range(ROUNDS), runs, (count, 3 * count)):
        seconds = timed(functools.partial(_to_the_end, runs[name], length))[1]
        best[name, length] = min(best[name, length], seconds)
    return {name: (best[name, 3 * count] - best[name, count]) / (2 * count) for name in runs}
