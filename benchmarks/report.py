"""Showing, storing and drawing the rows of a benchmark."""

import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

from .harness import Row, by_case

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


def store(path: Path, rows: list[Row], summary: dict[str, Any], quick: bool) -> None:
    record = {**environment(), "quick": quick, "summary": summary, "rows": rows}
    path.write_text(json.dumps(record, indent=1, default=lambda number: number.item()) + "\n")


def draw(path: Path, rows: list[Row], measure: str) -> None:
    """One line of marks for each solver. A cross is an answer that is not verified."""
    cases = list(by_case(rows))
    figure = Figure(figsize=(max(6.5, len(cases) / 6), 4.5), layout="constrained")
    ax = figure.subplots()
    for index, solver in enumerate(dict.fromkeys(row["solver"] for row in rows)):
        for verified, marker in ((True, "o"), (False, "x")):
            own = [r for r in rows if r["solver"] == solver and (r.get(measure) or 0) > 0]
            own = [r for r in own if bool(r["verified"]) == verified]
            places, values = [cases.index(r["case"]) for r in own], [r[measure] for r in own]
            ax.plot(places, values, marker, color=f"C{index}", label=solver if verified else None)
    if not any((row.get(measure) or 0) > 0 for row in rows):
        ax.set_ylim(0.1, 1)  # Noise can make every difference of two tiny times negative.
    ax.set_xticks(range(len(cases)), cases, rotation=90, fontsize="x-small")
    ax.set(ylabel=measure, yscale="log", title=f"{path.stem} on {environment()['device']}")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(path, dpi=110)
