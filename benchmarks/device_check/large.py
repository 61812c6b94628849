"""The main jobs: the paper's largest (91), matrix problems, and wide ones."""

import functools
from typing import Any

import jax

import mgadmm_jax as mg

from .. import bare_loops, checker, datasets, generators, wide_cases
from ..timing import per_iteration, repeated
from . import cases, constants
from .runner import Row, Run, accelerators_route


def penalized_qp(run: Run) -> Row:
    """The share of the bandwidth counts two passes over H and two over F, and nothing else."""
    size, count = (40, 500) if run.quick else (8000, 100)
    case = cases.penalized_qp(size, size)
    model, bandwidth = case.on_device(), constants.bandwidth(size)
    H, F = model.H, model.Q.F
    loops: dict[str, Any] = {
        "ours": lambda count: mg.solve(model, tol=0, max_iter=count),
        "bare": functools.partial(bare_loops.penalized_qp, H, F, model.b, model.c),
    }
    with accelerators_route(**({"float32_from": 0} if run.quick else {})) as profile:
        jax.block_until_ready(loops["bare"](1))
        row = cases.first_and_repeated(case, model, run)
        from_numpy = repeated(lambda: jax.device_get(mg.solve(case.model, tol=case.tol)))[1]
        seconds, rate = per_iteration(loops, count), bandwidth()
    # Between checks, the products with H are in float32.
    share_of_h = (1 + 1 / profile.check_every) / 2 if H.size >= profile.float32_from else 1
    return row | {
        "from NumPy": from_numpy,
        "GB/s": rate / 1e9,
        "iteration": seconds["ours"],
        "of the bandwidth": 2 * (share_of_h * H.nbytes + F.nbytes) / seconds["ours"] / rate,
        "bare iteration": seconds["bare"],
        "bare, of the bandwidth": 2 * (H.nbytes + F.nbytes) / seconds["bare"] / rate,
    }


def graphical_lasso(p: int, run: Run) -> Row:
    case = cases.graphical_lasso(130 if run.quick else p)  # The warm-up begins at 128.
    model: Any = case.on_device()
    eigh = constants.measurement(jax.numpy.linalg.eigh, model.S)
    with accelerators_route():
        row = cases.first_and_repeated(case, model, run)
    return row | {"eigendecompositions": row["seconds"] / eigh()}


def completion(run: Run) -> Row:
    problem = generators.completion(*((20, 1, 0.8) if run.quick else (4000, 10, 0.1)))
    data = problem.f.F.entries, problem.f.b, problem.p.weight
    case = cases.Case(problem, 1e-4, lambda at: checker.completion_error(*data, at.x))
    with accelerators_route():
        return cases.first_and_repeated(case, case.on_device(), run)


def wide(name: str, run: Run) -> Row:
    """Its data stays on the host, where a sparse pattern can be read."""
    model, error = wide_cases.wide_case(name, run.quick)
    with accelerators_route():
        return cases.first_and_repeated(cases.Case(model, 1e-6, error, 1000), model, run)


def robust_pca(run: Run) -> Row:
    clip = datasets.escalator()
    case = cases.robust_pca(clip[::347, ::10] if run.quick else clip)
    with accelerators_route():
        return cases.first_and_repeated(case, case.on_device(), run)
