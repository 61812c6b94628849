"""The wait for a first answer, and the cost of choosing between NumPy and the compiler."""

import subprocess
import sys
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg

from .. import bare_loops, composite_cases, everyday, generators
from ..harness import OURS, Row, Rows, by_case, geometric_mean, start_backend, time_ours
from ..processes import in_new_process
from ..timing import timed

BARE = "a bare loop"
ROUNDS = 3


def _bare_wait() -> float:
    rng = np.random.default_rng(0)
    data = np.eye(30), rng.normal(size=30), rng.normal(size=(40, 30)), rng.random(40)
    start_backend()
    with jax.enable_x64(True):
        return timed(lambda: bare_loops.small_qp(*data).block_until_ready())[1]


def first_call(quick: bool) -> Rows:
    """A dozen everyday problems in a new process, in turns with the wait for a bare jitted loop."""
    for name, build in list(everyday.CASES.items())[: 1 if quick else None]:
        model, rows, bare = build(), [], []
        for number in range(1 if quick else ROUNDS):
            result, row = time_ours(name, model, repeat=number == 0 and not quick)
            rows.append(row)
            bare.append(in_new_process(_bare_wait))
        first = float(np.median([row["first call"] for row in rows]))
        right = bool(result.converged and mg.verify(model, result))
        yield rows[0] | {"first call": first, "verified": right}
        yield {"case": name, "solver": BARE, "first call": float(np.median(bare)), "verified": True}


def over_bare_loop(rows: list[Row]) -> dict[str, Any]:
    bare = float(np.median([row["first call"] for row in rows if row["solver"] == BARE]))
    ratios = [row["first call"] / bare for row in rows if row["solver"] == OURS]
    return {BARE: bare, "over it, geometric mean": geometric_mean(ratios), "at most": max(ratios)}


# Each prints a number on which both versions must agree.
_CROSS_VALIDATION = """
import numpy as np
from {} import GraphicalLassoCV
rng = np.random.default_rng(0)
X = rng.normal(size=(200, 50))
X[:, 1:] += 0.6 * X[:, :-1]
print(GraphicalLassoCV().fit(X).score(X))
"""
_CVXPY = """
import cvxpy as cp, numpy as np
{}
rng = np.random.default_rng(0)
F, b, x = rng.normal(size=(40, 30)), rng.normal(size=40), cp.Variable(30)
cost = cp.sum_squares(F @ x - b) + cp.norm1(x)
problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x <= 0.3])
print(problem.solve(solver={}))
"""
_SCRIPTS = {
    "GraphicalLassoCV": {
        OURS: _CROSS_VALIDATION.format("mgadmm_jax.estimators"),
        "scikit-learn": _CROSS_VALIDATION.format("sklearn.covariance"),
    },
    "CVXPY": {
        OURS: _CVXPY.format("from mgadmm_jax.cvxpy_backend import MGADMMSolver", "MGADMMSolver()"),
        "scs": _CVXPY.format("", "'SCS'"),
    },
}
IMPORT = "importing JAX"


def _run_script(script: str) -> tuple[float, float]:
    command = [sys.executable, "-W", "ignore", "-c", script]
    return timed(lambda: float(subprocess.check_output(command)))


def scripts(quick: bool) -> Rows:
    """Whole scripts with their imports: a cross-validated graphical lasso, and a CVXPY problem."""
    for case, versions in list(_SCRIPTS.items())[-1 if quick else 0 :]:
        versions = versions | {IMPORT: "import jax; print(0)"}
        rounds = [list(map(_run_script, versions.values())) for _ in range(1 if quick else 5)]
        (ours, peer, _), times = np.median(rounds, axis=0).T
        for solver, seconds in zip(versions, times, strict=True):
            right = bool(abs(ours - peer) <= 1e-3 * abs(peer))
            yield {"case": case, "solver": solver, "seconds": float(seconds), "verified": right}


def over_peers(rows: list[Row]) -> dict[str, Any]:
    summary = {}
    for case, own in by_case(rows).items():
        ours, peer, importing = (row["seconds"] for row in own.values())
        summary[f"{case}, less JAX's import, over the peer"] = (ours - importing) / peer
    return summary


def _all_calls(model: Any, calls: int, options: dict[str, Any]) -> tuple[bool, float]:
    start_backend()
    expected = mg.Status.MAX_ITERATIONS if options.get("tol") == 0 else mg.Status.SOLVED
    return timed(lambda: all(mg.solve(model, **options).status == expected for _ in range(calls)))


def switching(quick: bool) -> Rows:
    """Long and repeated solves in a new process: by default, always compiled, and never."""
    small, image = (
        generators.penalized_qp(60, 20, False),
        composite_cases.statement("TV denoising", 1),
    )
    jobs: dict[str, tuple] = {
        "a small (91), 3 times": (small, 3, {}),
        "a small (91), 30 times": (small, 30, {}),
        "a small (91), 150 times": (small, 150, {}),
        "a small (91), 600 times": (small, 600, {}),
        "a small (91), 100,000 iterations": (small, 1, {"tol": 0}),
        "(91) at 1000 x 1000": (generators.penalized_qp(1000, 1000, False), 1, {}),
        "the same, 20 times": (generators.penalized_qp(1000, 1000, False), 20, {}),
        "total variation, 128 x 128": (image, 1, {}),
        "the same, 5 times": (image, 5, {}),
    }
    for case, (model, calls, options) in list(jobs.items())[: 1 if quick else None]:
        for solver, compile in {OURS: None, "always": True, "never": False}.items():
            right, seconds = in_new_process(
                _all_calls, model, calls, options | {"compile": compile}
            )
            yield {"case": case, "solver": solver, "seconds": seconds, "verified": right}


def over_the_better(rows: list[Row]) -> dict[str, Any]:
    return {
        f"over the better, {case}": own[OURS]["seconds"]
        / min(own["always"]["seconds"], own["never"]["seconds"])
        for case, own in by_case(rows).items()
    }
