"""Each loss with each penalty, on raw tables."""

import functools
import itertools
from typing import Any

import numpy as np

from mgadmm_jax import prox
from mgadmm_jax.estimators import GLMClassifier, GLMRegressor

from .. import checker, regression_cases
from ..harness import (
    OURS,
    Row,
    Rows,
    geometric_mean,
    loosest_that_passes,
    speedups,
    start_backend,
    time_ours,
    time_peer,
)
from ..peers import Timed
from ..peers import regression as peers
from ..regression_cases import LOSSES, PENALTIES, TABLES

ACCURACY = 1e-6
MOST_STEPS = 300
TOLERANCES = 1e-5, 1e-7, 1e-9


def regression(quick: bool) -> Rows:
    """Five losses and five penalties as plain callables, on raw tables, against Clarabel."""
    grid: Any = itertools.product(TABLES, LOSSES, PENALTIES)
    for table, loss, penalty in [(TABLES[1], "Poisson", "ball")] if quick else grid:
        name, case = (
            f"{table}, {loss}, {penalty}",
            regression_cases.fit(table, loss, penalty, 200 if quick else None),
        )
        result, ours = time_ours(name, regression_cases.statement(case), repeat="once")
        x, peer = time_peer(name, "clarabel", peers.clarabel, *case, case.labels, 1e-9, limit=300)
        values = [
            np.inf if own is None else checker.regression_objective(case, own)
            for own in (result.solution.x, x)
        ]
        errors = [checker.relative_error(value, min(values)) for value in values]
        steps = ours["iterations"] + ours["finishing steps"]
        right = result.converged and errors[0] <= ACCURACY and steps <= MOST_STEPS
        yield ours | {"steps": steps, "error": errors[0], "verified": bool(right)}
        yield peer | {"error": errors[1], "verified": errors[1] <= ACCURACY}


def by_estimator(case: regression_cases.Fit) -> Timed:
    """The same constrained fit, with x as the answer."""
    penalty = prox.NonNegative() if case.penalty == "signs" else prox.L2Ball(case.weight)
    X, y = case.F[:, 1:].copy(), case.y.argmax(axis=1) if case.loss == "softmax" else case.y
    model: Any = GLMClassifier(0, penalty=penalty)
    if case.loss not in ("logistic", "softmax"):
        model = GLMRegressor(case.loss.lower(), 0, penalty=penalty, delta=case.delta)
    start_backend()

    def solve() -> tuple[Any, bool]:
        w = model.fit(X, y).coef_.T.reshape(X.shape[1], -1)
        return np.vstack([model.intercept_, w]).reshape(case.shape), True

    return solve


def constrained(quick: bool) -> Rows:
    """The grid's fits with signs or in a ball, by the estimators, against Clarabel."""
    grid: Any = itertools.product(TABLES, LOSSES, ("signs", "ball"))
    for table, loss, penalty in [(TABLES[1], "Gamma", "signs")] if quick else grid:
        name = f"{table}, {loss}, {penalty}"
        case = regression_cases.fit(table, loss, penalty, 200 if quick else None)
        x, ours = time_peer(name, OURS, by_estimator, case, limit=300)
        value = np.inf if x is None else checker.regression_objective(case, x)

        def judged(x: Any, row: Row, case: Any = case, value: float = value) -> Row:
            found = np.inf if x is None else checker.regression_objective(case, x)
            error = checker.relative_error(found, value)
            return row | {"error": error, "objective": found, "verified": error <= ACCURACY}

        run = functools.partial(time_peer, name, "clarabel", peers.clarabel, *case, case.labels)
        peer = loosest_that_passes(functools.partial(run, limit=300), judged, np.inf, TOLERANCES)
        beaten = peer["objective"] < value and not peer["verified"]
        yield ours | {"objective": value, "verified": bool(value < np.inf and not beaten)}
        yield peer


def totals(rows: list[Row]) -> dict[str, Any]:
    steps = [row["steps"] for row in rows if row["solver"] == OURS]
    return {
        "iterations and Newton steps, median": np.median(steps),
        "iterations and Newton steps, most": max(steps),
        "speed-up, geometric mean": geometric_mean(speedups(rows).values()),
        "the same of first calls": geometric_mean(speedups(rows, "first call").values()),
    }
