"""The estimators of generalised linear models, against glmnet, skglm, glum and scikit-learn."""

import functools
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mgadmm_jax.estimators import GLMClassifier, GLMRegressor

from .. import glm_cases
from ..glm_cases import Case
from ..harness import OURS, Row, Rows, limit_after, loosest_that_passes, start_backend, time_peer
from ..peers import Timed
from ..peers import glm as peers

ACCURACY = 1e-6
TOLERANCES = np.logspace(1, -7, 17)
# These two tolerances are not relative to alpha, so the loosest ones are not worth a try.
GLMNET_TOLERANCES = OUR_TOLERANCES = TOLERANCES[4:]
DEFAULT_TOLERANCE = 1e-6


def ours(family: str, X: Any, y: Any, l1_ratio: float, alphas: Any, tol: float) -> Timed:
    kind: Any = GLMClassifier if family == "binomial" else functools.partial(GLMRegressor, family)
    model = kind(alpha=alphas[0], l1_ratio=l1_ratio, tol=tol)
    start_backend()

    def solve() -> tuple[Any, bool]:
        if len(alphas) > 1:
            _, coefs, intercepts = model.path(X, y, alphas)
        else:
            coefs, intercepts = model.fit(X, y).coef_, model.intercept_
        return (coefs.reshape(len(alphas), -1), np.ravel(intercepts)), True

    return solve


def _glmnet(name: str, case: Case, tol: float, limit: float) -> tuple[Any, Row]:
    answer, status, first, seconds = peers.glmnet(*case, tol, limit)
    row = {"case": name, "solver": "glmnet", "status": status}
    return answer, row | {"first call": first, "seconds": seconds}


def _judged(case: Case, optima: np.ndarray, answer: Any, row: Row) -> Row:
    """A peer that did better than our optimum would show as an error too."""
    error = np.inf if answer is None else float(abs(case.objectives(*answer) / optima - 1).max())
    return row | {"error": error, "verified": error <= ACCURACY}


def _loosest(run: Callable, judge: Callable, best: float, tolerances: np.ndarray) -> Row:
    """An error falls as the tolerance's square. Those that its cube would rule out are skipped."""
    rows: list[Row] = []

    def worthwhile() -> Iterator[float]:
        for tol in tolerances.tolist():
            if not rows or rows[-1]["error"] * (tol / rows[-1]["tol"]) ** 3 <= 30 * ACCURACY:
                yield tol

    def recorded(tol: float) -> tuple[None, Row]:
        rows.append(judge(*run(tol)) | {"tol": tol})
        return None, rows[-1]

    return loosest_that_passes(recorded, lambda _, row: row, best, worthwhile())


def _race(cases: Iterable[tuple[str, Case]], others: dict[str, Callable], quick: bool) -> Rows:
    """Each solver gets the loosest tolerance that is accurate enough. Our default is timed too."""
    for name, case in cases:
        best_fit = ours(*case, 1e-9)()[0]
        judge = functools.partial(_judged, case, case.objectives(*best_fit))
        run = functools.partial(time_peer, name, OURS, ours, *case, limit=300)
        default = judge(*run(DEFAULT_TOLERANCE))
        row = default if quick else _loosest(run, judge, np.inf, OUR_TOLERANCES)
        yield (
            row
            | _memory(case)
            | {
                "at the default": default["seconds"],
                "verified": row["verified"] and default["verified"],
                "coefficients": np.count_nonzero(best_fit[0][-1]),
            }
        )
        if quick:
            continue
        run = functools.partial(_glmnet, name, case, limit=60)
        yield (row := _loosest(run, judge, np.inf, GLMNET_TOLERANCES))
        best = row["seconds"] if row["verified"] else np.inf
        for solver, peer in others.items():
            if peer is peers.scikit_learn and case.family != "binomial":
                continue
            run = functools.partial(time_peer, name, solver, peer, *case, limit=limit_after(best))
            yield (row := _loosest(run, judge, best, TOLERANCES))
            best = min(best, row["seconds"]) if row["verified"] else best


def _memory(case: Case) -> Row:
    """The most that a fit allocates, over the size of a sparse X."""
    if isinstance(case.X, np.ndarray):
        return {}
    solve, parts = ours(*case, DEFAULT_TOLERANCE), (case.X.data, case.X.indices, case.X.indptr)
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"memory over the data": peak / sum(part.nbytes for part in parts)}


def wide(quick: bool) -> Rows:
    """The lasso and l1 logistic regression on wide data, against glmnet and skglm."""
    return _race(glm_cases.wide(quick), {"skglm": peers.skglm}, quick)


def tall(quick: bool) -> Rows:
    """Elastic nets on 100,000 x 100, against glmnet, glum and scikit-learn."""
    others: Any = {"glum": peers.glum, "scikit-learn": peers.scikit_learn}
    return _race(glm_cases.tall(quick), others, quick)


def sparse(quick: bool) -> Rows:
    """A sparse design of 100,000 x 50,000, against glmnet and skglm."""
    return _race(glm_cases.sparse(quick), {"skglm": peers.skglm}, quick)


def paths(quick: bool) -> Rows:
    """Paths of 100 penalties, against glmnet."""
    return _race(glm_cases.paths(quick), {}, quick)
