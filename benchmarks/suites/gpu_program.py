"""The program that XLA makes for an A100. Nothing here runs on a GPU."""

import mgadmm_jax as mg
from mgadmm_jax.base import device

from .. import generators, gpu
from ..harness import OURS, Rows

# The most kernels in an innermost loop, and the most scratch memory over the data.
TARGETS = {
    "(91), 8000 x 8000": (20, 2),
    "graphical lasso, p = 5000": (35, 20),
    "robust PCA, 20800 x 200": (20, 10),
    "20,000 QPs": (20, 15),
}
# What the estimate assumes: three quarters of the memory's peak rate, and common latencies.
BYTES_PER_SECOND = 1.5e12
SECONDS_PER_KERNEL = 4e-6
SECONDS_PER_ROUND_TRIP = 20e-6


def gpu_program(quick: bool) -> Rows:
    """Kernels, round trips and scratch memory, compiled for an A100."""
    for found in gpu.compiled(*list(TARGETS)[: 1 if quick else None]):
        (trip,), (kernels, scratch) = found["trips"], TARGETS[found["case"]]
        row = {
            "case": found["case"],
            "solver": OURS,
            "kernels": found["kernels"],
            "kernels per iteration, checks included": trip["kernels"] / trip["steps"],
            "round trips per check": 1 + trip.get("tests", 0),
            "per iteration": trip.get("inner_tests", 0),
            "scratch": found["scratch"],
        }
        if found["case"].startswith("(91)"):  # The others' library calls defy such an estimate.
            seconds = trip["bytes"] / BYTES_PER_SECOND + trip["kernels"] * SECONDS_PER_KERNEL
            seconds += row["round trips per check"] * SECONDS_PER_ROUND_TRIP
            row["megabytes per iteration"] = trip["bytes"] / trip["steps"] / 1e6
            row["estimated seconds per iteration"] = seconds / trip["steps"]
            row["iterations"] = None if quick else _iterations()
        yield row | {"verified": row["kernels"] <= kernels and row["scratch"] <= scratch}


def _iterations() -> int:
    """Those of the accelerator's route on (91), run on this machine."""
    with device.assuming(device.ACCELERATOR):
        return int(mg.solve(generators.penalized_qp(8000, 8000, False), tol=1e-5).iterations)
