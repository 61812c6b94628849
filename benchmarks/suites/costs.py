"""What an iteration costs over a bare loop, and how costs grow with size."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import mgadmm_jax as mg

from .. import bare_loops, datasets, generators
from ..harness import OURS, Rows, time_ours
from ..memory import peak_megabytes
from ..timing import per_iteration


def _iteration_cases(quick: bool) -> Iterator[tuple[str, int, Callable, Callable]]:
    """A name, a number of iterations, our run and the bare one."""

    def plain(model: Any) -> Callable[[int], Any]:
        return lambda count: mg.solve(model, tol=0, max_iter=count, compile=True).iterations

    for m, n, count in [(10, 20, 20)] if quick else [(500, 200, 2000), (4000, 4000, 100)]:
        model = generators.penalized_qp(m, n, hinge=False)
        data = jax.device_put((model.H, model.Q.F, model.b, model.c))
        bare = functools.partial(bare_loops.penalized_qp, *data)
        yield f"(91) at {m} x {n}", count, plain(model), bare
    if quick:
        return
    rng = np.random.default_rng(0)
    F, A, q, u = (rng.normal(size=shape) for shape in [(30, 30), (40, 30), (4000, 30), (4000, 40)])
    P, u = F.T @ F / 30, abs(u) + 0.1

    @jax.jit
    def batch(P: Any, q: Any, A: Any, l: Any, u: Any, count: int) -> Any:
        def one(q: Any, l: Any, u: Any) -> mg.Result:
            return mg.solve(mg.models.QP(P, q, A, l, u), tol=0, max_iter=count)

        result = jax.vmap(one)(q, l, u)
        return result.iterations.min(), result

    data = jax.device_put((P, q, A, -u, u))
    bare = functools.partial(bare_loops.shared_qps, *data)
    yield "4,000 QPs of 30 x 40", 100, lambda count: batch(*data, count)[0], bare
    M = datasets.escalator()
    bare = functools.partial(bare_loops.robust_pca, jax.device_put(M))
    yield "robust PCA of the escalator clip", 13, plain(mg.models.RobustPCA(M)), bare


def iteration_cost(quick: bool) -> Rows:
    """An iteration of the default method with its checks, against one of a bare loop."""
    with jax.enable_x64(True):
        for case, count, ours, bare in _iteration_cases(quick):
            times = per_iteration({"bare loop": bare, OURS: ours}, count)
            yield {
                "case": case,
                "solver": "bare loop",
                "seconds": times["bare loop"],
                "verified": True,
            }
            row = {"case": case, "solver": OURS, "seconds": times[OURS]}
            yield row | {
                "over bare": times[OURS] / times["bare loop"],
                "verified": bool(ours(count) == count),
            }


def grown_model(name: str, factor: int) -> Any:
    """`factor` multiplies the amount of data."""
    side = np.sqrt(factor)
    if name == "PenalizedQP":
        return generators.penalized_qp(int(1265 * side), int(1265 * side), hinge=True)
    if name == "InverseCovariance":
        return mg.models.InverseCovariance(
            generators.sample_covariance(np.random.default_rng(0), int(300 * side))[0], 0.05
        )
    return generators.smoothing_qp(20_000 * factor)


def growth(quick: bool) -> Rows:
    """Time and peak memory with ten times the data."""
    if quick:
        result, row = time_ours("sparse QP", generators.smoothing_qp(300))
        yield row | {"verified": bool(result.converged)}
        return
    for name in ("PenalizedQP", "InverseCovariance", "sparse QP"):
        for factor in (1, 10):
            model = grown_model(name, factor)
            result, row = time_ours(f"{name} x{factor}", model)
            before, peak = peak_megabytes(grown_model, name, factor)
            row["megabytes over imports"] = peak - before
            yield row | {"verified": bool(result.converged and mg.verify(model, result))}
