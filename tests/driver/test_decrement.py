"""Points whose residuals are small though they solve nothing, and objectives with no minimiser."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mgadmm_jax as mg
from benchmarks.raw_models import RAW_FAMILIES
from benchmarks.referee import RIGHT
from benchmarks.suites.reliability import judged, of_raw_data
from mgadmm_jax import prox, smooth
from mgadmm_jax.cvxpy_backend import MGADMMSolver

from ..support import close, optimum, solved, staged

RNG = np.random.default_rng(0)
HOURS = np.arange(64) / 64
CENTRED = np.c_[np.ones(64), HOURS]
LEVELS = 1 + 4 * HOURS + RNG.normal(size=64) / 4
LABELS = np.sign(6 * HOURS - 3 + RNG.logistic(size=64))
SEPARABLE = np.sign(HOURS - 0.4)
# The start and the span of a clock, in seconds and in milliseconds.
CLOCKS = [(1.8e9, 4096), (1.8e12, 2**15)]


def with_clock(start, span):
    return CENTRED * [1, span] + [0, start]


def least(twin):
    return optimum(twin((CENTRED - [0, 0.5]) @ cp.Variable(2)))


STATEMENTS = {
    "squares": (
        lambda F: {"f": smooth.LeastSquares(F, LEVELS)},
        lambda eta: cp.sum_squares(eta - LEVELS) / 2,
    ),
    "logistic callable": (
        lambda F: {"f": lambda x: jnp.logaddexp(0, -LABELS * (F @ x)).sum(), "x_shape": 2},
        lambda eta: cp.sum(cp.logistic(-cp.multiply(LABELS, eta))),
    ),
    "split Huber": (
        lambda F: {"A": F, "B": -1, "g": smooth.Huber(1, LEVELS, 0.2)},
        lambda eta: cp.sum(cp.huber(eta - LEVELS, 0.2)) / 2,
    ),
    "absolute errors": (
        lambda F: {"p": prox.L1().of(F, offset=-LEVELS)},
        lambda eta: cp.norm1(eta - LEVELS),
    ),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("name", STATEMENTS)
@pytest.mark.usefixtures("both_routes")
def test_a_trend_in_a_clock_is_found(name, clock):
    stated, twin = STATEMENTS[name]
    close(
        solved(mg.Problem(**stated(with_clock(*clock)))).objective,
        least(twin),
    )


@pytest.mark.parametrize("weight", [1.0, 100.0])
@pytest.mark.usefixtures("both_routes")
def test_a_clock_with_a_penalty_is_kept_or_exactly_zero(weight):
    (start, span), w = CLOCKS[1], cp.Variable(2)
    problem = mg.Problem(
        f=smooth.LeastSquares(with_clock(start, span), LEVELS), p=prox.L1([0, weight * span])
    )
    result = solved(problem)
    close(
        result.objective, optimum(cp.sum_squares(CENTRED @ w - LEVELS) / 2 + weight * cp.abs(w[1]))
    )
    assert (result.solution.x[1] == 0) == (weight == 100)
    assert mg.verify(problem, result)


@pytest.mark.usefixtures("both_routes")
def test_a_clock_through_cvxpy_and_beside_sparse_levels():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(with_clock(*CLOCKS[0]) @ x - LEVELS)))
    close(problem.solve(MGADMMSolver()), np.linalg.lstsq(CENTRED, LEVELS)[1][0])

    times, y = np.arange(1024) / 1024, np.arange(1024) / 300 + np.tile(LEVELS, 16)
    levels = scipy.sparse.csr_array(np.eye(300)[np.arange(1024) % 300])
    F = scipy.sparse.hstack([levels, (1.8e9 + 4096 * times)[:, None]])
    best = np.linalg.lstsq(np.c_[levels.toarray(), times], y)[1][0] / 2
    close(solved(mg.Problem(f=smooth.LeastSquares(F, y))).objective, best)


@pytest.mark.usefixtures("both_routes")
def test_powers_of_the_year():
    years = 1990 + 32 * HOURS
    best = np.linalg.lstsq(np.vander(HOURS, 4), np.sin(years / 5))[1][0] / 2
    close(
        solved(mg.Problem(f=smooth.LeastSquares(np.vander(years, 4), np.sin(years / 5)))).objective,
        best,
    )


@pytest.mark.parametrize(("dtype", "clock"), [("float64", (1e15, 64)), ("float32", (1.8e9, 8192))])
def test_a_column_that_rounding_has_flattened_is_named(dtype, clock):
    loss = smooth.LeastSquares(with_clock(*clock).astype(dtype), LEVELS.astype(dtype))
    with pytest.warns(mg.ConvergenceWarning, match=r"Column 1 of the array of shape \(64, 2\)"):
        mg.solve(mg.Problem(f=loss), max_iter=200)


def poisson(x, F, counts):
    return jnp.sum(jnp.exp(F @ x) - counts * (F @ x))


RARE = np.c_[CENTRED, HOURS < 0.1]
COUNTS = RNG.poisson(3, 64) * (HOURS >= 0.1)


@pytest.mark.parametrize(
    "problem",
    [
        mg.Problem(f=smooth.Logistic(CENTRED, SEPARABLE)),
        mg.Problem(f=smooth.Logistic(CENTRED.astype("float32"), SEPARABLE)),
        mg.Problem(f=smooth.Logistic(with_clock(*CLOCKS[0]), SEPARABLE)),
        mg.Problem(f=smooth.Logistic(CENTRED, SEPARABLE), p=prox.Box([-np.inf, 0], np.inf)),
        mg.Problem(f=smooth.Function(poisson, RARE, COUNTS), p=prox.L1([0, 1, 0])),
    ],
    ids=["separable", "in float32", "by a clock", "within bounds", "only zero counts"],
)
def test_no_minimiser_is_reported(problem):
    with pytest.warns(mg.ConvergenceWarning, match="no minimiser.*Add a penalty"):
        result = mg.solve(problem)
    assert result.no_minimiser
    assert "no minimiser" in repr(result)


@pytest.mark.parametrize(
    "problem",
    [
        mg.Problem(f=smooth.Logistic(CENTRED, SEPARABLE), p=prox.L1(1e-3)),
        mg.Problem(f=smooth.Logistic(np.c_[CENTRED, HOURS], LABELS)),
        mg.Problem(f=lambda x: jnp.sum((x - 1) ** 4), x_shape=2),
        mg.Problem(f=lambda x: jnp.sum(jax.nn.relu(1 - SEPARABLE * (CENTRED @ x)) ** 2), x_shape=2),
    ],
    ids=["a light penalty", "a repeated column", "a flat minimum", "a loss that reaches zero"],
)
def test_a_minimiser_that_is_far_or_not_unique_is_not_reported(problem):
    assert not solved(problem).no_minimiser


@pytest.mark.usefixtures("both_routes")
def test_a_repeated_column_keeps_its_even_share():
    x = solved(mg.Problem(f=smooth.Logistic(np.c_[CENTRED, HOURS], LABELS))).solution.x
    close(x[1], x[2])


@pytest.mark.usefixtures("x64")
def test_each_member_of_a_batch_is_tested_and_flagged_alone():
    def fit(scale, F, labels):
        result = mg.solve(mg.Problem(f=smooth.Logistic(scale * F, labels)))
        return result.solution.x[1], result

    designs = np.stack([CENTRED, with_clock(*CLOCKS[0]), CENTRED])
    batch = staged(jax.vmap(jax.jacfwd(fit, has_aux=True), (None, 0, 0)))
    slopes, results = batch(1.0, designs, np.stack([LABELS, LABELS, SEPARABLE]))
    assert results.converged.all()
    assert results.no_minimiser.tolist() == [False, False, True]
    close(
        results.objective[:2],
        [least(STATEMENTS["logistic callable"][1])] * 2,
    )
    close(slopes[0], -results.solution.x[0, 1])
    assert np.isnan(slopes[1]) or np.isclose(slopes[1], -results.solution.x[1, 1], rtol=1e-2)
    assert np.isnan(slopes[2])


def test_equations_that_nearly_agree_both_hold():
    A = np.array([[1.0, 1, 1], [1, 1, 1 + 2.0**-17]])
    b = A @ [0.25, 0.25, 0.5]
    close(
        solved(mg.models.QP(np.eye(3), [1.0, -1, 0.5], A, b, b)).solution.x,
        [-0.75, 1.25, 0.5],
        1e-3,
    )


@pytest.mark.long
def test_a_run_that_stops_early_says_why():
    steps = np.linspace(0, 6, 400, dtype="float32")
    penalty = prox.L1(1e4).of(lambda x: jnp.diff(x, 3))
    with pytest.warns(mg.ConvergenceWarning, match="stopped before max_iter.*float64"):
        mg.solve(mg.Problem(f=smooth.LeastSquares(1, np.sin(steps)), p=penalty), tol=7e-6)


@pytest.mark.usefixtures("cpu_route")
def test_heavy_second_differences_in_float32():
    b, x = (
        (np.sin(np.arange(1000) / 200) + np.cos(np.arange(1000) ** 2.0) / 3).astype("float32"),
        cp.Variable(1000),
    )
    result = solved(
        mg.Problem(f=smooth.LeastSquares(1, b), p=prox.L1(1e3).of(lambda x: jnp.diff(x, 2)))
    )
    optimum(cp.sum_squares(x - b) / 2 + 1e3 * cp.norm1(cp.diff(x, 2)))
    close(result.solution.x, x.value, 1e-2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", RAW_FAMILIES)
def test_raw_data_agrees_with_a_referee(family, dtype):
    runs = judged(functools.partial(of_raw_data, family, dtype), range(6, 12))
    assert {outcome for outcome, *_ in runs} <= set(RIGHT)


@pytest.mark.long
@pytest.mark.parametrize("family", ["heavy_slack", "parallel_rows"])
def test_ill_conditioned_derivatives_agree_with_a_referee(family):
    runs = judged(functools.partial(of_raw_data, family, np.float64), range(12), "jit")
    assert {run[:2] for run in runs} - {("solved", None)} == {("solved", "right slope")}
