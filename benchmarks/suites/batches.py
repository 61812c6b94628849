"""Batches of small programs under `vmap`, forward and with a gradient."""

from typing import Any

import jax

import mgadmm_jax as mg

from .. import batch_programs, generators
from ..batch_programs import ACCURACY
from ..harness import OURS, Row, Rows, by_case, start_backend, time_peer
from ..peers import batched
from ..peers.batched import Batch
from ..processes import in_new_process
from ..timing import keep_freed_memory, repeated, timed


def _under_vmap(case: str, solver: str, batch: Batch, gradient: bool) -> tuple[Any, Row]:
    row: Row = {"case": case, "solver": solver}
    try:
        solve, data = batch_programs.program(solver != OURS, batch, gradient), batch[:4]
    except ImportError:
        return None, row | {"status": "missing", "seconds": None}
    with jax.enable_x64(True):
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
        answers = [in_new_process(_under_vmap, case, OURS, batch, gradient)]
        if peers:
            answers.append(
                time_peer(case, "moreau", batched.moreau, batch, 1e-8, gradient, limit=300)
            )
        if peers and not gradient:
            answers.append(time_peer(case, loop.__name__, loop, batch, ACCURACY / 10, limit=300))
        if peers and not batch.cones:
            answers.append(in_new_process(_under_vmap, case, "qpax", batch, gradient))
        for answer, row in answers:
            error, right = batch_programs.judged(batch, gradient, answer, exact)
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
