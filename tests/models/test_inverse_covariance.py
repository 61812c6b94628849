import cvxpy as cp
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import checker, datasets, generators
from mgadmm_jax.models import InverseCovariance, components

from ..support import MODELS, close, optimum, solve_quietly, solved

S = MODELS["InverseCovariance"].S
DISTANCE = abs(np.subtract.outer(np.arange(8), np.arange(8)))
INDEFINITE = np.eye(8)
INDEFINITE[:3, :3] = MODELS["NearestCorrelation"].G


def precision(model, **options):
    X = solved(model, **options).solution.precision
    np.testing.assert_array_equal(X, X.T)
    np.linalg.cholesky(X)
    return X


@pytest.mark.parametrize(
    ("norm", "z_step"), [(1, "majorized"), (1, "exact"), (2, "exact"), (np.inf, "exact")]
)
def test_groups_zeros_and_equations_agree_with_clarabel(norm, z_step):
    weights, zeros = np.array([0.1, 0.0, 0.3, 2.0, 0.1, 0.2, 0.1]), DISTANCE == 6
    H, b = np.stack([np.eye(8), 1.0 * (DISTANCE <= 1)]), np.array([9.0, 8.0])
    model = InverseCovariance(S, weights, DISTANCE - 1, norm, zeros, H, b, z_step)
    V = cp.Variable((8, 8), symmetric=True)
    penalty = sum(w * cp.norm(V[k + 1 == DISTANCE], norm) for k, w in enumerate(weights))
    best = optimum(
        cp.trace(S @ V) - cp.log_det(V) + penalty,
        V[zeros] == 0,
        H.reshape(2, -1) @ cp.vec(V, "C") == b,
    )
    X = precision(model)
    close(checker.inverse_covariance_objective(model, X), best)
    close(np.tensordot(H, X, 2), b)
    assert not X[zeros | (DISTANCE == 4)].any()


def test_the_gene_data():
    name, alpha = "er692", 0.5
    model = InverseCovariance(datasets.covariance(name), alpha)
    close(
        checker.inverse_covariance_objective(model, precision(model)),
        datasets.GRAPHICAL_LASSO_OPTIMA[name, alpha],
    )


@pytest.mark.parametrize(("norm", "dual", "alpha"), [(2, 2, 5.0), (np.inf, 1, 100.0)])
def test_stocks_with_a_group_for_each_pair_of_sectors(norm, dual, alpha):
    stocks, groups = datasets.covariance("stocks")[::4, ::4], datasets.sector_pairs()[::4, ::4]
    model = InverseCovariance(stocks, alpha / 10, groups, norm)
    result = solved(model)
    Z = result.solution.covariance
    assert (
        max(np.linalg.norm((Z - stocks)[groups == k], dual) for k in np.unique(groups))
        <= 1.001 * alpha / 10
    )
    close(
        checker.inverse_covariance_objective(model, result.solution.precision),
        len(Z) + np.linalg.slogdet(Z)[1],
    )


def test_a_large_penalty_leaves_the_diagonal():
    X = precision(InverseCovariance(S, abs(S).max()))
    np.testing.assert_array_equal(X, np.diag(X.diagonal()))
    close(X.diagonal(), 1 / S.diagonal(), 1e-12)


def test_rank_two():
    low = np.cov(np.random.default_rng(0).normal(size=(30, 3)))
    residual = np.linalg.inv(precision(InverseCovariance(low, 0.1), tol=1e-8)) - low
    close(abs(residual).max(), 0.1, 1e-3)


def test_an_indefinite_covariance():
    assert (
        abs(np.linalg.inv(precision(InverseCovariance(INDEFINITE, 0.5))) - INDEFINITE).max()
        <= 0.5001
    )
    result = solve_quietly(InverseCovariance(INDEFINITE, 0.01))
    assert result.status == mg.Status.DUAL_INFEASIBLE
    ray = result.certificate.direction
    assert np.linalg.eigvalsh(ray)[0] >= -1e-7 * abs(ray).max()
    assert np.vdot(INDEFINITE, ray) + 0.01 * abs(ray[DISTANCE > 0]).sum() < 0


@pytest.mark.parametrize("variances", [1e-8, 1e8, np.logspace(-6, 6, 8)])
def test_units_change_neither_the_answer_nor_the_effort(variances):
    scales = np.sqrt(np.outer(variances, variances))
    reference, result = (
        solved(InverseCovariance(S, 0.1)),
        solved(InverseCovariance(scales * S, 0.1 * scales * (DISTANCE > 0))),
    )
    close(scales * result.solution.precision, reference.solution.precision, 1e-4)
    assert result.iterations <= reference.iterations + 8


def test_components_give_the_answer_of_the_whole(monkeypatch):
    model = InverseCovariance(generators.clustered_covariance(200, 20), 0.2)
    whole = solved(model)
    monkeypatch.setattr(components, "SMALLEST_SPLIT", 100)
    split = solved(model)
    close(split.solution.precision, whole.solution.precision, 1e-4)
    close(split.objective, whole.objective, 1e-6)
    assert solved(model, init=split).iterations < split.iterations


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (InverseCovariance(np.ones((3, 3)), 0.0), "no solution exists: S is singular"),
        (InverseCovariance(np.diag([1.0, 0.0]), 0.1), "no solution exists: variable 1"),
        (InverseCovariance(np.ones((5, 3)), 0.1), "S must be a square"),
        (InverseCovariance(np.triu(S), 0.1), "S is not symmetric"),
        (InverseCovariance(S, -0.1), "alpha must not be negative"),
        (InverseCovariance(S, 0.1, np.triu(DISTANCE)), "groups is not symmetric"),
        (InverseCovariance(S, 0.1, DISTANCE, norm=3), "norm must be"),
        (InverseCovariance(S, 0.1, zeros=DISTANCE == 0), "zeros holds diagonal entry 0"),
    ],
)
def test_bad_input(model, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(model)
