"""Large problems, each with a judge in NumPy, and how one is timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

import mgadmm_jax as mg

from .. import checker, generators
from ..timing import repeated, timed
from .runner import Row, Run, outcome_of

# An error is another measure than the solver's residuals, and may be this many tolerances.
ALLOWANCE = 10


class Case(NamedTuple):
    model: Any
    tol: float
    error: Callable[[Any], float]  # of a solution
    allowance: float = ALLOWANCE

    def on_device(self) -> Any:
        return jax.tree.map(
            lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, self.model
        )


def penalized_qp(m: int, n: int) -> Case:
    """(91), judged by the paper's own Res."""
    model = generators.penalized_qp(m, n, hinge=False)
    return Case(model, 1e-5, lambda at: checker.penalized_qp_residual(model, at.x, at.z), 1.01)


def graphical_lasso(p: int) -> Case:
    """The penalty is twice the sampling error of a covariance."""
    S = generators.sample_covariance(np.random.default_rng(0), p)[0]
    model = mg.models.InverseCovariance(S, 2 / np.sqrt(2 * p))
    return Case(
        model, 1e-6, lambda at: checker.inverse_covariance_gap(model, at.precision, at.covariance)
    )


def robust_pca(M: np.ndarray) -> Case:
    model = mg.models.RobustPCA(M)
    return Case(model, 1e-4, lambda at: checker.robust_pca_gap(model, at.low_rank, at.dual))


def nearest_correlation(n: int) -> Case:
    G = generators.invalid_correlation(n)
    model = mg.models.NearestCorrelation(G)
    return Case(model, 1e-6, lambda at: checker.nearest_correlation_residual(G, at.matrix), 100)


def logistic_lasso(m: int, n: int) -> Case:
    """As a callable, whose majorizer is found by backtracking."""
    rng = np.random.default_rng(0)
    F = rng.normal(size=(m, n))
    F *= np.sign(F[:, :5].sum(axis=1) + rng.logistic(size=m))[:, None]
    weight = abs(F.sum(axis=0)).max() / 20
    loss = mg.smooth.Function(lambda x, F: jax.nn.softplus(-F @ x).sum(), F)

    def error(at: Any) -> float:
        pull = scipy.special.expit(-F @ at.x) @ F / weight
        return float(abs(pull - np.where(at.x == 0, pull.clip(-1, 1), np.sign(at.x))).max())

    return Case(mg.Problem(f=loss, p=mg.prox.L1(weight), x_shape=n), 1e-6, error)


def first_and_repeated(case: Case, model: Any, run: Run) -> Row:
    """`model` is the case's, with its data on the device. The job is alone afterwards."""

    def call() -> mg.Result:
        return jax.block_until_ready(mg.solve(model, tol=case.tol))

    first = timed(call)[1]
    run.wait_until_alone()
    result, seconds = repeated(call)
    result = jax.device_get(result)
    error = case.error(result.solution)
    return {
        "outcome": outcome_of(result.converged, error <= case.allowance * case.tol),
        "iterations": result.iterations,
        "finishing steps": result.finishing_steps,
        "error": error,
        "first call": first,
        "seconds": seconds,
    }
