"""Linear and cone programs from public sets, beside SCS, Clarabel and HiGHS."""

from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg

from .. import checker, datasets
from ..harness import OURS, Row, Rows, by_case, geometric_mean, speedups, time_ours, time_peer
from ..peers import INFEASIBLE, UNBOUNDED, conic, quadratic

SECONDS = 20
TOLERANCE = 1e-6
CERTIFICATES = INFEASIBLE, UNBOUNDED


def _ours(name: str, model: Any) -> tuple[mg.Result, Row]:
    result, row = time_ours(name, model, time_limit=SECONDS, max_iter=10**9)
    if row["status"] in CERTIFICATES and not mg.verify(model, result):
        row["status"] = "an unsound certificate"
    jax.clear_caches()  # Each problem has its own shapes.
    return result, row


def _judged(row: Row, optimum: float, objective: float, violation: float) -> Row:
    """A claim is false if it is of the wrong kind, or the objective is off by over 1e-3."""
    if row["status"] in CERTIFICATES:
        infeasible = row["status"] == INFEASIBLE
        return row | {"verified": infeasible and optimum == np.inf, "false": optimum < np.inf}
    if row["status"] != "SOLVED":
        return row | {"verified": False, "false": False}
    error = checker.relative_error(objective, optimum) if optimum < np.inf else np.inf
    right = error <= 1e-4 and violation <= 1e-5 and row["seconds"] <= SECONDS
    return row | {"error": error, "violation": violation, "verified": right, "false": error > 1e-3}


def _linear_programs(collection: str, names: list[str], optima: dict[str, float]) -> Rows:
    for name in names:
        lp, constant = datasets.quadratic_program(collection, name)
        result, row = _ours(name, lp)
        answers = [(result.solution.x, row)]
        program = quadratic.Program(lp.P, lp.q, lp.A, lp.l, lp.u)
        for peer in (quadratic.scs, quadratic.clarabel, quadratic.highs):
            answers.append(time_peer(name, peer.__name__, peer, program, TOLERANCE, limit=SECONDS))
        for x, row in answers:
            figures = np.nan, np.nan
            if row["status"] == "SOLVED":
                figures = checker.qp_objective(lp, x) + constant, checker.qp_violation(lp, x)
            yield _judged(row, optima.get(name, np.inf), *map(float, figures))


def _optima(collection: str) -> dict[str, float]:
    return {name: float(row["objective"]) for name, row in datasets.published(collection).items()}


def netlib(quick: bool) -> Rows:
    """Netlib's LPs at 1e-6, with 20 s for each solver."""
    names = ["kb2"] if quick else datasets.names("netlib", ".mat")
    yield from _linear_programs("netlib", names, _optima("netlib"))


def netlib_infeasible(quick: bool) -> Rows:
    """Netlib's infeasible LPs, with 20 s for each solver."""
    names = ["itest2"] if quick else datasets.names("netlib_infeasible", ".mat")
    yield from _linear_programs("netlib_infeasible", names, {})


def cblib(quick: bool) -> Rows:
    """Second-order, exponential and power cone programs at 1e-6, with 20 s for each solver."""
    optima = _optima("cblib")
    for name in ["rijc787"] if quick else datasets.names("cblib", ".npz"):
        model, constant = datasets.cone_program(name)
        result, row = _ours(name, model)
        answers, data = [(result.solution.x, row)], (model.q, model.A, model.b, dict(model.cones))
        for peer in (conic.scs, conic.clarabel):
            answers.append(time_peer(name, peer.__name__, peer, *data, TOLERANCE, limit=SECONDS))
        for x, row in answers:
            figures = np.nan, np.nan
            if row["status"] == "SOLVED":
                figures = model.q @ x + constant, checker.cone_violation(model, x)
            yield _judged(row, optima[name], *map(float, figures))


def standings(rows: list[Row]) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    for solver in dict.fromkeys(row["solver"] for row in rows):
        own = [row for row in rows if row["solver"] == solver]
        summary[f"false claims of {solver}"] = [row["case"] for row in own if row["false"]]
        if solver != OURS:
            pair = [row for row in rows if row["solver"] in (OURS, solver)]
            summary[f"speed-up over {solver} where both succeed"] = geometric_mean(
                speedups(pair).values()
            )
    missed = {case: own for case, own in by_case(rows).items() if not own[OURS]["verified"]}
    return summary | {
        "we miss": list(missed),
        "of which SCS gets": [case for case, own in missed.items() if own["scs"]["verified"]],
    }
