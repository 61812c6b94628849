"""Huge entries, idle bounds and cones whose entries differ by many orders."""

import dataclasses

import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import checker, generators
from benchmarks.hard_models import HARD_FAMILIES
from benchmarks.suites.reliability import refereed
from mgadmm_jax.models import QP, Conic, InverseCovariance, NearestCorrelation, PenalizedQP

from ..support import close, solve_quietly, solved, staged

# max x with x <= 2 and (1e-4 x)^2 <= t <= 1e-8.
SMALL_SQUARE = Conic(
    None,
    q=np.array([-1.0, 0]),
    A=np.array([[1.0, 0], [0, 1], [0, -1], [0, 1], [-2e-4, 0]]),
    b=np.array([2.0, 1e-8, 1, 1, 0]),
    cones={"l": 2, "q": [3]},
)


@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_hard_kinds_agree_with_a_referee(family):
    assert [refereed(family, seed % 2 == 1, seed)[0] for seed in range(4)] == ["solved"] * 4


def test_a_small_square_binds():
    result = solved(SMALL_SQUARE)
    close(result.objective, -1, 1e-4)
    assert mg.verify(SMALL_SQUARE, result).ok
    assert result.history.iteration[-1] == result.iterations


@pytest.mark.usefixtures("x64")
def test_a_small_square_binds_under_jit_and_vmap():
    def objective(q):
        result = mg.solve(dataclasses.replace(SMALL_SQUARE, q=q))
        return result.converged, result.objective

    costs = np.outer([1, 3], SMALL_SQUARE.q)
    assert np.allclose(staged(objective)(costs[0]), [1, -1], atol=1e-4)
    assert np.allclose(staged(jax.vmap(objective))(costs), [[1, 1], [-1, -3]], atol=1e-4)


def test_verify_judges_a_cone_at_its_own_scale():
    """Every residual of this point is below 1e-7, and its objective is twice the optimum."""
    x, dual = np.array([2.0, 1e-8]), np.array([1.0, 0, 0, 0, 0])
    s = np.array([0, 0, 1 + 4e-8, 1 - 4e-8, 4e-4])
    honest = solved(SMALL_SQUARE)
    wrong = dataclasses.replace(honest.solution, x=x, s=s, dual=dual)
    verdict = mg.verify(SMALL_SQUARE, dataclasses.replace(honest, solution=wrong, objective=-2.0))
    assert not verdict.ok
    assert verdict.errors["gap"] < 1e-6 < verdict.errors["primal"]


def test_a_semidefinite_cone_with_unlike_diagonal_entries():
    """min t with [[t, 1e3], [1e3, 1e-2]] positive semidefinite."""
    model = Conic(None, [1.0], [[-1.0], [0], [0]], [0, 2**0.5 * 1e3, 1e-2], {"s": [2]})
    close(solved(model).objective, 1e8, 1e-4)


@pytest.mark.parametrize("idle", [1e12, 1e19, 1e30, np.inf])
def test_an_idle_bound_changes_neither_the_answer_nor_the_work(idle):
    rng = np.random.default_rng(0)
    F, q, rows = rng.normal(size=(9, 5)), rng.normal(size=5), rng.normal(size=(8, 5))

    def stated(last):
        c = np.r_[np.full(7, 0.05), last]
        smooth, slack = mg.smooth.Quadratic(F.T @ F, q), mg.prox.NonNegative()
        yield QP(F.T @ F, q, rows, None, c)
        yield Conic(F.T @ F, q, rows, c, {"l": 8})
        yield PenalizedQP(F.T @ F, -q, rows, c, 0.0)
        yield mg.Problem(f=smooth, A=rows, q=slack, B=1.0, c=c)

    for model, plain in zip(stated(idle), stated(9.0), strict=True):
        result, expected = solved(model), solved(plain)
        close(result.solution.x, expected.solution.x, 1e-4)
        assert result.iterations <= 2 * expected.iterations
        assert mg.verify(model, result).ok
        assert solved(model, init=result).iterations <= 3


def test_a_fill_value_goes_to_the_sparse_part():
    M, low_rank = generators.corrupted_low_rank(60, 2)
    M[5, 7], M[9, 1] = -1e30, 9.97e36
    model = mg.models.RobustPCA(M)
    result = solved(model)
    close(result.solution.low_rank, low_rank, 1e-4)
    assert mg.verify(model, result).ok


@pytest.mark.long
@pytest.mark.parametrize("method", [None, mg.MGADMM(polish=False)], ids=["default", "unpolished"])
def test_a_long_chain_is_right_or_not_called_solved(method):
    steps = np.arange(10_000)
    model = generators.convex_fit(np.cos(np.pi * steps / len(steps)) + 0.1 * np.sin(steps + 1))
    result = solve_quietly(model, method=method, max_iter=1500)
    assert result.converged or method is not None
    assert not result.converged or abs(result.objective - checker.convex_fit_optimum(model)) < 1e-2


def test_a_heavy_weight_holds_its_entry():
    G = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    heavy = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]], bool)
    expected = solved(NearestCorrelation(G, fixed=heavy)).solution.matrix
    close(solved(NearestCorrelation(G, 1 + 1e7 * heavy)).solution.matrix, expected, 1e-4)


def test_an_unknown_correlation_is_free():
    G = np.array([[1, 0.9, np.nan], [0.9, 1, 0.9], [np.nan, 0.9, 1]])
    for model in (NearestCorrelation(G, ~np.isnan(G)), NearestCorrelation(np.ma.masked_invalid(G))):
        result = solved(model)
        assert result.objective < 1e-9
        assert result.solution.matrix[0, 2] > 2 * 0.81 - 1 - 1e-5
    with pytest.raises(ValueError, match="G holds NaN at index 0, 2"):
        mg.solve(NearestCorrelation(G))


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_warm_start_in_other_units(factor):
    rng = np.random.default_rng(0)
    A, q, S = rng.normal(size=(9, 4)), rng.normal(size=4), np.cov(rng.normal(size=(5, 12)))
    builders = (
        lambda k: QP(np.eye(4), 3 * k * q, A, -k, k),
        lambda k: QP(k * np.eye(4), 3 * k * q, A, -1, 1),
        lambda k: InverseCovariance(k * S, 0.1 * k),
        lambda k: mg.models.RobustPCA(k * A),
    )
    for build in builders:
        cold, warm = solved(build(1.0)), solved(build(1.0), init=solved(build(factor)))
        close(warm.objective, cold.objective)
        assert warm.iterations <= 2 * cold.iterations + 40


def test_the_warning_names_a_tiny_alpha():
    S = np.cov(1e5 * np.random.default_rng(0).normal(size=(5, 3)))
    with pytest.warns(mg.ConvergenceWarning, match="alpha is only .* standardise"):
        mg.solve(InverseCovariance(S, 0.01), max_iter=20)
