"""Working sets, against Clarabel and against optimality conditions that NumPy recomputes."""

import dataclasses
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import mgadmm_jax as mg
from benchmarks import glm_cases, random_regressions, referee
from benchmarks.random_regressions import LOSSES, PENALTIES
from mgadmm_jax import prox, smooth
from mgadmm_jax.working_sets.design import Design

from ..support import close, compilations, member, solve_quietly, solved

pytestmark = pytest.mark.usefixtures("cpu_route")
RNG = np.random.default_rng(0)
F = np.ascontiguousarray(glm_cases.correlated(RNG, 60, 900, 0.9))
b = F[:, ::100] @ RNG.normal(size=9) + RNG.normal(size=60)
LARGEST = abs(b @ F).max()


def lasso(share, design=F):
    return mg.Problem(f=smooth.LeastSquares(design, b), p=prox.L1(share * LARGEST))


def assert_optimal(x, gradient, weight, tol=1e-6):
    x = np.asarray(x)
    close(gradient[x != 0], -weight * np.sign(x[x != 0]), tol)
    assert np.all(abs(gradient[x == 0]) <= weight * (1 + tol))


@pytest.fixture
def alone(monkeypatch):
    """The general method must not take over."""
    monkeypatch.setattr("mgadmm_jax.driver.solve.solve_plainly", None)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_with_each_penalty_on_wide_raw_columns(loss, penalty, alone):
    rng = np.random.default_rng([LOSSES.index(loss), PENALTIES.index(penalty)])
    instance = random_regressions.regression(rng, True, loss, penalty)
    assert referee.outcome_of(instance, solved(instance.model)) == "solved"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("share", [0.1, 1e-3])
def test_real_genes(family, share, alone):
    X, y = glm_cases.genes()
    X, y = X[:12], y[:12] if family == "gaussian" else np.sign(y[:12])
    weight = share * abs(y @ X).max()
    loss = smooth.LeastSquares if family == "gaussian" else smooth.Logistic
    x = np.asarray(solved(mg.Problem(f=loss(X, y), p=prox.L1(weight))).solution.x)
    slopes = X @ x - y if family == "gaussian" else -y * expit(-y * (X @ x))
    assert_optimal(x, slopes @ X, weight)


def test_the_answer_holds_on_every_column_and_nothing_is_compiled(alone):
    with compilations() as seen:
        result = solved(lasso(0.01), compile=False)
    x = result.solution.x
    assert_optimal(x, (F @ x - b) @ F, 0.01 * LARGEST)
    close(result.objective, np.sum((F @ x - b) ** 2) / 2 + 0.01 * LARGEST * abs(x).sum(), 1e-12)
    assert 30 < np.count_nonzero(x) <= 60 and not seen
    assert result.history.iteration[-1] == result.iterations < 80
    assert result.history.dual_residual[-1] == result.dual_residual <= 1e-6


def test_its_result_is_like_that_of_the_general_method():
    problem = lasso(0.3, F[:, :30])
    ours, general = solved(problem), solved(problem, method=mg.MGADMM(accelerate="anderson"))
    kinds = [jax.tree.map(lambda a: (type(a), a.shape, a.dtype), own) for own in (ours, general)]
    assert jax.tree.structure(ours) == jax.tree.structure(general)
    assert jax.tree.leaves(kinds[0]) == jax.tree.leaves(kinds[1])
    close(ours.solution.x, general.solution.x, 1e-4)
    assert mg.verify(problem, ours).ok


def test_float32_and_a_compiled_loss(alone):
    f = smooth.Logistic(F.astype(np.float32), np.sign(b).astype(int))
    x = solved(mg.Problem(f=f, p=prox.L1(1.0)), compile=True).solution.x
    assert x.dtype == np.float32
    assert_optimal(x, -np.sign(b) * expit(-np.sign(b) * (F @ np.asarray(x))) @ F, 1.0, 1e-3)


def test_a_path_reads_the_design_about_once_for_each_penalty(monkeypatch, alone):
    passes, adjoint = [], Design.adjoint
    monkeypatch.setattr(Design, "adjoint", lambda *a: passes.append(a[0]) or adjoint(*a))
    shares = np.geomspace(1.1, 0.02, 40)
    path = mg.solve_path(lasso, shares)
    assert path.converged.all() and len(passes) < 50 and len(set(passes)) == 1
    for index in (0, 20, 39):
        x = member(path, index).solution.x
        assert_optimal(x, (F @ x - b) @ F, shares[index] * LARGEST)


