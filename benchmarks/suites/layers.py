"""Batches of CVXPY layers with a gradient in every parameter, against cvxpylayers."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU

from mgadmm_jax.cvxpy_backend import CvxpyLayer

from ..harness import OURS, Row, Rows, start_backend
from ..layer_cases import LAYERS, judge_of
from ..processes import in_new_process
from ..timing import keep_freed_memory, repeated, timed

ACCURACY, GRADIENT_ACCURACY = 1e-6, 1e-4
# Moreau's solutions stay a little further off at any tolerance. They count all the same.
PEERS_ACCURACY = 1e-5
TOLERANCES = 1e-6, 1e-8, 1e-10, 1e-12
# Of the back ends that run on a CPU, MPAX has no gradient.
BACK_ENDS = "cvxpylayers, Moreau", "cvxpylayers, diffcp"


def _layer(solver: str, tol: float, *arguments: Any) -> Callable[..., Any]:
    if solver == OURS:
        return CvxpyLayer(*arguments, tol=tol)
    theirs = importlib.import_module("cvxpylayers.jax").CvxpyLayer

    if solver.endswith("diffcp"):
        return theirs(*arguments, "DIFFCP", solver_args={"eps": tol, "mode": "dense"})
    # CVXPY 1.9 would move cones such as w >= 0 out of the rows, where cvxpylayers 1.2 loses them.
    MOREAU.DIR_CONE_KINDS = frozenset()
    accuracy = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol)
    return theirs(*arguments, "MOREAU", solver_args={"ipm_settings": accuracy})


def _timed(name: str, count: int, solver: str, tol: float) -> tuple[Any, Row]:
    jax.config.update("jax_enable_x64", True)
    start_backend()
    case = LAYERS[name](count)
    values, weights = jax.device_put((case.values, case.weights))

    def first_call() -> tuple[Any, Any]:
        layer = _layer(solver, tol, case.problem, case.parameters, [case.variable])

        def loss(values: tuple) -> Any:
            (solutions,) = layer(*values)
            return (weights * solutions).sum(), solutions

        gradient = jax.grad(loss, has_aux=True)
        if not solver.endswith("diffcp"):  # which cannot be jitted
            gradient = jax.jit(gradient)
        return gradient, jax.device_get(gradient(values))

    try:
        (gradient, _), first = timed(first_call)
    except ImportError:
        return None, {"status": "missing", "seconds": None}
    except Exception as error:  # Any failure of a peer is a result to report.
        return None, {"status": f"failed: {type(error).__name__}", "seconds": None}
    keep_freed_memory()
    answer, seconds = repeated(lambda: jax.device_get(gradient(values)))
    return answer[::-1], {"status": "SOLVED", "first call": first, "seconds": seconds}


def layers(quick: bool) -> Rows:
    """256 members of a QP, a portfolio, an entropy layer and an SDP, against cvxpylayers."""
    count = 4 if quick else 256
    for name in ["QP"] if quick else LAYERS:
        judge, best = judge_of(LAYERS[name](count)), np.inf
        for solver in [OURS] if quick else [OURS, *BACK_ENDS]:
            for tol in TOLERANCES:  # Each gets the loosest that is enough.
                answer, row = in_new_process(_timed, name, count, solver, tol)
                error, slope = (np.inf, np.inf) if answer is None else judge(*answer)
                allowed = ACCURACY if solver == OURS else PEERS_ACCURACY
                verified = error <= allowed and slope <= GRADIENT_ACCURACY
                if verified or answer is None or row["seconds"] > best:
                    break
            best = min(best, row["seconds"]) if verified and solver != OURS else best
            checks = {"tol": tol, "error": error, "gradient error": slope, "verified": verified}
            yield {"case": name, "solver": solver} | row | checks
