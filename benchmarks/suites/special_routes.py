"""What each special route gains over the general method. It must be 1.5 times to stay."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import mgadmm_jax as mg

from .. import datasets, generators, glm_cases
from ..harness import OURS, Row, Rows, by_case, start_backend
from ..processes import in_new_process
from ..timing import keep_freed_memory, repeated

WITHOUT = "without the route"
LIMIT = 20


def _plain(model: Any, **options: Any) -> Callable[[], Any]:
    return lambda: mg.solve(model, compile=True, time_limit=LIMIT, **options).converged


def _control_batch() -> Callable[[], Any]:
    qp = generators.control_batch(2000)
    solve = jax.vmap(lambda q, u: mg.solve(mg.models.QP(qp.P, q, qp.A, None, u)).converged)
    return functools.partial(jax.jit(solve), qp.q, qp.u)


def _graphical_lasso() -> Callable[[], Any]:
    return _plain(mg.models.InverseCovariance(datasets.covariance("stocks"), 0.02))


def _wide_lasso(budget: bool = False) -> Callable[[], Any]:
    case = next(glm_cases.wide(False))[1]
    fit = mg.smooth.LeastSquares(case.X, case.y)
    penalty = mg.prox.L1Ball(20.0) if budget else mg.prox.L1(len(case.y) * case.alphas[0])
    return _plain(mg.Problem(f=fit, p=penalty))


# The function that chooses each route, and a problem of the route's family.
CASES: dict[str, tuple[str, Callable[[], Callable[[], Any]]]] = {
    "interior point, on scagr25": (
        "driver.plan.Interior.applies",
        lambda: _plain(datasets.quadratic_program("netlib", "scagr25")[0]),
    ),
    "reweighting, on (91) at 2000 x 1000": (
        "driver.plan.Reweighting.of",
        lambda: _plain(generators.penalized_qp(2000, 1000, False), tol=1e-5),
    ),
    "the warm-up for -log det, on the stocks": ("driver.plan.LogDetWarmUp.of", _graphical_lasso),
    "the warm-up for batches, on 2,000 control QPs": (
        "driver.plan.can_warm_up_batch",
        _control_batch,
    ),
    "working sets, on a lasso of 200 x 5000": ("driver.solve.solve_regression", _wide_lasso),
    "the same in an l1 ball": ("driver.plain.start_within_budget", lambda: _wide_lasso(True)),
    "sweeps, on the genes' graphical lasso": (
        "models.inverse_covariance.sparse_precision",
        lambda: _plain(mg.models.InverseCovariance(datasets.covariance("er692"), 0.1)),
    ),
    "fewer rows and columns, on (91) at 2000 x 2000": (
        "driver.plain.worth_restricting",
        lambda: _plain(generators.penalized_qp(2000, 2000, False), tol=1e-5),
    ),
}


def _seconds(case: str, without: bool) -> tuple[bool, float]:
    chooser, prepare = CASES[case]
    declining = mock.patch(f"mgadmm_jax.{chooser}", lambda *_: None)
    start_backend()
    keep_freed_memory()
    with jax.enable_x64(True), declining if without else contextlib.nullcontext():
        call = prepare()
        call()
        return repeated(lambda: bool(np.all(call())))


def special_routes(quick: bool) -> Rows:
    """A repeated solve with each special route, and without it."""
    for case in list(CASES)[: 1 if quick else None]:
        for solver in [OURS] if quick else [OURS, WITHOUT]:
            solved, seconds = in_new_process(_seconds, case, solver == WITHOUT)
            yield {"case": case, "solver": solver, "seconds": seconds, "verified": solved}


def gains(rows: list[Row]) -> dict[str, Any]:
    pairs = {case: own for case, own in by_case(rows).items() if WITHOUT in own}
    return {case: own[WITHOUT]["seconds"] / own[OURS]["seconds"] for case, own in pairs.items()}
