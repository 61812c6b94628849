"""Linear, quadratic and cone programs from public sets, beside the solvers made for them."""

from typing import Any

import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.base import device

from .. import checker, datasets
from ..harness import OURS, Row, Rows, by_case, geometric_mean, speedups, time_ours, time_peer
from ..peers import INFEASIBLE, UNBOUNDED, conic, quadratic

SECONDS = 20
SECONDS_FOR_A_QP = 10
COMPILING = 20  # more seconds, for a first call that has to
TOLERANCE = 1e-6
CERTIFICATES = INFEASIBLE, UNBOUNDED
LP_PEERS = [quadratic.scs, quadratic.clarabel, quadratic.highs]


def _ours(name: str, model: Any, limit: float = SECONDS, **options: Any) -> tuple[mg.Result, Row]:
    result, row = time_ours(name, model, time_limit=limit, max_iter=10**9, **options)
    if row["status"] in CERTIFICATES and not mg.verify(model, result):
        row["status"] = "an unsound certificate"
    return result, row


def _judged(
    row: Row, optimum: float, objective: float, violation: float, limit: float = SECONDS
) -> Row:
    """A claim is false if it is of the wrong kind, or the objective is off by over 1e-3."""
    if row["status"] in CERTIFICATES:
        infeasible = row["status"] == INFEASIBLE
        return row | {"verified": infeasible and optimum == np.inf, "false": optimum < np.inf}
    if row["status"] != "SOLVED":
        return row | {"verified": False, "false": False}
    error = checker.relative_error(objective, optimum) if optimum < np.inf else np.inf
    right = error <= 1e-4 and violation <= 1e-5 and row["first call"] <= limit
    return row | {"error": error, "violation": violation, "verified": right, "false": error > 1e-3}


def _race(
    collection: str,
    names: list[str],
    peers: list[Any],
    limit: float = SECONDS,
    compiling: float = 0,
    **options: Any,
) -> Rows:
    optima = {} if collection.endswith("infeasible") else _optima(collection)
    for name in names:
        qp, constant = datasets.quadratic_program(collection, name)
        result, row = _ours(name, qp, limit + compiling, **options)
        answers = [(result.solution.x, row | {"variables": len(qp.q)})]
        program = quadratic.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
        answers += [time_peer(name, p.__name__, p, program, TOLERANCE, limit=limit) for p in peers]
        for x, row in answers:
            objective = violation = np.nan
            if row["status"] == "SOLVED":
                objective, violation = checker.qp_objective(qp, x), checker.qp_violation(qp, x)
            yield _judged(
                row, optima.get(name, np.inf), objective + constant, violation, limit + compiling
            )


def _optima(collection: str) -> dict[str, float]:
    return {name: float(row["objective"]) for name, row in datasets.published(collection).items()}


def _quadratic_programs(quick: bool) -> list[str]:
    return ["QAFIRO"] if quick else datasets.names("maros_meszaros", ".mat")


def maros_meszaros(quick: bool) -> Rows:
    """Maros-Meszaros QPs at 1e-6, with 10 s for each solver."""
    peers = [quadratic.scs, quadratic.osqp]
    yield from _race(
        "maros_meszaros", _quadratic_programs(quick), peers, SECONDS_FOR_A_QP, repeat="once"
    )


def accelerators_route(quick: bool) -> Rows:
    """Maros-Meszaros by the accelerator's route, beside MPAX, with 10 s each once compiled."""
    options: Any = {"repeat": "once", "profile": device.ACCELERATOR}
    for name in _quadratic_programs(quick):
        ours, peer = _race(
            "maros_meszaros", [name], [quadratic.mpax], SECONDS_FOR_A_QP, COMPILING, **options
        )
        yield ours | {"verified": ours["verified"] and ours["seconds"] <= SECONDS_FOR_A_QP}
        yield peer


def netlib(quick: bool) -> Rows:
    """Netlib's LPs at 1e-6, with 20 s for each solver."""
    names = ["kb2"] if quick else datasets.names("netlib", ".mat")
    yield from _race("netlib", names, LP_PEERS, repeat="once")


def netlib_infeasible(quick: bool) -> Rows:
    """Netlib's infeasible LPs, with 20 s for each solver."""
    names = ["itest2"] if quick else datasets.names("netlib_infeasible", ".mat")
    yield from _race("netlib_infeasible", names, LP_PEERS, repeat="once")


def cblib(quick: bool) -> Rows:
    """Second-order, exponential and power cone programs at 1e-6, with 20 s for each solver."""
    optima = _optima("cblib")
    for name in ["rijc787"] if quick else datasets.names("cblib", ".npz"):
        model, constant = datasets.cone_program(name)
        result, row = _ours(name, model, repeat="once")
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
            summary[f"the same of first calls, over {solver}"] = geometric_mean(
                speedups(pair, "first call").values()
            )
    both = [
        own for own in by_case(rows).values() if own[OURS]["verified"] and own["scs"]["verified"]
    ]
    for solver in OURS, "scs":
        firsts = [own[solver]["first call"] for own in both] or [np.nan]
        summary[f"median first call of {solver}, where SCS and we succeed"] = np.median(firsts)
    missed = {case: own for case, own in by_case(rows).items() if not own[OURS]["verified"]}
    return summary | {
        "we miss": list(missed),
        "of which SCS gets": [case for case, own in missed.items() if own["scs"]["verified"]],
    }
