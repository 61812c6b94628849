"""A dozen problems of the size that most people bring, across the models."""

from collections.abc import Callable
from typing import Any

import numpy as np

import mgadmm_jax as mg

from . import composite_cases, datasets, regression_cases


def _lasso() -> mg.Problem:
    table = datasets.regression_table("california_housing")
    X, y = table[:, :-1] - table[:, :-1].mean(axis=0), table[:, -1] - table[:, -1].mean()
    return mg.Problem(f=mg.smooth.LeastSquares(X, y), p=mg.prox.L1(1e-3 * abs(y @ X).max()))


def _fit(*case: str) -> mg.Problem:
    return regression_cases.statement(regression_cases.fit(*case))  # type: ignore[arg-type]


def _graphical_lasso() -> mg.models.InverseCovariance:
    return mg.models.InverseCovariance(np.array(datasets.covariance("stocks")[:100, :100]), 0.1)


CASES: dict[str, Callable[[], Any]] = {
    "QP, QAFIRO": lambda: datasets.maros_meszaros("QAFIRO")[0],
    "QP, QSCFXM1": lambda: datasets.maros_meszaros("QSCFXM1")[0],
    "QP, CVXQP1_S": lambda: datasets.maros_meszaros("CVXQP1_S")[0],
    "LP, ship04s": lambda: datasets.quadratic_program("netlib", "ship04s")[0],
    "exponential cones, demb763": lambda: datasets.cone_program("demb763")[0],
    "second-order cones, chainsing_1000_1": lambda: datasets.cone_program("chainsing_1000_1")[0],
    "SDP, truss1": lambda: datasets.sdplib("truss1"),
    "lasso, California housing": _lasso,
    "l1 logistic regression, spam": lambda: _fit("spambase", "logistic", "l1"),
    "graphical lasso, 100 stocks": _graphical_lasso,
    "nearest correlation, usgs13": lambda: datasets.correlation("usgs13"),
    "total variation, 64 x 64": lambda: composite_cases.statement("TV denoising", 0.25),
}
