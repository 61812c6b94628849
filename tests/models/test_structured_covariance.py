import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import mgadmm_jax as mg
from benchmarks import checker, generators
from mgadmm_jax.models import (
    InverseCovariance,
    JointInverseCovariance,
    LatentInverseCovariance,
    extended_bic,
)
from mgadmm_jax.prox.joint import fuse

from ..support import MODELS, changed, close, optimum, seeds, solve_quietly, solved

OFF = 1 - np.eye(5)
PAIR, ONE = MODELS["JointInverseCovariance"].S, MODELS["LatentInverseCovariance"].S


def covariance(rng):
    """With a common factor, and singular as often as not."""
    count = rng.choice([4, 30])
    return np.cov(
        rng.uniform(0.5, 2, (5, 1)) * rng.normal(size=(5, count)) + rng.normal(size=count)
    )


def misfit(S, T):
    return cp.trace(S @ T) - cp.log_det(T)


@pytest.mark.parametrize("penalty", ["group", "fused"])
@given(seed=seeds)
def test_the_joint_model_agrees_with_clarabel_in_any_units(penalty, seed):
    rng = np.random.default_rng(seed)
    S, (alpha, beta) = np.array([covariance(rng) for _ in range(3)]), rng.uniform(0.05, 0.4, 2)
    Ts = [cp.Variable((5, 5), symmetric=True) for _ in S]
    off = cp.vstack([cp.vec(T, order="C")[OFF.ravel() > 0] for T in Ts])
    across = cp.abs(cp.diff(off)) if penalty == "fused" else cp.norm(off, axis=0)
    expected = optimum(
        sum(map(misfit, S, Ts)) + alpha * cp.sum(cp.abs(off)) + beta * cp.sum(across)
    )
    unit = 10 ** rng.uniform(-6, 6)
    result = solved(JointInverseCovariance(unit * S, unit * alpha, unit * beta, penalty), tol=1e-8)
    T = unit * result.solution.precision
    close(checker.joint_objective(JointInverseCovariance(S, alpha, beta, penalty), T), expected)
    close(result.objective - 15 * np.log(unit), expected)
    close(T, [own.value for own in Ts], 2e-3)


@given(seed=seeds)
def test_the_latent_model_agrees_with_clarabel_in_any_units(seed):
    rng = np.random.default_rng(seed)
    S, (alpha, mu) = covariance(rng), rng.uniform(0.1, 0.5, 2)
    T, L = cp.Variable((5, 5), symmetric=True), cp.Variable((5, 5), PSD=True)
    penalty = alpha * cp.sum(cp.abs(cp.multiply(OFF, T))) + mu * cp.trace(L)
    expected, unit = optimum(misfit(S, T - L) + penalty), 10 ** rng.uniform(-6, 6)
    result = solved(LatentInverseCovariance(unit * S, unit * alpha, unit * mu), tol=1e-8)
    parts = unit * result.solution.precision, unit * result.solution.low_rank
    close(checker.latent_objective(LatentInverseCovariance(S, alpha, mu), *parts), expected)
    close(result.objective - 5 * np.log(unit), expected)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("count", [1, 2, 5, 12])
def test_fusing_agrees_with_clarabel(count):
    v, x = np.random.default_rng(count).normal(size=(count, 6)), cp.Variable((count, 6))
    weights = np.array([0, 0.1, 0.3, 0.6, 1, 9])
    jumps = cp.sum(cp.abs(cp.diff(x)) @ weights) if count > 1 else 0
    optimum(cp.sum_squares(x - v) / 2 + jumps)
    close(jax.jit(fuse)(v[:, None], weights[None])[:, 0], x.value, 1e-4)


def test_each_model_has_the_graphical_lasso_as_a_limit():
    alone = [solved(InverseCovariance(S, 0.1), tol=1e-9).solution.precision for S in PAIR]
    for penalty in ("group", "fused"):
        close(
            solved(JointInverseCovariance(PAIR, 0.1, 0, penalty), tol=1e-9).solution.precision,
            alone,
        )
    solution = solved(LatentInverseCovariance(PAIR[0], 0.1, 1e12), tol=1e-9).solution
    close(solution.precision, alone[0])
    assert not solution.low_rank.any()