@pytest.mark.parametrize("layout", ["dense", "strided", "sparse"])
def test_a_path_whose_design_is_changed_in_place(layout, alone):
    sparse = scipy.sparse.csr_array(F * (abs(F) > 2.1))
    design = {"dense": F.copy(), "strided": F.repeat(2, axis=1)[:, ::2], "sparse": sparse}[layout]

    def build(factor):
        entries = design.data if layout == "sparse" else design
        entries *= factor
        return lasso(0.1, design)

    x = mg.solve_path(build, [1.0, 1.1]).solution.x[1]
    assert_optimal(x, (design @ x - b) @ design, 0.1 * LARGEST)


def test_warm_starts_good_and_bad(alone):
    result = solved(lasso(0.05))
    assert solved(lasso(0.05), init=result).iterations == 1
    for start in (np.full(900, 1e9), np.full(900, np.nan)):
        close(solved(lasso(0.05), init=mg.Point(start)).solution.x, result.solution.x, 1e-6)
    with pytest.raises(ValueError, match=r"init\.x has shape"):
        mg.solve(lasso(0.05), init=mg.Point(np.zeros(3)))


def test_the_limits_and_the_display(capsys):
    late = solve_quietly(lasso(0.01), time_limit=1e-9, verbose=True)
    assert late.status == mg.Status.TIME_LIMIT and "dual" in capsys.readouterr().err
    short = solve_quietly(lasso(0.01, F[:, :30]), max_iter=2)
    assert (short.status, short.iterations) == (mg.Status.MAX_ITERATIONS, 2)


def test_a_large_sparse_design_stays_sparse_and_unchanged(alone):
    X = scipy.sparse.random_array((20_000, 10_000), density=1e-3, rng=0, format="csr")
    y, before = X @ RNG.normal(size=10_000), X.copy()
    weight = 0.02 * abs(y @ X).max()
    problem = mg.Problem(f=smooth.LeastSquares(X, y), p=prox.L1(weight))
    tracemalloc.start()
    x = solved(problem).solution.x
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_optimal(x, (X @ x - y) @ X, weight, 1e-4)
    assert np.count_nonzero(x) > 5000 and peak < 30e6 and (before != X).nnz == 0


def test_a_sparse_matrix_with_repeated_entries_is_left_as_it_was(alone):
    X = scipy.sparse.csr_array(([1.0, 1.0, 3.0], [0, 0, 1], [0, 2, 3]), (2, 2))
    close(solved(mg.Problem(f=smooth.LeastSquares(X, [4.0, 3.0]))).solution.x, [2, 1])
    assert X.data.tolist() == [1, 1, 3]


def test_non_negative_least_squares_and_several_responses(alone):
    B = np.column_stack([b, F[:, 0]])
    x = solved(mg.Problem(f=smooth.LeastSquares(F[:, :40], B), p=prox.NonNegative())).solution.x
    close(x, np.transpose([scipy.optimize.nnls(F[:, :40], column)[0] for column in B.T]))


@pytest.mark.parametrize("distance", [1e3, 1e5, 1e9])
def test_a_penalised_column_far_from_zero_is_not_overlooked(distance):
    labels, start = np.sign(b), F[:, ::100]
    weights = np.r_[0, np.ones(9)]

    def fit(columns):
        f = smooth.Logistic(np.column_stack([np.ones(60), columns]), labels)
        return solved(mg.Problem(f=f, p=prox.L1(weights)))

    near, far = fit(start), fit(start + distance * (np.arange(9) == 0))
    assert near.solution.x[1] != 0
    close(far.objective, near.objective)


@pytest.mark.parametrize(
    "loss",
    [
        smooth.Logistic(F[:, :2], np.sign(F[:, 0])),
        smooth.Logistic(F, np.sign(b)),
        smooth.Tweedie(np.c_[np.ones(60), b < 0, F[:, 0]], np.ceil(b.clip(0))),
        smooth.Multinomial(np.c_[np.ones(60), F[:, 0]], (F[:, 0] > 0) * (1 + (b > 0))),
    ],
    ids=["separable", "wide", "an empty level", "one class apart"],
)
def test_a_missing_minimiser_is_flagged_unless_a_penalty_holds_x(loss, alone):
    with pytest.warns(mg.ConvergenceWarning, match="no minimiser"):
        result = mg.solve(problem := mg.Problem(f=loss))
    assert result.converged and result.no_minimiser
    for penalty in (prox.L1(1e-7), prox.LInfBall(0.1)):
        held = solved(dataclasses.replace(problem, p=penalty))
        assert not held.no_minimiser and held.objective >= result.objective - 1e-4


def test_a_stall_goes_to_the_general_method(monkeypatch):
    expected = solved(lasso(0.3, F[:, :30])).objective
    monkeypatch.setattr("mgadmm_jax.working_sets.newton.PATIENCE", 0)
    close(solved(lasso(0.3, F[:, :30])).objective, expected)
