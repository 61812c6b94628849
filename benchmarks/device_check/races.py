"""A large batch beside qpax, and large sparse LPs beside MPAX."""

from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg

from .. import batch_programs, checker, datasets, generators
from ..peers import quadratic
from ..peers.batched import Batch
from ..timing import repeated, timed
from .runner import WRONG, Row, Run, accelerators_route, outcome_of

MEMBERS = 20_000
JUDGED_MEMBERS = 200

TOLERANCE = 1e-4
ACCURACY = 1e-3  # of the objective and the constraints
SECONDS = 8  # for each solver and program
FIRST_SECONDS = 50  # for our first call, which compiles each phase as it comes due


def batch(solver: str, gradient: bool, run: Run, **changes: Any) -> Row:
    """Control QPs that share their matrices. All must be solved, and a sample is judged."""
    qp = generators.control_batch(6 if run.quick else MEMBERS)
    members = Batch(qp.P, qp.q, qp.A, qp.u)
    data = jax.device_put(members[:4])
    with accelerators_route(**changes):
        whole = batch_programs.program(solver == "qpax", members, gradient)
        program, compiling = timed(lambda: whole.lower(*data).compile())
    step = -(-len(qp.q) // JUDGED_MEMBERS)
    sample = members._replace(q=qp.q[::step], b=qp.u[::step])
    exact = checker.batch_solutions(sample)
    run.wait_until_alone()
    first = compiling + timed(lambda: jax.block_until_ready(program(*data)))[1]
    (answer, solved), seconds = repeated(lambda: jax.block_until_ready(program(*data)))
    error, right = batch_programs.judged(sample, gradient, np.asarray(answer)[::step], exact)
    outcome = outcome_of(np.all(solved), right)
    return {"outcome": outcome, "error": error, "first call": first, "seconds": seconds}


def _judged(qp: mg.models.QP, optimum: float, x: np.ndarray, solved: Any) -> Row:
    error, violation = checker.relative_error(qp.q @ x, optimum), checker.qp_violation(qp, x)
    right = error <= ACCURACY and violation <= ACCURACY
    return {"outcome": outcome_of(solved, right), "error": error, "violation": violation}


def sparse_ours(name: str, run: Run) -> Row:
    qp, optimum = datasets.large_program(name, run.quick)

    def call(seconds: float) -> mg.Result:
        limit = seconds * run.patience
        return jax.device_get(mg.solve(qp, tol=TOLERANCE, max_iter=10**9, time_limit=limit))

    with accelerators_route():
        first = timed(lambda: call(FIRST_SECONDS))[1]
        run.wait_until_alone()
        result, seconds = timed(lambda: call(SECONDS))
    row = _judged(qp, optimum, result.solution.x, result.converged)
    if result.status in (mg.Status.PRIMAL_INFEASIBLE, mg.Status.DUAL_INFEASIBLE):
        row |= {"outcome": WRONG, "reason": mg.Status(int(result.status)).name}
    return row | {"iterations": result.iterations, "first call": first, "seconds": seconds}


def sparse_mpax(name: str, run: Run) -> Row:
    qp, optimum = datasets.large_program(name, run.quick)
    program = quadratic.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
    solve, compiling = timed(lambda: quadratic.mpax(program, TOLERANCE))
    run.wait_until_alone(SECONDS)
    (x, solved), seconds = timed(solve)
    return _judged(qp, optimum, x, solved) | {"first call": compiling + seconds, "seconds": seconds}
