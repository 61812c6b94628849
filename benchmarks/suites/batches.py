"""A batch of control QPs that share their matrices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg

from .. import checker, generators
from ..harness import OURS, Row, Rows, seconds_of, time_peer
from ..peers import quadratic as peers

TOLERANCE = 1e-6


def _ours(batch: mg.models.QP) -> Callable[..., Any]:
    def member(q: Any, u: Any) -> Any:
        result = mg.solve(dataclasses.replace(batch, q=q, u=u))
        return result.solution.x, result.converged

    return member


def _qpax(batch: mg.models.QP) -> Callable[..., Any]:
    import qpax

    def member(q: Any, u: Any) -> Any:
        found = qpax.solve_qp(
            batch.P, q, np.zeros((0, len(q))), np.zeros(0), batch.A, u, solver_tol=TOLERANCE
        )
        return found[0], found[4] == 1

    return member


def _under_vmap(
    case: str, solver: str, make: Callable[..., Any], batch: mg.models.QP
) -> tuple[Any, Row]:
    row: Row = {"case": case, "solver": solver}
    with jax.enable_x64(True):
        try:
            solve = jax.jit(jax.vmap(make(batch)))
        except ImportError:
            return None, row | {"status": "missing", "seconds": None}
        program, row["compile"] = seconds_of(lambda: solve.lower(batch.q, batch.u).compile())
        (x, solved), row["seconds"] = seconds_of(
            lambda: jax.device_get(program(batch.q, batch.u)), 3
        )
    row["working megabytes"] = program.memory_analysis().temp_size_in_bytes / 1e6
    return x, row | {"status": "SOLVED" if solved.all() else "unsolved"}


def control_batch(quick: bool) -> Rows:
    """2,000 control QPs under vmap against qpax, OSQP and DAQP, and then 20,000."""
    for count in [8] if quick else [2000, 20_000]:
        batch, case = generators.control_batch(count), f"{count} QPs"
        program = peers.Program(batch.P, batch.q, batch.A, batch.l, batch.u)
        exact = time_peer(case, "osqp", peers.osqp_loop, program, 1e-9, limit=300)[0]
        answers = [_under_vmap(case, OURS, _ours, batch)]
        if count == 2000:
            answers.append(_under_vmap(case, "qpax", _qpax, batch))
        for peer in (peers.osqp_loop, peers.daqp_loop):
            answers.append(time_peer(case, peer.__name__, peer, program, TOLERANCE, limit=300))
        for x, row in answers:
            error = np.inf
            if x is not None and exact is not None:
                optima = checker.qp_objective(batch, exact)
                errors = abs(checker.qp_objective(batch, x) - optima) / (1 + abs(optima))
                error = float(max(errors.max(), checker.qp_violation(batch, x).max()))
            yield row | {"error": error, "verified": error <= 1e-5}