def test_zeros_are_shared_and_ties_are_exact():
    off = ~np.eye(8, dtype=bool)
    first, second = solved(JointInverseCovariance(PAIR, 0, 0.2)).solution.precision[:, off]
    assert 0 < np.mean(first == 0) < 1
    np.testing.assert_array_equal(first == 0, second == 0)
    first, second = solved(JointInverseCovariance(PAIR, 0.02, 9, "fused")).solution.precision[
        :, off
    ]
    assert first.any()
    np.testing.assert_array_equal(first, second)


def test_variables_of_unlike_sizes():
    scales = np.outer(*[np.geomspace(1e-3, 1e3, 8)] * 2)
    for name, S in (("JointInverseCovariance", PAIR), ("LatentInverseCovariance", ONE)):
        model = changed(name, S=S * scales)
        assert mg.verify(model, solved(model, max_iter=3000))


@pytest.mark.parametrize("name", ["JointInverseCovariance", "LatentInverseCovariance"])
def test_an_indefinite_covariance_is_certified(name):
    model = changed(name, S=np.broadcast_to(2 * np.eye(8) - 1, MODELS[name].S.shape))
    result = solve_quietly(model)
    assert result.status == mg.Status.DUAL_INFEASIBLE
    assert mg.verify(model, result)


@pytest.mark.parametrize("latent", [False, True])
def test_large_problems_take_their_steps_in_float32(latent):
    rng = np.random.default_rng(0)
    S = np.array([generators.sample_covariance(rng, 130)[0] for _ in range(2)]) + 0.3
    model = (
        LatentInverseCovariance(S[0], 0.05, 0.8)
        if latent
        else JointInverseCovariance(S, 0.03, 0.03)
    )
    result, plain = solved(model, tol=1e-9), solved(model, method=mg.MGADMM(accelerate=False))
    close(result.solution.precision, plain.solution.precision, 1e-4)
    assert len(np.unique(result.history.iteration)) <= 3
    assert result.finishing_steps > 0


def test_a_list_of_frames():
    model = changed("JointInverseCovariance", S=list(map(pd.DataFrame, PAIR)))
    assert solved(model).objective == solved(MODELS["JointInverseCovariance"]).objective


@pytest.mark.usefixtures("x64")
def test_the_extended_bic_by_hand_and_under_transformations():
    S, T = np.array([[1, 0.5], [0.5, 1]]), np.array([[2.0, -1], [-1, 2]])
    expected = [50 * (3 - np.log(3)) + np.log(50) + 2 * np.log(2), 100]
    close(extended_bic(S, [T, np.eye(2)], 50), expected, 1e-12)
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda T: extended_bic(S, T, 50))))
    values, slopes = both(np.array([T, np.eye(2)]))
    close(values, expected, 1e-12)
    close(slopes[0], 50 * (S - np.linalg.inv(T)), 1e-12)
    with pytest.raises(ValueError, match="gamma must not be negative"):
        extended_bic(S, T, 50, -1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (JointInverseCovariance(ONE, 0.1, 0.1), r"S must have shape \(K, p, p\)"),
        (JointInverseCovariance([ONE, ONE[1:, 1:]], 0.1, 0.1), "must have one shape"),
        (JointInverseCovariance([ONE, np.triu(ONE)], 0.1, 0.1), r"S\[1\] is not symmetric"),
        (JointInverseCovariance([ONE, 0 * ONE], 0.1, 0.1), r"\(1, 0\) of S have no positive"),
        (JointInverseCovariance([ONE, np.ones((8, 8))], 0, 0), r"S\[1\] is singular"),
        (JointInverseCovariance(np.ones((2, 3, 3)), 0, 1, "fused"), "sum of S is singular"),
        (JointInverseCovariance(PAIR, 0.1, -1), "beta must not be negative"),
        (JointInverseCovariance(PAIR, 0.1, 0.1, "GGL"), "penalty must be one of"),
        (LatentInverseCovariance(np.triu(ONE), 0.1, 1), "S is not symmetric"),
        (LatentInverseCovariance(np.diag([1, 0]), 0.1, 1), "variable 1 of S"),
        (LatentInverseCovariance(np.ones((3, 3)), 0, 1), "S is singular"),
        (LatentInverseCovariance(ONE, 0.1, 0), "mu must be positive"),
    ],
)
def test_bad_input(model, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(model)
