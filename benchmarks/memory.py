"""The memory of a process."""

import re
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mgadmm_jax as mg

from .processes import in_new_process


def resident_megabytes(peak: bool) -> float:
    """The process's memory on the host. Without Linux's /proc, always the peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return usage / (1e6 if sys.platform == "darwin" else 1e3)
    return int(re.findall(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status.read_text())[0]) / 1e3


def _solve_and_measure(build: Callable[..., Any], args: tuple, method: Any) -> tuple[float, float]:
    before = resident_megabytes(peak=False)
    mg.solve(build(*args), method=method, max_iter=50)
    return before, resident_megabytes(peak=True)


def peak_megabytes(
    build: Callable[..., Any], *args: Any, method: Any = None
) -> tuple[float, float]:
    """A new process's memory after its imports, and its peak once it has built and run a model."""
    return in_new_process(_solve_and_measure, build, args, method)
