import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import mgadmm_jax as mg
from benchmarks import checker, generators
from benchmarks.random_models import FAMILIES
from benchmarks.suites.reliability import refereed
from mgadmm_jax.models import SDP, Conic, NearestCorrelation, RobustPCA
from mgadmm_jax.prox import noisy

from ..support import MODELS, changed, close, optimum, seeds, solve_quietly, solved

C, G, M = MODELS["SDP"].C, MODELS["NearestCorrelation"].G, MODELS["RobustPCA"].M


@pytest.mark.parametrize("family", FAMILIES)
@given(seed=seeds)
def test_random_instances_in_wild_units_agree_with_clarabel(family, seed):
    large = family in ("sdp", "nearest_correlation")
    assert refereed(family, large, seed)[0] in ("solved", "certified")


def test_sdp_multipliers_and_an_operator_for_a():
    trace = mg.operators.Function(lambda X: jnp.trace(X)[None], (8, 8))
    for model in (MODELS["SDP"], SDP(C, trace, [1.0])):
        X, y, S, N = vars(solved(model).solution).values()
        close(y, np.linalg.eigvalsh(C)[:1])
        close(S + N + y * np.eye(8), C)
        assert checker.sdp_violation(MODELS["SDP"], X) < 1e-5


def test_a_doubly_non_negative_matrix_has_both_signs():
    X = solved(generators.lovasz_theta(8)).solution.X
    assert X.min() >= 0
    assert np.linalg.eigvalsh(X)[0] >= -1e-12


def test_a_negative_trace_is_certified():
    model = changed("SDP", b=[-1.0])
    assert (
        checker.sdp_infeasibility_defect(model, solve_quietly(model).certificate.multiplier) < 1e-7
    )


def test_a_correlation_matrix_is_exact_and_a_valid_one_stays():
    X = solved(NearestCorrelation(G)).solution.matrix
    np.testing.assert_array_equal(X.diagonal(), 1)
    assert checker.correlation_defect(X) <= 1e-12
    close(X, np.where(np.eye(3), 1, G / 1.8))
    valid = np.where(np.eye(3), 1, G / 3)
    close(solved(NearestCorrelation(valid)).solution.matrix, valid, 1e-14)


def test_reused_eigenvectors_give_the_answer_of_fresh_ones():
    model = NearestCorrelation(generators.invalid_correlation(70), min_eigenvalue=0.1)
    X = solved(model, tol=1e-10).solution.matrix
    close(X, solved(model, method=mg.MGADMM(accelerate=False), tol=1e-10).solution.matrix, 1e-8)
    assert np.linalg.eigvalsh(X)[0] >= 0.1 - 1e-12


def test_robust_pca_edges():
    zero = solved(RobustPCA(0 * M)).solution
    assert not zero.low_rank.any()
    assert not zero.sparse.any()
    row, L = M[:1], cp.Variable((1, 12))
    close(
        solved(RobustPCA(row)).objective,
        optimum(cp.norm(L, "fro") + cp.sum(cp.abs(row - L)) / 12**0.5),
    )


def test_robust_pca_fills_in_missing_entries():
    rng = np.random.default_rng(0)
    planted, observed = np.outer(*rng.uniform(1, 2, (2, 20))), rng.random((20, 20)) < 0.9
    solution = solved(RobustPCA(np.where(observed, planted, np.nan), observed=observed)).solution
    close(solution.low_rank, planted, 1e-4)
    assert not solution.sparse[~observed].any()


@given(seed=seeds)
def test_robust_pca_with_noise_agrees_with_clarabel_in_any_units(seed):
    rng = np.random.default_rng(seed)
    data = M[:7, :6] + 0.1 * rng.normal(size=(7, 6))
    seen, noise = rng.random(data.shape) < 0.9, 10 ** rng.uniform(-2, 0.3)
    L, S, unit = cp.Variable(data.shape), cp.Variable(data.shape), 10 ** rng.uniform(-6, 6)
    expected = optimum(
        cp.normNuc(L) + 0.4 * cp.sum(cp.abs(S)),
        cp.norm(cp.multiply(seen, L + S - data), "fro") <= noise,
    )
    result = solved(RobustPCA(unit * data, 0.4, seen, unit * noise), tol=1e-8)
    L, S = result.solution.low_rank / unit, result.solution.sparse / unit
    close([result.objective / unit, np.linalg.norm(L, "nuc") + 0.4 * abs(S).sum()], expected)
    close(np.linalg.norm(seen * (L + S - data)), noise, 1e-4)
    assert not S[~seen].any()


def test_no_noise_all_noise_and_a_fill_value():
    close(solved(RobustPCA(M, noise=0.0)).objective, solved(RobustPCA(M)).objective)
    solution = solved(RobustPCA(M, noise=1.1 * np.linalg.norm(M))).solution
    assert not solution.low_rank.any()
    assert not solution.sparse.any()
    gross, filled = (
        solved(RobustPCA(np.where(np.eye(20, 12), value, M), noise=0.5)).solution.low_rank
        for value in (100, 1e20)
    )
    close(filled, gross, 1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("size", "reach"), [(1, 0), (1, 0.3), (30, 2), (0.2, 0.1), (0.2, 9)])
def test_sorting_clips_the_same_noise_as_the_search(size, reach):
    sizes, reach = size * abs(jnp.asarray(M[:6])), jnp.asarray(float(reach))
    levels = noisy.level_below(sizes, reach), noisy._noise_level(sizes, reach, jnp.ones(()))
    np.testing.assert_array_equal(*(sizes > reach + level for level in levels))


def test_conic_signs():
    model = MODELS["Conic"]
    x, s, dual = vars(solved(model).solution).values()
    close(x, -model.q / np.linalg.norm(model.q))
    close(model.A @ x + s, model.b)
    close(model.A.T @ dual, -model.q)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SDP(C, np.ones((2, 8, 8)), [1.0]), "A has shape"),
        (SDP(np.triu(C), np.eye(8)[None], [1.0]), "C is not symmetric"),
        (SDP((C, C), np.eye(8)[None], [1.0]), "A needs one entry for each block"),
        (SDP(C, np.eye(8)[None], [1.0], Q=-1.0), "Q is not positive semidefinite"),
        (NearestCorrelation(G, weights=-np.ones((3, 3))), "weights must not be negative"),
        (NearestCorrelation(G, min_eigenvalue=2), "min_eigenvalue cannot exceed 1"),
        (NearestCorrelation(G, fixed=np.tri(3, dtype=bool)), "fixed is not symmetric"),
        (RobustPCA(M, lam=-1), "lam must not be negative"),
        (RobustPCA(M, observed=np.ones((2, 2), bool)), "observed has shape"),
        (Conic(None, [1.0], [[1.0]], [1.0], {"l": 2}), "cones cover 2 rows"),
        (Conic(None, [1.0], [[1.0]], [1.0], {"cs": [1]}), "cones has the key 'cs'"),
        (RobustPCA(M, noise=-1), "noise must not be negative"),
    ],
)
def test_bad_input(model, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(model)
