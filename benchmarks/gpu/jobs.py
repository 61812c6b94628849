"""python -m benchmarks.gpu.jobs NAME ...: one line of counts for each. `compiled` runs this."""

import dataclasses
import json
import re
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples
from mgadmm_jax.base import device
from mgadmm_jax.models import QP, InverseCovariance, PenalizedQP, RobustPCA

from .. import generators
from .program import Program

# The model with 80 GB.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 80 * 2**30,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
Job = tuple[Callable[..., Any], list[tuple[int, ...]]]


def _penalized(F: Any, b: Any, H: Any, c: Any) -> Any:
    return mg.solve(PenalizedQP(mg.operators.Gram(F), b, H, c, 5.0)).solution.x


def _qps(P: Any, q: Any, G: Any, h: Any) -> Any:
    return jax.vmap(lambda q, h: mg.solve(QP(P, q, G, None, h)).solution.x)(q, h)


def _gradient(P: Any, q: Any, G: Any, h: Any) -> Any:
    return jax.grad(lambda q: (_qps(P, q, G, h) ** 2).sum())(q)


def _scaled(model: Any) -> Job:
    """A small model, with its data traced. The argument stands for 1."""

    def solve(one: Any) -> Any:
        traced = jax.tree.map(lambda a: one * a if isinstance(a, np.ndarray) else a, model)
        return mg.solve(traced)

    return solve, [()]


def _on_graphics_card(model: Any) -> Job:
    def solve(one: Any) -> Any:
        with device.assuming(device.GRAPHICS_CARD):
            return _scaled(model)[0](one)

    return solve, [()]


def jobs() -> dict[str, Job]:
    small: dict[str, Any] = examples()
    return {
        "(91), 8000 x 8000": (_penalized, [(800, 8000), (8000,), (8000, 8000), (8000,)]),
        "graphical lasso, p = 5000": (
            lambda S: mg.solve(InverseCovariance(S, 0.1)).solution.precision,
            [(5000, 5000)],
        ),
        "robust PCA, 20800 x 200": (
            lambda M: mg.solve(RobustPCA(M)).solution.low_rank,
            [(20800, 200)],
        ),
        "20,000 QPs": (_qps, [(50, 50), (20000, 50), (100, 50), (20000, 100)]),
        "gradient of a batch": (_gradient, [(6, 6), (40, 6), (10, 6), (40, 10)]),
        "exponential cones": (jax.vmap(mg.prox.ExponentialCone().project), [(1000, 3)]),
        "sparse QP": _scaled(generators.smoothing_qp(6000)),
        "completion": _scaled(generators.completion(200, 2, 0.5)),
        "simplex": _scaled(dataclasses.replace(small["Problem"], p=mg.prox.Simplex())),
        "SDP in float32": _on_graphics_card(small["SDP"]),
        **{name: _scaled(model) for name, model in small.items()},
    }


def counts(job: Job) -> dict[str, Any]:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    (gpu,) = topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x1"
    ).devices
    placed = jax.sharding.SingleDeviceSharding(gpu)
    arguments = [jax.ShapeDtypeStruct(shape, np.float64, sharding=placed) for shape in job[1]]
    executable = jax.jit(job[0], keep_unused=True).lower(*arguments).compile()
    text, memory = executable.as_text() or "", executable.memory_analysis()
    program = Program(text)
    return {
        "kernels": program.largest_innermost_loop(),
        "outside loops": program.cost(program.entry)["kernels"],
        "scratch": memory.temp_size_in_bytes / memory.argument_size_in_bytes,  # type: ignore[union-attr]
        "callbacks": len(re.findall(r'custom_call_target="\w*callback', text)),
        "trips": program.trips(),
    }


if __name__ == "__main__":
    known = jobs()
    for name in sys.argv[1:]:
        print(json.dumps({"case": name, **counts(known[name])}), flush=True)
