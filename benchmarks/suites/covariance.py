"""The joint and the latent graphical lasso on the stocks, against GGLasso."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mgadmm_jax.models import JointInverseCovariance, LatentInverseCovariance

from .. import checker, datasets
from ..harness import Row, Rows, limit_after, loosest_that_passes, time_ours, time_peer
from ..peers import statistical

ACCURACY = 1e-5
TOLERANCES = np.logspace(-3, -8, 11).tolist()
# The periods, alpha, beta and the penalty. Then alpha and mu.
JOINT = (3, 0.1, 0.1, "group"), (3, 0.02, 0.05, "group"), (5, 0.05, 0.1, "fused")
LATENT = (0.1, 2.0), (0.02, 0.3), (0.05, 3.0)


def _cases(quick: bool) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Each with its name and its peers."""
    stocks, joint, latent = (12, JOINT[-1:], LATENT[:1]) if quick else (None, JOINT, LATENT)
    peers = {"gglasso": statistical.gglasso_joint, "gglasso PPDNA": statistical.gglasso_newton}
    for periods, alpha, beta, penalty in joint:
        S = datasets.stock_periods(periods)[:, :stocks, :stocks]
        name = f"{penalty}, K = {periods}, {alpha}, {beta}"
        yield name, JointInverseCovariance(S, alpha, beta, penalty), peers
    for alpha, mu in latent:
        model = LatentInverseCovariance(datasets.covariance("stocks")[:stocks, :stocks], alpha, mu)
        yield f"latent, {alpha}, {mu}", model, {"gglasso": statistical.gglasso_latent}


def _objective(model: Any, answer: Any) -> float:
    if isinstance(model, JointInverseCovariance):
        return checker.joint_objective(model, answer)
    return checker.latent_objective(model, *answer)


def _ours(case: str, model: Any, tol: float, repeat: bool = True) -> tuple[Any, Row]:
    result, row = time_ours(case, model, tol=tol, repeat=repeat)
    T, joint = result.solution.precision, isinstance(model, JointInverseCovariance)
    return T if joint else (T, result.solution.low_rank), row


def _judged(model: Any, optimum: float, answer: Any, row: Row) -> Row:
    error = np.inf if answer is None else abs(_objective(model, answer) / optimum - 1)
    return row | {"error": error, "verified": row["status"] == "SOLVED" and error <= ACCURACY}


def structured_covariance(quick: bool) -> Rows:
    """The joint and the latent graphical lasso on 452 stocks, against GGLasso."""
    for case, model, peers in _cases(quick):
        answer = _ours(case, model, 1e-8, repeat=False)[0]
        judge = functools.partial(_judged, model, _objective(model, answer))
        search = functools.partial(_ours, case, model, repeat=False)
        tol = loosest_that_passes(search, judge, np.inf, TOLERANCES)["tol"]
        yield judge(*_ours(case, model, tol)) | {"tol": tol}
        best = np.inf
        for name, peer in {} if quick else peers.items():
            data = vars(model).values()
            run = functools.partial(time_peer, case, name, peer, *data, limit=limit_after(best))
            row = loosest_that_passes(run, judge, best, TOLERANCES)
            best = min(best, row["seconds"]) if row["verified"] else best
            yield row
