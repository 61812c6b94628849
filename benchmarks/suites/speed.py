"""The paper's two problems against the fastest peers."""

import functools
from typing import Any

import numpy as np

import mgadmm_jax as mg

from .. import checker, datasets, generators
from ..harness import Row, Rows, limit_after, loosest_that_passes, time_ours, time_peer
from ..memory import peak_megabytes
from ..peers import quadratic, statistical

SIZES = (
    (500, 200),
    (500, 1000),
    (1000, 1000),
    (1000, 2000),
    (2000, 1000),
    (2000, 2000),
    (4000, 4000),
)


def penalized_qp(quick: bool) -> Rows:
    """(91) at 1e-5, against SCS, PIQP, OSQP and Clarabel."""
    for (m, n), hinge in ((s, h) for s in ([(10, 20)] if quick else SIZES) for h in (False, True)):
        model, case = generators.penalized_qp(m, n, hinge), f"{m}x{n}" + " hinge" * hinge
        optimum = checker.penalized_qp_objective(model, mg.solve(model, tol=1e-7).solution.x)

        def judged(x: Any, row: Row, model: Any = model, optimum: float = optimum) -> Row:
            if row["status"] != "SOLVED":
                return row | {"verified": False}
            x = x[: len(model.b)]  # The peers' programs have more variables.
            error = checker.relative_error(checker.penalized_qp_objective(model, x), optimum)
            error = max(error, checker.penalized_qp_violation(model, x))
            return row | {"error": error, "verified": error <= 1e-4}

        result, row = time_ours(case, model, tol=1e-5)
        yield judged(result.solution.x, row)
        data = model.Q.F, model.b, model.H, model.c, model.mu, model.gamma, model.d
        program, best = quadratic.penalized_program(*data), np.inf
        contenders: dict[str, tuple] = {
            "scs": (quadratic.scs, program),
            "piqp": (quadratic.piqp_penalized, *data),
            "osqp": (quadratic.osqp, program),
            "clarabel": (quadratic.clarabel, program),
        }
        for name, call in contenders.items():
            row = judged(*time_peer(case, name, *call, 1e-5, limit=limit_after(best)))  # type: ignore[call-arg]
            best = min(best, row["seconds"]) if row["verified"] else best
            yield row


def _judged(model: Any, optimum: float, X: Any, row: Row) -> Row:
    error = np.inf if X is None else checker.inverse_covariance_objective(model, X) / optimum - 1
    return row | {"error": abs(error), "verified": row["status"] == "SOLVED" and abs(error) <= 1e-5}


def _r_glasso(case: str, name: str, _: None, *args: Any, limit: float) -> tuple[Any, Row]:
    answer, status, seconds = statistical.r_glasso(*args, limit)  # type: ignore[call-arg]
    return answer, {
        "case": case,
        "solver": name,
        "status": status,
        "first call": seconds,
        "seconds": seconds,
    }


def graphical_lasso(quick: bool) -> Rows:
    """The five real cases, against R's glasso, GGLasso, scikit-learn and skglm."""
    cases = list(datasets.GRAPHICAL_LASSO_OPTIMA.items())
    for (name, alpha), optimum in cases[:1] if quick else cases:
        S, case, best = datasets.covariance(name), f"{name} {alpha}", 0.0 if quick else np.inf
        model = mg.models.InverseCovariance(S, alpha)
        judge = functools.partial(_judged, model, optimum)
        result, row = time_ours(case, model)
        yield judge(result.solution.precision, row)
        contenders: dict[str, tuple] = {
            "R glasso": (_r_glasso, None),
            "gglasso": (time_peer, statistical.gglasso),
            "scikit-learn": (time_peer, statistical.scikit_learn),
            "skglm": (time_peer, statistical.skglm),
        }
        for peer, (timer, function) in list(contenders.items())[: 1 if quick else None]:
            run = functools.partial(timer, case, peer, function, S, alpha, limit=limit_after(best))
            row = loosest_that_passes(run, judge, best)
            best = min(best, row["seconds"]) if row["verified"] else best
            yield row


def clustered_model(p: int) -> mg.models.InverseCovariance:
    return mg.models.InverseCovariance(generators.clustered_covariance(p, 50), 0.2)


def components(quick: bool) -> Rows:
    """A graphical lasso with p = 5000 in 100 components, against GGLasso's block solver."""
    p = 1000 if quick else 5000
    model, case = clustered_model(p), f"p = {p}"
    result, row = time_ours(case, model)
    X = result.solution.precision
    # The inverse, moved into the box around S, is dual feasible and so bounds the optimum.
    weights = model.alpha * (1 - np.eye(p))
    bound = (
        p + np.linalg.slogdet(model.S + np.clip(np.linalg.inv(X) - model.S, -weights, weights))[1]
    )
    judge = functools.partial(_judged, model, bound)
    yield judge(X, row) | {"megabytes": None if quick else peak_megabytes(clustered_model, p)[1]}
    if not quick:
        run = functools.partial(
            time_peer, case, "gglasso", statistical.gglasso, model.S, 0.2, limit=300
        )
        yield loosest_that_passes(run, judge, np.inf)
