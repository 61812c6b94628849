"""Each loss with each penalty, on raw tables."""

import itertools
from typing import Any

import numpy as np

from .. import checker, regression_cases
from ..harness import OURS, Row, Rows, geometric_mean, speedups, time_ours, time_peer
from ..peers import regression as peers
from ..regression_cases import LOSSES, PENALTIES, TABLES

ACCURACY = 1e-6
MOST_STEPS = 300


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


def totals(rows: list[Row]) -> dict[str, Any]:
    steps = [row["steps"] for row in rows if row["solver"] == OURS]
    return {
        "iterations and Newton steps, median": np.median(steps),
        "iterations and Newton steps, most": max(steps),
        "speed-up, geometric mean": geometric_mean(speedups(rows).values()),
        "the same of first calls": geometric_mean(speedups(rows, "first call").values()),
    }
