"""The estimators of generalised linear models, against glmnet, skglm, glum and scikit-learn."""

import contextlib
import functools
import tracemalloc
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mgadmm_jax.estimators import GLMClassifier, GLMRegressor

from .. import glm_cases
from ..glm_cases import Case
from ..harness import OURS, Row, Rows, limit_after, start_backend, time_peer
from ..peers import Timed
from ..peers import glm as peers
from ..timing import timed

ACCURACY = 1e-6
TOLERANCES = np.logspace(1, -7, 17)
# These two tolerances are not relative to alpha, so the loosest ones are not worth a try.
GLMNET_TOLERANCES = OUR_TOLERANCES = TOLERANCES[4:]
DEFAULT_TOLERANCE = 1e-6

Judge = Callable[[Any, Row], Row]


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


def _judged(case: Case, optima: np.ndarray, answer: Any, row: Row) -> Row:
    """A peer that did better than our optimum would show as an error too."""
    error = np.inf if answer is None else float(abs(case.objectives(*answer) / optima - 1).max())
    return row | {"error": error, "verified": error <= ACCURACY}


def _race_glmnet(name: str, case: Case, judge: Judge) -> Row:
    """Each try starts R, so the search leaps by what the error suggests, and then steps back."""

    @functools.cache
    def row_at(index: int) -> Row:
        tol = float(GLMNET_TOLERANCES[index])
        answer, status, first, seconds = peers.glmnet(*case, tol, limit=60)
        row = {"case": name, "solver": "glmnet", "status": status, "tol": tol}
        return judge(answer, row | {"first call": first, "seconds": seconds})

    index, last = 0, len(GLMNET_TOLERANCES) - 1
    while not (row := row_at(index))["verified"]:
        if row["status"] != "SOLVED" or index == last:
            return row
        index = min(index + max(int(np.log10(min(row["error"], 1) / ACCURACY)), 1), last)
    while index and row_at(index - 1)["verified"]:
        index -= 1
    return row_at(index)


def _loosest(solver: Callable, case: Case, judge: Judge, tolerances: Any, best: float) -> float:
    """Sought in this process, since a new one would compile again. It stops once far behind."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ImportError):
        for tol in tolerances.tolist():
            (answer, _), seconds = timed(solver(*case, tol))
            if judge(answer, {})["verified"] or seconds > 2 * best:
                break
    return tol


def _race(cases: Iterable[tuple[str, Case]], others: dict[str, Callable], quick: bool) -> Rows:
    """Each solver gets the loosest tolerance that is accurate enough. Our default is timed too."""
    for name, case in cases:
        best_fit = ours(*case, 1e-9)()[0]
        judge = functools.partial(_judged, case, case.objectives(*best_fit))
        default = judge(*time_peer(name, OURS, ours, *case, DEFAULT_TOLERANCE, limit=300))
        if quick:
            yield default | _memory(case)
            continue
        tol = _loosest(ours, case, judge, OUR_TOLERANCES, np.inf)
        row = judge(*time_peer(name, OURS, ours, *case, tol, limit=300)) | _memory(case)
        yield row | {
            "tol": tol,
            "at the default": default["seconds"],
            "verified": row["verified"] and default["verified"],
            "coefficients": np.count_nonzero(best_fit[0][-1]),
        }
        yield (row := _race_glmnet(name, case, judge))
        best = row["seconds"] if row["verified"] else np.inf
        for solver, peer in others.items():
            if peer is not peers.scikit_learn or case.family == "binomial":
                tol = _loosest(peer, case, judge, TOLERANCES, best)
                row = judge(*time_peer(name, solver, peer, *case, tol, limit=limit_after(best)))
                yield row | {"tol": tol}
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
