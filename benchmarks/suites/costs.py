"""What an iteration and a first call cost over a bare loop, and how costs grow with size."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mgadmm_jax as mg
from mgadmm_jax.__main__ import examples

from .. import generators
from ..harness import OURS, Rows, seconds_of, time_ours
from ..memory import in_new_process, peak_megabytes


@jax.jit
def _bare_products(H: Any, F: Any, x: Any, count: int) -> Any:
    def step(_: int, x: Any) -> Any:
        following = (H @ x) @ H + (F @ x) @ F
        return following / jnp.linalg.norm(following)

    return jax.lax.fori_loop(0, count, step, x)


def iteration_cost(quick: bool) -> Rows:
    """An iteration on (91) at 4000 x 4000 against a bare loop of its products."""
    size, count = (20, 20) if quick else (4000, 200)
    model = generators.penalized_qp(10 if quick else size, size, hinge=True)
    with jax.enable_x64(True):
        data = jax.device_put((model.H, model.Q.F, model.b))
        _bare_products(*data, 1)
        bare = seconds_of(lambda: _bare_products(*data, count), 3)[1] / count
    yield {"case": "iteration", "solver": "bare loop", "seconds": bare, "verified": True}
    for solver, method in {OURS: None, f"{OURS} plain": mg.MGADMM.plain()}.items():
        runs = [
            time_ours("", model, method=method, tol=0, max_iter=n)[1] for n in (count, 2 * count)
        ]
        each = (runs[1]["seconds"] - runs[0]["seconds"]) / count
        row = {"case": "iteration", "solver": solver, "seconds": each, "over bare": each / bare}
        yield row | {"verified": runs[1]["iterations"] == 2 * count}


def _bare_iteration(H: Any, F: Any, b: Any, c: Any) -> Any:
    """(17) for (91) at gamma = 0, with nothing around it."""
    sigma, rho, mu, omega = 0.8, 1.9, 1.0, 100.0

    def step(carry: tuple) -> tuple:
        x, y, z, count, _ = carry
        v = x - ((F @ x) @ F - b + (z + sigma * (H @ x + y - c)) @ H) / omega
        x = jnp.sign(v) * jnp.maximum(abs(v) - mu / omega, 0)
        t = z + sigma * (rho * (H @ x - c) - (1 - rho) * y)
        y = jnp.maximum(-t / sigma, 0)
        return x, y, t + sigma * y, count + 1, jnp.linalg.norm(H @ x + y - c)

    return jax.lax.while_loop(
        lambda s: (s[3] < 100) & (s[4] > 1e-6), step, (0 * b, 0 * c, 0 * c, 0, 1.0)
    )


def _first_call(name: str) -> tuple[float, bool]:
    """The first call's time less the second's, with the backend started and no cache on disk."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", True)
    jax.device_put(0.0).block_until_ready()
    model: Any = examples().get(name, examples()["PenalizedQP"])
    call: Any = functools.partial(mg.solve, model)
    if name == "bare loop":
        call = functools.partial(jax.jit(_bare_iteration), model.H, model.Q.F, model.b, model.c)
    (result, first), (_, second) = seconds_of(call), seconds_of(call)
    return first - second, bool(getattr(result, "converged", True))


def compilation(quick: bool) -> Rows:
    """Compiling each model's first call in a new process, against a bare loop of (17)."""
    bare = np.median(
        [in_new_process(_first_call, "bare loop")[0] for _ in range(1 if quick else 3)]
    )
    yield {"case": "bare loop", "solver": "bare loop", "seconds": bare, "verified": True}
    for name in ["NearestCorrelation"] if quick else examples():
        seconds, solved = in_new_process(_first_call, name)
        yield {
            "case": name,
            "solver": OURS,
            "seconds": seconds,
            "over bare": seconds / bare,
            "verified": solved,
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
