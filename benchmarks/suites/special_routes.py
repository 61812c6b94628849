"""What each special route gains over the general method. It must be 1.5 times to stay."""

import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.admm.setup import make_setup
from mgadmm_jax.admm.stages.sigma import Sigma

from .. import datasets, generators, glm_cases
from ..harness import OURS, Row, Rows, by_case, geometric_mean, start_backend
from ..processes import in_new_process
from ..timing import keep_freed_memory, repeated

WITHOUT = "without the route"
LIMIT = 20


def _declined(*_: Any) -> None:
    return None


def _plain(model: Any, **options: Any) -> Callable[[], Any]:
    return lambda: mg.solve(model, compile=True, time_limit=LIMIT, **options).converged


def _batch(qp: Any) -> Callable[[], Any]:
    def solve(P: Any, q: Any, A: Any, u: Any) -> Any:
        return mg.solve(mg.models.QP(P, q, A, None, u)).converged

    axis = 0 if qp.P.ndim == 3 else None
    return functools.partial(jax.jit(jax.vmap(solve, (axis, 0, axis, 0))), qp.P, qp.q, qp.A, qp.u)


def _penalized_qp(m: int, n: int, hinge: bool = False) -> Callable[[], Any]:
    return _plain(generators.penalized_qp(m, n, hinge), tol=1e-5)


def _robust_pca(M: Any) -> Callable[[], Any]:
    return _plain(mg.models.RobustPCA(M), tol=1e-4)


def _graphical_lasso() -> Callable[[], Any]:
    return _plain(mg.models.InverseCovariance(datasets.covariance("stocks"), 0.02))


def _wide_lasso(budget: bool = False) -> Callable[[], Any]:
    case = next(glm_cases.wide(False))[1]
    fit = mg.smooth.LeastSquares(case.X, case.y)
    penalty = mg.prox.L1Ball(20.0) if budget else mg.prox.L1(len(case.y) * case.alphas[0])
    return _plain(mg.Problem(f=fit, p=penalty))


Case = Callable[[], Callable[[], Any]]
# For each route: the function that chooses it, what stands in for that, and problems that get it.
ROUTES: dict[str, tuple[str, Callable[..., Any], dict[str, Case]]] = {
    "interior point": (
        "driver.plan.Interior.applies",
        _declined,
        {"scagr25": lambda: _plain(datasets.quadratic_program("netlib", "scagr25")[0])},
    ),
    "reweighting": (
        "driver.plan.Reweighting.of",
        _declined,
        {"(91) at 2000 x 1000": lambda: _penalized_qp(2000, 1000)},
    ),
    "float32 products": (
        "driver.plan.Float32.of",
        _declined,
        {
            "(91) at 500 x 1000 with a hinge": lambda: _penalized_qp(500, 1000, True),
            "(91) at 1000 x 2000": lambda: _penalized_qp(1000, 2000),
            "(91) at 2000 x 2000 with a hinge": lambda: _penalized_qp(2000, 2000, True),
        },
    ),
    "the warm-up for -log det": (
        "admm.warm_up.log_det.applies",
        _declined,
        {"the stocks": _graphical_lasso},
    ),
    "the warm-up for batches": (
        "driver.plan.can_warm_up_batch",
        _declined,
        {"2,000 control QPs": lambda: _batch(generators.control_batch(2000))},
    ),
    "a factor for one sigma": (
        "driver.plan.make_setup",
        lambda model, options, profile, rough, *_: make_setup(model, options, profile, rough),
        {"500 layer QPs": lambda: _batch(generators.layer_batch(500))},
    ),
    "continuation": (
        "driver.plan.Sigma",
        lambda first, _: Sigma(first, False),
        {
            "a planted matrix": lambda: _robust_pca(generators.corrupted_low_rank(500, 25)[0]),
            "a tenth of the clip": lambda: _robust_pca(datasets.escalator()[::10]),
        },
    ),
    "working sets": (
        "driver.solve.solve_regression",
        _declined,
        {"a lasso of 200 x 5000": _wide_lasso},
    ),
    "working sets with a budget": (
        "driver.plain.start_within_budget",
        _declined,
        {"the same in an l1 ball": lambda: _wide_lasso(True)},
    ),
    "sweeps": (
        "models.inverse_covariance.sparse_precision",
        _declined,
        {
            "the genes": lambda: _plain(
                mg.models.InverseCovariance(datasets.covariance("er692"), 0.1)
            )
        },
    ),
}


def _seconds(route: str, case: str, without: bool) -> tuple[bool, float]:
    chooser, stand_in, cases = ROUTES[route]
    declining = mock.patch(f"mgadmm_jax.{chooser}", stand_in)
    start_backend()
    keep_freed_memory()
    with jax.enable_x64(True), declining if without else contextlib.nullcontext():
        call = cases[case]()
        call()
        return repeated(lambda: bool(np.all(call())))


def special_routes(quick: bool) -> Rows:
    """A repeated solve with each special route, and without it."""
    pairs = [(route, case) for route, (*_, cases) in ROUTES.items() for case in cases]
    for route, case in pairs[: 1 if quick else None]:
        for solver in [OURS] if quick else [OURS, WITHOUT]:
            solved, seconds = in_new_process(_seconds, route, case, solver == WITHOUT)
            row = {"case": f"{route}: {case}", "solver": solver, "seconds": seconds}
            yield row | {"verified": solved}


def gains(rows: list[Row]) -> dict[str, Any]:
    """For each route, the geometric mean over its cases."""
    ratios = collections.defaultdict(list)
    for case, own in by_case(rows).items():
        if WITHOUT in own:
            ratios[case.split(":")[0]].append(own[WITHOUT]["seconds"] / own[OURS]["seconds"])
    return {route: geometric_mean(own) for route, own in ratios.items()}
