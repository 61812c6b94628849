"""Quadratic programs from public sets."""

from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.base import device
from mgadmm_jax.operators.factorability import ALWAYS_FACTORISED
from mgadmm_jax.results.status import quietly

from .. import checker, datasets, generators
from ..harness import Row, Rows, geometric_mean, speedups, time_ours, time_peer
from ..peers import quadratic as peers

SECONDS = 10
TOLERANCE = 1e-6


def maros_meszaros(quick: bool) -> Rows:
    """Maros-Meszaros QPs at 1e-6, with 10 s for each solver."""
    optima = datasets.published("maros_meszaros")
    names = ["QAFIRO"] if quick else datasets.names("maros_meszaros", ".mat")
    for name in names:
        qp, constant = datasets.maros_meszaros(name)
        result, row = time_ours(name, qp, time_limit=SECONDS, max_iter=10**9)
        jax.clear_caches()  # Each problem has its own shapes.
        answers = [(result.solution.x, row)]
        for peer in (peers.scs, peers.osqp):
            program = peers.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
            answers.append(time_peer(name, peer.__name__, peer, program, TOLERANCE, limit=SECONDS))
        for x, row in answers:
            yield _judged(qp, float(optima[name]["objective"]), constant, x, row)


def _judged(qp: Any, optimum: float, constant: float, x: Any, row: Row) -> Row:
    if row["status"] != "SOLVED":
        return row | {"verified": False}
    error = checker.relative_error(checker.qp_objective(qp, x) + constant, optimum)
    right = error <= 1e-4 and checker.qp_violation(qp, x) <= 1e-5
    return row | {"error": error, "verified": bool(right and row["seconds"] <= SECONDS)}


def without_host_factor(quick: bool) -> Rows:
    """Maros-Meszaros by the accelerator's route, against MPAX, with 10 s for each."""
    optima = datasets.published("maros_meszaros")
    limits: dict[str, Any] = {"time_limit": SECONDS, "max_iter": 10**9}
    for name in ["QAFIRO"] if quick else datasets.names("maros_meszaros", ".mat"):
        qp, constant = datasets.maros_meszaros(name)
        optimum = float(optima[name]["objective"])
        with device.assuming(device.CPU), quietly():
            by_cpu = mg.solve(qp, **limits)
        with device.assuming(device.ACCELERATOR):
            result, row = time_ours(name, qp, **limits)
        jax.clear_caches()
        row |= {"variables": len(qp.q), "CPU route": int(by_cpu.iterations * by_cpu.converged)}
        yield _judged(qp, optimum, constant, result.solution.x, row)
        if not quick:
            program = peers.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
            answer = time_peer(name, "mpax", peers.mpax, program, TOLERANCE, limit=SECONDS)
            yield _judged(qp, optimum, constant, *answer)


def over_cpu_route(rows: list[Row]) -> dict[str, Any]:
    """Medians where the CPU's route solves. A run of ours that fails counts as endless."""
    summary = {}
    for name, least in {"all": 0, "without a dense x-step": ALWAYS_FACTORISED}.items():
        own = [row for row in rows if row.get("CPU route") and row["variables"] > least]
        ratios = [r["iterations"] / r["CPU route"] if r["verified"] else np.inf for r in own]
        solved = [ratio for ratio in ratios if ratio < np.inf]
        summary[f"iterations over the CPU route, {name}"] = np.median(ratios or [np.nan])
        summary[f"the same for the {len(solved)} that both solve"] = np.median(solved or [np.nan])
    return summary


def standings(rows: list[Row]) -> dict[str, Any]:
    false_claims = {
        f"{solver} says solved, off by over 1e-3": [
            row["case"] for row in rows if row["solver"] == solver and row.get("error", 0) > 1e-3
        ]
        for solver in dict.fromkeys(row["solver"] for row in rows)
    }
    ratios = speedups(row for row in rows if row["solver"] != "osqp").values()
    return false_claims | {"speed-up over scs where both solve": geometric_mean(ratios)}


def control(quick: bool) -> Rows:
    """Control QPs from robotics at 1e-9, against Clarabel's objective."""
    for name in ["LIPMWALK4", "LIPMWALK10"] if quick else datasets.names("mpc", ".npz"):
        qp = datasets.control_qp(name)
        program = peers.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
        x, peer = time_peer(name, "clarabel", peers.clarabel, program, 1e-9, limit=SECONDS)
        result, row = time_ours(name, qp, tol=1e-9)
        yield peer | {"verified": peer["status"] == "SOLVED"}
        objectives = (checker.qp_objective(qp, own) for own in (result.solution.x, x))
        error = float("inf") if x is None else checker.relative_error(*objectives)
        feasible = checker.qp_violation(qp, result.solution.x) <= 1e-8
        yield row | {
            "error": error,
            "verified": bool(result.converged and feasible and error <= 1e-6),
        }


def convex_fit(quick: bool) -> Rows:
    """A convex fit to 3,000 noisy points, against Clarabel."""
    for name, power in {"parabola": 2.0, "concave": 0.5}.items():
        curve = np.linspace(0, 1, 40 if quick else 3000) ** power
        qp = generators.convex_fit(curve + 0.1 * np.random.default_rng(0).normal(size=len(curve)))
        program = peers.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
        optimum = checker.convex_fit_optimum(qp)
        result, ours = time_ours(name, qp)
        peer = time_peer(name, "clarabel", peers.clarabel, program, TOLERANCE, limit=SECONDS)
        for x, row in ((result.solution.x, ours), peer):
            error = float("inf")
            if row["status"] == "SOLVED":
                error = checker.relative_error(checker.qp_objective(qp, x), optimum)
                error = max(error, checker.qp_violation(qp, x))
            yield row | {"error": error, "verified": error <= 1e-4}
