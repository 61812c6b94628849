"""Compiling for an A100 with no GPU present, and reading what the compiler has made."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..datasets import MissingDataError

# Where the Makefile puts XLA's plugin. On the import path, JAX would look for a GPU at each start.
PLUGIN = Path(sys.prefix) / "gpu-compiler"


def compiled(*names: str) -> Iterator[dict[str, Any]]:
    """The counts of these `jobs`, from a process of their own."""
    nvcc = shutil.which("nvcc")
    if not (nvcc and (PLUGIN.is_dir() or importlib.util.find_spec("jax_plugins"))):
        raise MissingDataError("compiling for a GPU needs nvcc, and `make gpu-compiler`")
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "PYTHONPATH": os.pathsep.join(map(str, (Path(__file__).parents[2], PLUGIN))),
        "XLA_FLAGS": "--xla_gpu_autotune_level=0 "
        f"--xla_gpu_cuda_data_dir={Path(nvcc).resolve().parents[1]}",
    }
    command = [sys.executable, "-m", f"{__name__}.jobs", *names]
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    if child.returncode:
        raise RuntimeError(f"compiling for a GPU has failed:\n{child.stderr[-3000:]}")
    return map(json.loads, child.stdout.splitlines())
