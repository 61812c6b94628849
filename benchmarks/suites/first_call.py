"""The wait for a first answer in a new process, beside that of the first release."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples

from ..datasets import MissingDataError
from ..harness import OURS, Row, Rows, by_case, geometric_mean

RELEASE = "ffa34ac"
IN_RELEASE = 8  # of the examples
ROOT = Path(mg.__file__).parents[1]
# Prints the first call's time and whether it converged. The backend is started before.
_SCRIPT = """
import sys, time, jax
jax.config.update("jax_enable_compilation_cache", False)
import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples
model = examples()[sys.argv[1]]
jax.device_put(0.0).block_until_ready()
began = time.perf_counter()
solved = bool(mg.solve(model).converged)
print(time.perf_counter() - began, int(solved))
"""


def _first_call(folder: Path | str, name: str) -> tuple[float, bool]:
    """The package is imported from the working directory."""
    seconds, solved = subprocess.check_output(
        [sys.executable, "-c", _SCRIPT, name], cwd=folder
    ).split()
    return float(seconds), bool(int(solved))


def _unpack_release(folder: str) -> None:
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE, "mgadmm_jax"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        raise MissingDataError(f"this needs a clone whose history holds {RELEASE}") from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def first_call(quick: bool) -> Rows:
    """Each model's first call on a small problem in a new process: the best of three."""
    with tempfile.TemporaryDirectory() as released:
        _unpack_release(released)
        for index, name in enumerate(["NearestCorrelation"] if quick else examples()):
            folders: dict[str, Path | str] = {RELEASE: released} if index < IN_RELEASE else {}
            folders[OURS] = ROOT
            rounds = [
                [_first_call(at, name) for at in folders.values()] for _ in range(1 if quick else 3)
            ]
            for solver, runs in zip(folders, zip(*rounds, strict=True), strict=True):
                seconds, solved = min(runs)
                yield {"case": name, "solver": solver, "seconds": seconds, "verified": solved}


def over_release(rows: list[Row]) -> dict[str, Any]:
    pairs = (own for own in by_case(rows).values() if RELEASE in own)
    shares = (own[OURS]["seconds"] / own[RELEASE]["seconds"] for own in pairs)
    return {f"over {RELEASE}, geometric mean": geometric_mean(shares)}
