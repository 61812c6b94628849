import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given

import mgadmm_jax as mg
from benchmarks import checker, datasets, generators
from mgadmm_jax.models import QP

from ..support import SMALL_QP, changed, close, optimum, seeds, solve_quietly, solved

INF = np.inf
P, q, A, l, u = (getattr(SMALL_QP, name) for name in "PqAlu")


def scalar(P, q, *rows):
    """One variable, and two rows (a, l, u) of which a missing one is free."""
    a, l, u = np.array([*rows, (1, -INF, INF), (1, -INF, INF)][:2], float).T
    return QP([[P]], [q], a[:, None], l, u)


@pytest.mark.parametrize("route", ["primal", "dual"])
def test_agrees_with_clarabel_in_osqps_conventions(route):
    result, x = solved(changed("QP", route=route), tol=1e-8), cp.Variable(12)
    close(
        result.objective,
        optimum(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, l <= A @ x, A @ x <= u),
        1e-6,
    )
    close(P @ result.solution.x + A.T @ result.solution.dual, -q, 1e-6)
    close((A @ result.solution.x)[result.solution.dual > 0], u[result.solution.dual > 0], 1e-6)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (scalar(1, 0, (1, 1e8, INF)), 1e8),
        (scalar(1, -1e-8), 1e-8),
        (scalar(1e-8, -1e-8), 1),
        (scalar(1, -3, (1, -1e20, 1e30)), 3),
        (scalar(1, -3, (1, 2, 2), (1, 2, 2)), 2),
        (scalar(0, -1, (1, 0, 5)), 5),
        (scalar(1, -3, (0, -1, 1), (0, -INF, -3e-17)), 3),
        (scalar(1, 0, (1, -1, 1)), 0),
        (scalar(0, 0, (2, 4, 4)), 2),
        (QP([[2.0]], [-4.0]), 2),
    ],
)
def test_edges(model, x):
    close(solved(model).solution.x, [x])


def test_a_zero_column_and_an_upper_triangle():
    close(solved(changed("QP", P=np.triu(P))).objective, solved(SMALL_QP).objective, 1e-9)
    kept = np.arange(12) > 0
    x = solved(changed("QP", P=np.eye(12), A=A * kept)).solution.x
    close(x[0], -q[0])


def test_contradicting_rows_and_a_free_fall():
    infeasible, unbounded = scalar(1, 0, (1, 1, INF), (1, -INF, 0)), scalar(0, -1, (1, 0, INF))
    with pytest.warns(mg.ConvergenceWarning, match="PRIMAL_INFEASIBLE"):
        assert (
            checker.qp_infeasibility_defect(infeasible, mg.solve(infeasible).certificate.multiplier)
            < 1e-7
        )
    with pytest.warns(mg.ConvergenceWarning, match="DUAL_INFEASIBLE"):
        assert (
            checker.qp_unboundedness_defect(unbounded, mg.solve(unbounded).certificate.direction)
            < 1e-7
        )


@pytest.mark.parametrize("route", ["primal", "dual"])
@given(seed=seeds)
def test_planted_infeasibility_and_unboundedness(route, seed):
    rng = np.random.default_rng(seed)
    weights, rows = rng.random(19), rng.normal(size=(20, 12))
    rows[-1] = -weights @ rows[:-1]
    model = changed(
        "QP", A=rows, l=np.full(20, -INF), u=np.append(u[:-1], -weights @ u[:-1] - 1), route=route
    )
    model = dataclasses.replace(model, P=np.eye(12))
    result = solve_quietly(model)
    assert result.status == mg.Status.PRIMAL_INFEASIBLE
    assert checker.qp_infeasibility_defect(model, result.certificate.multiplier) < 1e-6

    ray = scipy.linalg.null_space(P) @ rng.normal(size=7)
    model = changed(
        "QP", q=-ray, A=-rows * np.sign(rows @ ray)[:, None], l=np.full(20, -INF), route=route
    )
    result = solve_quietly(model)
    assert result.status == mg.Status.DUAL_INFEASIBLE
    assert checker.qp_unboundedness_defect(model, result.certificate.direction) < 1e-6


@given(seed=seeds)
def test_permuting_rescaling_and_duplicating_rows_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    reference = solved(
        changed(
            "QP",
            P=P + np.eye(12),
            l=np.where(np.arange(20) < 15, l, -INF),
            u=np.where(np.arange(20) < 15, u, INF),
        )
    )
    order, scales = (
        rng.permutation(np.append(np.arange(15), rng.integers(15, size=5))),
        10 ** rng.uniform(-6, 6, 20),
    )
    model = QP(P + np.eye(12), q, scales[:, None] * A[order], scales * l[order], scales * u[order])
    close(solved(model).solution.x, reference.solution.x, 1e-4)


@pytest.mark.parametrize("route", ["primal", "dual"])
def test_large_sparse_data_stays_sparse(route):
    model = dataclasses.replace(generators.smoothing_qp(20_000), route=route)
    x, dual, _ = vars(solved(model).solution).values()
    assert checker.qp_violation(model, x) < 1e-5
    close(x + model.A.T @ dual, -model.q, 1e-4)
    close((model.A @ x) @ dual, 0.3 * abs(dual).sum())


@pytest.mark.parametrize("name", ["QPCBOEI1", "VALUES"])
def test_maros_meszaros(name):
    model, constant = datasets.maros_meszaros(name)
    close(
        solved(model).objective + constant,
        float(datasets.published("maros_meszaros")[name]["objective"]),
    )


def test_tiny_residuals_with_a_far_objective_are_not_called_solved():
    model, constant = datasets.maros_meszaros("LISWET11")
    result = solve_quietly(model, max_iter=300)
    published = float(datasets.published("maros_meszaros")["LISWET11"]["objective"])
    assert bool(result.converged) == (
        abs(result.objective + constant - published) < 1e-3 * published
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (QP(np.diag([1.0, -1.0]), [0, 0], np.eye(2), -1, 1), "P is not positive semidefinite"),
        (QP([[1.0, 0.5], [0.2, 1.0]], [0, 0]), "P is not symmetric"),
        (QP(np.eye(2), [0, 0], np.eye(2), [0, 2], [1, 1]), "l exceeds u in row 1"),
        (QP(np.eye(2), [0, 0], np.ones((2, 3))), "A acts on shape"),
        (QP(scipy.sparse.diags_array(np.arange(400.0) - 1), np.zeros(400)), "not convex"),
    ],
)
def test_bad_input(model, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(model)
