"""python -m benchmarks.device_report [TESTS]: a short table to paste into a report."""

import sys
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.base import device

from . import generators, report
from .harness import time_ours


def cases(size: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    M = rng.normal(size=(size, 3)) @ rng.normal(size=(3, size // 10))
    return {
        f"(91), {size} x {size}": generators.penalized_qp(size, size, False),
        f"graphical lasso, p = {size // 4}": mg.models.InverseCovariance(
            np.cov(rng.normal(size=(size // 4, size))), 0.03
        ),
        f"robust PCA, {size} x {size // 10}": mg.models.RobustPCA(
            M + 9 * (rng.random(M.shape) < 0.05)
        ),
        f"sparse QP, n = {5 * size}": generators.smoothing_qp(5 * size),
    }


def table(size: int, tests: str) -> str:
    found = report.environment()
    precision = "slow" if device.profile_of(()).slow_float64 else "fast"
    lines = [
        f"mgadmm_jax {mg.__version__}, JAX {jax.__version__}, Python {found['python']}",
        f"{jax.device_count()} x {found['device']}, float64 taken as {precision}; tests {tests}",
        "",
        "| case | status | verified | iterations | first call | repeated call |",
        "|---|---|---|--:|--:|--:|",
    ]
    for case, model in cases(size).items():
        result, row = time_ours(case, model, time_limit=120)
        cells = row["status"], mg.verify(model, result).ok, row["iterations"]
        times = row["first call"], row["seconds"]
        lines.append("| {} | {} | {} | {} | {:.2f} | {:.3f} |".format(case, *cells, *times))
    return "\n".join(lines)


if __name__ == "__main__":
    outcome = " ".join(sys.argv[1:]) or "not run"
    print("\n" + table(2000, outcome))
    sys.exit(outcome == "FAILED")
