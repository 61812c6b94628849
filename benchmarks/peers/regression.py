"""Clarabel on a penalised likelihood, through CVXPY, whose translation is not timed.

It gets standardised columns, a response of size 1 and the mean loss, without which it often fails.
"""

from typing import Any

import numpy as np

from . import Timed


def clarabel(
    loss: str, penalty: str, F: Any, y: Any, weight: float, delta: float, labels: Any, tol: float
) -> Timed:
    import cvxpy as cp

    means, sizes, unit = F[:, 1:].mean(axis=0), F[:, 1:].std(axis=0), 1.0
    Y = y.reshape(len(y), -1)
    intercept, scaled = cp.Variable((1, Y.shape[1])), cp.Variable((len(sizes), Y.shape[1]))
    eta = np.ones((len(y), 1)) @ intercept + ((F[:, 1:] - means) / sizes) @ scaled
    shift, factor = 0.0, 1.0
    if loss == "logistic":
        fit = cp.sum(cp.logistic(eta) - cp.multiply(Y, eta))
    elif loss == "Poisson":
        shift, factor = np.log(y.mean()), y.mean()
        fit = cp.sum(cp.exp(eta) - cp.multiply(Y / factor, eta))
    elif loss == "Gamma":
        shift = np.log(y.mean())
        fit = cp.sum(eta + cp.exp(np.log(Y) - shift - eta))
    elif loss == "Huber":
        unit, factor = delta, delta**2
        fit = cp.sum(cp.huber(eta - Y / delta)) / 2
    else:
        fit = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(Y, eta))
    slopes, share, constraints = cp.multiply(scaled, 1 / sizes[:, None]), weight * unit / factor, []
    if penalty == "l1":
        fit += share * cp.sum(cp.abs(slopes))
    elif penalty == "groups":
        groups = labels.reshape(slopes.shape)
        fit += share * sum(cp.norm(slopes[groups == group]) for group in np.unique(groups))
    elif penalty == "differences":
        fit += share * cp.sum(cp.abs(cp.diff(slopes, axis=0)))
    else:
        constraints = [
            scaled >= 0 if penalty == "signs" else cp.norm(slopes, "fro") <= weight / unit
        ]
    problem = cp.Problem(cp.Minimize(fit / np.sqrt(len(y))), constraints)
    data, chain, inverse = problem.get_problem_data(
        "CLARABEL", solver_opts={"accept_unknown": True}
    )
    options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    options |= {"accept_unknown": True, "max_step_fraction": 0.9}  # Its longer steps stall.

    def solve() -> tuple[Any, bool]:
        found = chain.solve_via_data(problem, data, solver_opts=dict(options))
        problem.unpack_results(found, chain, inverse)
        b, w = (np.asarray(part.value, float) for part in (intercept, slopes))
        x = unit * np.vstack([b + shift - means @ w, w])
        return x.reshape(F.shape[1], *y.shape[1:]), problem.status in cp.settings.SOLUTION_PRESENT

    return solve
