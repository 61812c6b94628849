"""Showing and storing the rows of a benchmark."""

import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any

import jax

PACKAGES = "mgadmm-jax jax jaxlib numpy scipy"
PEERS = (
    "osqp scs clarabel piqp daqp qpax mpax moreau scikit-learn skglm gglasso pyrpca scikit-image"
)


def environment() -> dict[str, Any]:
    device, versions = jax.devices()[0], {}
    for package in PACKAGES.split() + PEERS.split():
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return {
        "device": f"{device.platform} ({device.device_kind})",
        "processor": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": versions,
    }


def line(fields: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return "  ".join(f"{name}={text(value)}" for name, value in fields.items() if value is not None)


def store(path: Path, record: dict[str, Any]) -> None:
    path.write_text(json.dumps(record, indent=1, default=lambda number: number.item()) + "\n")
