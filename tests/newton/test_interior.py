import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize

import mgadmm_jax as mg
from benchmarks import checker, datasets, generators

from ..support import close, optimum, solved, staged


@pytest.mark.parametrize("curve", [np.square, np.sqrt], ids=["parabola", "concave"])
def test_a_convex_fit_along_a_chain(curve):
    n = 600
    noisy = curve(np.linspace(0, 1, n)) + 0.1 * np.random.default_rng(0).normal(size=n)
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    result = solved(mg.models.QP(scipy.sparse.eye_array(n), -noisy, bends, 0, None))
    # The fit is a line plus hinges with non-negative weights, which is a well-posed problem.
    hinges = np.maximum(np.subtract.outer(np.arange(n), np.arange(-1, n - 1)), 0) / n
    basis = np.column_stack([np.ones(n), -np.ones(n), -hinges[:, 0], hinges])
    close(result.solution.x, basis @ scipy.optimize.nnls(basis, noisy, maxiter=10**5)[0], 1e-4)
    assert 0 < result.finishing_steps < 100


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.parametrize("name", ["YAO", "LISWET9", "POWELL20"])
def test_chains_of_the_public_set(name):
    model, constant = datasets.maros_meszaros(name)
    published = float(datasets.published("maros_meszaros")[name]["objective"])
    close(solved(model, max_iter=2000).objective + constant, published)


def test_an_l1_term_beside_a_hinge():
    model = generators.penalized_qp(400, 160, hinge=True)
    result = solved(model, tol=1e-8)
    assert checker.penalized_qp_residual(model, result.solution.x, result.solution.z) <= 1.01e-8
    assert result.iterations < 500
    assert np.any(result.solution.x == 0)


@pytest.mark.usefixtures("x64")
def test_an_l1_term_of_the_rows_under_jit():
    rng, x = np.random.default_rng(0), cp.Variable(30)
    A, c = rng.normal(size=(90, 30)) * np.logspace(0, 2, 30) + 50, rng.normal(size=90)
    problem = mg.Problem(p=mg.prox.Box(-0.01, 0.02), A=A, q=mg.prox.L1(2.0), B=-3.0, c=c)
    result = staged(lambda: mg.solve(problem, tol=1e-9))()
    close(result.objective, optimum(2 * cp.norm1(A @ x - c) / 3, x >= -0.01, x <= 0.02), 1e-7)
    assert result.converged
    assert 3 < result.finishing_steps < 100


@pytest.mark.usefixtures("cpu_route")
@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_a_sparse_lp_takes_as_few_steps_under_vmap_as_under_jit():
    model, constant = datasets.quadratic_program("netlib", "scagr25")
    published = float(datasets.published("netlib")["scagr25"]["objective"]) - constant

    def solve(factor):
        return mg.solve(mg.models.QP(None, factor * model.q, model.A, model.l, model.u))

    batch = staged(jax.vmap(solve))(np.array([1.0, 2.0]))
    close(batch.objective, [published, 2 * published])
    assert batch.converged.all()
    alone = staged(solve)(1.0)
    assert np.all(batch.iterations <= 4 * alone.iterations)
    assert np.all(batch.finishing_steps <= alone.finishing_steps + 3)
