"""Controllers in a closed loop, under `lax.scan` and from Python, against OSQP."""

import functools
from collections.abc import Callable
from typing import Any

import daqp
import jax
import numpy as np

import mgadmm_jax as mg

from ..control_cases import CONTROLLERS, Controller
from ..harness import OURS, Row, Rows, geometric_mean, speedups, start_backend, time_peer
from ..peers import control as peers
from ..processes import in_new_process
from ..timing import repeated, timed

ACCURACY = 1e-6  # of each entry of each solution
TOL = 1e-8
OSQP_SETTINGS = [(tol, polishing) for polishing in (False, True) for tol in np.logspace(-3, -8, 6)]


def _step(controller: Controller, last: mg.Result | None, *vectors: Any) -> mg.Result:
    q, l, u = vectors
    return mg.solve(mg.models.QP(controller.P, q, controller.A, l, u), init=last, tol=TOL)


def _from_python(controller: Controller) -> Callable[[], Any]:
    def run() -> Any:
        last = None

        def solve(*vectors: np.ndarray) -> np.ndarray:
            nonlocal last
            last = _step(controller, last, *vectors)
            return last.solution.x

        return peers.closed_loop(controller, solve)

    return run


def _under_scan(controller: Controller) -> Callable[[], Any]:
    jax.config.update("jax_enable_x64", True)

    def step(carried: tuple, noise: Any) -> tuple:
        state, result = carried[0], _step(controller, carried[1], *controller.vectors(carried[0]))
        x = result.solution.x
        return (controller.following(state, x, noise), result), (state, x)

    loop, rest = jax.jit(functools.partial(jax.lax.scan, step)), np.zeros(len(controller.plant))

    def run() -> Any:
        first = _step(controller, None, *controller.vectors(rest))
        return jax.device_get(loop((rest, first), controller.noise)[1])

    return run


def _ours(way: Callable[..., Any], controller: Controller) -> tuple[Any, Row]:
    start_backend()
    first = timed(run := way(controller))[1]
    answer, seconds = repeated(run, least=3)
    return answer, {"solver": OURS, "status": "SOLVED", "first call": first, "seconds": seconds}


def _judged(controller: Controller, answer: Any, row: Row) -> Row:
    """Against DAQP, in the states that this solver's own loop has met."""
    errors, kinds = [], np.where(controller.l == controller.u, 5, 0).astype(np.intc)
    for state, x in zip(*answer or ((), ()), strict=True):
        q, l, u = controller.vectors(state)
        exact = daqp.solve(controller.P, q, controller.A, u, l, kinds, primal_tol=1e-12)[0]
        errors.append(np.max(abs(x - exact) / (1 + abs(exact))))
    error = float(np.max(errors)) if errors else np.inf
    return row | {"error": error, "verified": error <= ACCURACY}


def _best_of_osqp(controller: Controller) -> Row:
    rows = []
    for tol, polishing in OSQP_SETTINGS:
        answer, row = time_peer("", "osqp", peers.osqp, controller, tol, polishing, limit=60)
        rows.append(_judged(controller, answer, row | {"tol": tol, "polishing": polishing}))
    return min(rows, key=lambda row: (not row["verified"], row["seconds"] or np.inf))


def closed_loops(quick: bool) -> Rows:
    """300 steps of three controllers with 40 variables, against OSQP's `update` and `solve`."""
    for name, make in list(CONTROLLERS.items())[: 1 if quick else None]:
        controller = make(3 if quick else 300)
        peer = None if quick else _best_of_osqp(controller)
        for label, way in ("scan", _under_scan), ("Python", _from_python):
            case = {"case": f"{name}, {label}"}
            yield case | _judged(controller, *in_new_process(_ours, way, controller))
            if peer:
                yield peer | case


def over_osqp(rows: list[Row]) -> dict[str, Any]:
    slower = {case: 1 / ratio for case, ratio in speedups(rows).items()}
    means = {
        f"{way}, geometric mean": geometric_mean(v for k, v in slower.items() if k.endswith(way))
        for way in ("scan", "Python")
    }
    return {f"our time over OSQP's, {case}": ratio for case, ratio in (slower | means).items()}
