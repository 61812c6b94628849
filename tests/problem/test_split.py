"""The solver's own splitting of f from p."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import checker, generators
from mgadmm_jax import operators, prox, smooth
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.problem.split import SplitProblem

from ..support import close, long_unless, optimum, solve_quietly, solved, staged

RNG = np.random.default_rng(0)
M, SEEN, F = RNG.normal(size=(6, 6)), RNG.random((6, 6)) < 0.6, RNG.normal(size=(9, 6)).cumsum(1)
BLUR = operators.Convolution(np.exp(-(np.arange(-6, 7) ** 2) / 9) / 5, (300,))
MASKED = smooth.LeastSquares(operators.Diagonal(SEEN), SEEN * M)


@pytest.mark.parametrize(
    ("f", "p", "splits"),
    [
        (MASKED, prox.NuclearNorm(), True),
        (smooth.LeastSquares(1, M, weights=SEEN * 1.0), prox.PSDCone(), True),
        (smooth.LeastSquares(F, F @ M), 2 * prox.NuclearNorm(), True),
        (smooth.LeastSquares(BLUR, np.ones(300)), prox.L1(), True),
        (smooth.LeastSquares(1, M), prox.NuclearNorm(), False),
        (MASKED, prox.L1(), False),
        (smooth.LeastSquares(F, F[:, 0]), prox.L1(), False),
    ],
)
def test_which_problems_are_split(f, p, splits):
    model = read_request(mg.Problem(f=f, p=p), None, None, None, None).inputs.model
    assert isinstance(model, SplitProblem) == splits


def test_sparse_deconvolution_takes_few_iterations():
    spikes = (RNG.random(300) < 0.03) * 1.0
    matrix = np.array(jax.vmap(BLUR.apply)(np.eye(300)), float).T
    seen, x = matrix @ spikes + RNG.normal(size=300) / 1000, cp.Variable(300)
    problem = mg.Problem(f=smooth.LeastSquares(BLUR, seen), p=prox.L1(1e-3))
    result = solved(problem, method=mg.MGADMM(polish=False))
    close(
        result.objective, optimum(cp.sum_squares(matrix @ x - seen) / 2 + 1e-3 * cp.norm1(x)), 1e-4
    )
    assert result.iterations < 1000 and np.mean(result.solution.x == 0) > 0.5


@pytest.mark.parametrize("weight", [0.0, 1e-3, 1.0, 1e3])
def test_a_regression_of_low_rank(weight):
    B, X = F @ M + np.eye(9, 6), cp.Variable((6, 6))
    result = solved(mg.Problem(f=smooth.LeastSquares(F, B), p=prox.NuclearNorm(weight)))
    close(result.objective, optimum(cp.sum_squares(F @ X - B) / 2 + weight * cp.normNuc(X)))


def test_a_split_problem_may_be_unbounded():
    seen = ~np.eye(6, dtype=bool)
    f = smooth.LeastSquares(operators.Diagonal(seen), seen * M) + smooth.Linear(-np.eye(6))
    problem = mg.Problem(f=f, p=prox.PSDCone())
    result = solve_quietly(problem)
    assert result.status == mg.Status.DUAL_INFEASIBLE and mg.verify(problem, result)


@pytest.mark.usefixtures("x64")
def test_the_derivative_of_a_split_problem():
    def entry(weight):
        return mg.solve(mg.Problem(f=MASKED, p=prox.NuclearNorm(weight)), tol=1e-10).solution.x[
            0, 0
        ]

    close(staged(jax.grad(entry))(0.7), (entry(0.70001) - entry(0.69999)) / 2e-5, 1e-4)


@pytest.mark.parametrize("sizes", long_unless([(400, 6, 0.2), (1000, 10, 0.1)], (400, 6, 0.2)))
def test_a_completion_of_low_rank_is_solved_in_float32(sizes):
    double = generators.completion(*sizes)
    fit = smooth.LeastSquares(double.f.F, double.f.b.astype(np.float32))
    result = solved(mg.Problem(f=fit, p=double.p), max_iter=150)
    X = np.asarray(result.solution.x)
    assert X.dtype == np.float32
    assert (
        checker.completion_error(fit.F.entries, double.f.b, double.p.weight, X.astype(float)) < 1e-3
    )


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_a_large_completion_keeps_few_copies_of_its_matrix():
    problem = generators.completion(2300, 3, 0.2)
    program = jax.jit(lambda fit: mg.solve(mg.Problem(f=fit, p=problem.p)).solution.x)
    scratch = program.lower(problem.f).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 17 * problem.f.b.nbytes
