"""Batches of small programs under `vmap`, forward and with a gradient."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg

from .. import checker, generators
from ..harness import OURS, Row, Rows, by_case, start_backend, time_peer
from ..peers import batched
from ..peers.batched import Batch
from ..processes import in_new_process, keep_freed_memory, repeated, timed

# Every member's objective and constraints must hold to this.
ACCURACY = 1e-6
# For QPs and for cone programs, where the reference x has only half the digits of its objective.
GRADIENT_ACCURACY = 1e-4, 1e-3


def _ours(batch: Batch) -> Callable[..., Any]:
    def member(P: Any, q: Any, A: Any, b: Any) -> Any:
        model = (
            mg.models.Conic(P, q, A, b, {"q": batch.cones})
            if batch.cones
            else mg.models.QP(P, q, A, None, b)
        )
        result = mg.solve(model, tol=ACCURACY / 10 if batch.cones else None)
        return result.solution.x, result.converged

    return member


def _qpax(batch: Batch) -> Callable[..., Any]:
    import qpax

    def member(P: Any, q: Any, A: Any, b: Any) -> Any:
        none = np.zeros((0, len(q))), np.zeros(0)
        return qpax.solve_qp_primal(P, q, *none, A, b, solver_tol=1e-8, target_kappa=1e-8), True

    return member


def _under_vmap(
    case: str, solver: str, make: Callable[..., Any], batch: Batch, gradient: bool
) -> tuple[Any, Row]:
    row: Row = {"case": case, "solver": solver}
    axis = 0 if batch.P.ndim == 3 else None
    try:
        forward = jax.vmap(make(batch), (axis, 0, axis, 0))
    except ImportError:
        return None, row | {"status": "missing", "seconds": None}

    def loss(*data: Any) -> Any:
        x, solved = forward(*data)
        return (x**2).sum(), solved

    with jax.enable_x64(True):
        solve, data = jax.jit(jax.grad(loss, 1, has_aux=True) if gradient else forward), batch[:4]
        start_backend()
        program, compiling = timed(lambda: solve.lower(*data).compile())
        row["first call"] = compiling + timed(lambda: jax.device_get(program(*data)))[1]
        keep_freed_memory()
        (answer, solved), row["seconds"] = repeated(lambda: jax.device_get(program(*data)))
    row["memory over data"] = program.memory_analysis().temp_size_in_bytes / sum(
        a.nbytes for a in data
    )
    return answer, row | {"status": "SOLVED" if solved.all() else "unsolved"}


def _race(name: str, batch: Batch, peers: bool) -> Rows:
    loop = batched.clarabel_loop if batch.cones else batched.daqp_loop
    exact = time_peer(name, "", loop, batch, 1e-10, limit=300)[0]
    for gradient in (False, True):
        case = name + " with a gradient" * gradient
        answers = [in_new_process(_under_vmap, case, OURS, _ours, batch, gradient)]
        if peers:
            answers.append(
                time_peer(case, "moreau", batched.moreau, batch, 1e-8, gradient, limit=300)
            )
        if peers and not gradient:
            answers.append(time_peer(case, loop.__name__, loop, batch, ACCURACY / 10, limit=300))
        if peers and not batch.cones:
            answers.append(in_new_process(_under_vmap, case, "qpax", _qpax, batch, gradient))
        for answer, row in answers:
            judge = checker.batch_gradient_error if gradient else checker.batch_error
            error = np.inf if answer is None else judge(batch, answer, exact)
            right = error <= (GRADIENT_ACCURACY[bool(batch.cones)] if gradient else ACCURACY)
            yield row | {"error": error, "verified": right and row["status"] == "SOLVED"}


def _of_qp(qp: mg.models.QP) -> Batch:
    return Batch(qp.P, qp.q, qp.A, qp.u)


def _of_conic(model: mg.models.Conic) -> Batch:
    return Batch(model.P, model.q, model.A, model.b, dict(model.cones)["q"])


def batches(quick: bool) -> Rows:
    """QPs with shared and with own matrices, and cone programs, against Moreau, qpax and DAQP."""
    if quick:
        yield from _race("6 QPs", _of_qp(generators.layer_batch(6, 4, 6)), peers=False)
        return
    yield from _race("2,000 control QPs", _of_qp(generators.control_batch(2000)), peers=True)
    yield from _race("500 layer QPs", _of_qp(generators.layer_batch(500)), peers=True)
    yield from _race("2,000 cone programs", _of_conic(generators.cone_batch(2000)), peers=True)
    yield from _race("20,000 control QPs", _of_qp(generators.control_batch(20_000)), peers=False)


def over_each_peer(rows: list[Row]) -> dict[str, Any]:
    return {
        f"speed-up over {solver}, {case}": row["seconds"] / own[OURS]["seconds"]
        for case, own in by_case(rows).items()
        for solver, row in own.items()
        if solver != OURS and row["seconds"]
    }
