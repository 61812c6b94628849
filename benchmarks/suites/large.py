"""Large problems: sparse LPs by products alone, and wide problems by a factor in their rows."""

import functools
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.base import device

from .. import checker, datasets, generators, wide_cases
from ..harness import OURS, Row, Rows, geometric_mean, speedups, time_ours, time_peer
from ..memory import peak_megabytes
from ..peers import quadratic
from ..timing import timed

TOLERANCE = 1e-4
ACCURACY = 1e-3  # of an LP's objective and constraints, and of a wide problem's conditions
SECONDS = 100
BY_DEFAULT = "the default"
PRODUCTS = mg.MGADMM(factorise=False)
PEERS: dict[str, Any] = {
    "mpax": quadratic.mpax,
    "pdlp": functools.partial(quadratic.highs_pdlp, "pdlp"),
    "hipdlp": functools.partial(quadratic.highs_pdlp, "hipdlp"),
}


def linear_programs(quick: bool) -> Rows:
    """Five large LPs at 1e-4, beside MPAX and HiGHS's two PDLPs without presolve."""
    for name in datasets.LARGE_PROGRAMS[: 1 if quick else None]:
        qp, optimum = datasets.large_program(name, quick)
        answers = []
        for solver, method in {OURS: PRODUCTS, BY_DEFAULT: None}.items():
            options = {"method": method, "tol": TOLERANCE, "time_limit": SECONDS}
            result, row = time_ours(name, qp, solver, repeat="once", **options)  # type: ignore[arg-type]
            answers.append((result.solution.x, row))
        program = quadratic.Program(qp.P, qp.q, qp.A, qp.l, qp.u)
        for solver, peer in PEERS.items():
            answers.append(time_peer(name, solver, peer, program, TOLERANCE, limit=SECONDS))
        for x, row in answers:
            error = np.inf
            if row["status"] == "SOLVED":
                error = max(checker.relative_error(qp.q @ x, optimum), checker.qp_violation(qp, x))
            yield row | {"error": error, "verified": bool(error <= ACCURACY)}


def over_each_peer(rows: list[Row]) -> dict[str, Any]:
    rivals = {"MPAX": ["mpax"], "the faster PDLP": ["pdlp", "hipdlp"], BY_DEFAULT: [BY_DEFAULT]}
    return {
        f"speed-up of products over {name}": geometric_mean(
            speedups(row for row in rows if row["solver"] in (OURS, *solvers)).values()
        )
        for name, solvers in rivals.items()
    }


def wide_problems(quick: bool) -> Rows:
    """The steps that wide problems take on an accelerator's route, and under `jit` and `vmap`."""
    for name in wide_cases.CASES:
        model, judge = wide_cases.wide_case(name, quick)
        result, row = time_ours(name, model, repeat="once", profile=device.ACCELERATOR)
        error = judge(result.solution)
        yield row | {"error": error, "verified": bool(result.converged and error <= ACCURACY)}

    def fit(F: Any, b: Any, weight: Any) -> mg.Result:
        return mg.solve(mg.Problem(f=mg.smooth.LeastSquares(F, b), p=mg.prox.L1(weight)))

    whole = wide_cases.regression_data(*((8, 24) if quick else (1000, 10_000)))
    F, b, weight = wide_cases.regression_data(*((8, 24) if quick else (200, 2000)))
    samples = np.random.default_rng(0).integers(0, len(b), (2 if quick else 64, len(b)))
    for name, function, (F, b, weight) in (  # noqa: B020
        ("a lasso under jit", fit, whole),
        ("bootstrap samples", jax.vmap(fit, (0, 0, None)), (F[samples], b[samples], weight)),
    ):
        with jax.enable_x64(True):
            program, compiling = timed(jax.jit(function).lower(F, b, weight).compile)
            result, seconds = timed(lambda: jax.device_get(program(F, b, weight)))  # noqa: B023
        x = result.solution.x
        slopes = np.einsum("...i,...ij", np.einsum("...ij,...j", F, x) - b, F) / weight
        error = wide_cases.l1_error(x, slopes)
        yield {
            "case": name,
            "solver": OURS,
            "first call": compiling + seconds,
            "seconds": seconds,
            "steps": int(np.max(result.iterations + result.finishing_steps)),
            "error": error,
            "verified": bool(result.converged.all() and error <= ACCURACY),
        }


def growth_by_products(quick: bool) -> Rows:
    """The time of an iteration by products, and the peak memory, with ten times the entries."""
    for size in [200] if quick else [100_000, 1_000_000]:
        lp = generators.covering_lp(size)
        data = sum(a.nbytes for a in (lp.A.data, lp.A.indices, lp.A.indptr, lp.q, lp.l, lp.ub))

        def run(count: int, lp: Any = lp) -> Any:
            return mg.solve(lp, method=PRODUCTS, tol=0, max_iter=count, compile=True).iterations

        row = {"case": f"{lp.A.nnz} entries", "solver": OURS, "verified": run(3) == 3}
        # The first few hundred iterations are checked far more often than the rest.
        short, long = (timed(functools.partial(run, count))[1] for count in (400, 1000))
        row["seconds"] = (long - short) / 600
        if not quick:  # So few iterations would else bring on Newton's method.
            method = mg.MGADMM(factorise=False, polish=False)
            before, peak = peak_megabytes(generators.covering_lp, size, method=method)
            row["memory over the data"] = 1e6 * (peak - before) / data
        yield row
