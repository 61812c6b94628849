"""Measurements that need a process of their own: peak memory and first calls."""

import concurrent.futures
import multiprocessing
import re
import resource
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mgadmm_jax as mg


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def resident_megabytes(peak: bool) -> float:
    """The process's memory on the host. Without Linux's /proc, always the peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return usage / (1e6 if sys.platform == "darwin" else 1e3)
    return int(re.findall(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status.read_text())[0]) / 1e3


def _solve_and_measure(build: Callable[..., Any], *args: Any) -> tuple[float, float]:
    before = resident_megabytes(peak=False)
    warnings.simplefilter("ignore", mg.ConvergenceWarning)
    mg.solve(build(*args), max_iter=50)
    return before, resident_megabytes(peak=True)


def peak_megabytes(build: Callable[..., Any], *args: Any) -> tuple[float, float]:
    """A new process's memory after its imports, and its peak once it has built and run a model."""
    return in_new_process(_solve_and_measure, build, *args)
