"""Problems with many variables and few rows, whose matrices are factorised in those rows."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import mgadmm_jax as mg
from mgadmm_jax import operators, prox, smooth
from mgadmm_jax.admm.stages.refactorisation import Refactorisation
from mgadmm_jax.driver.plan import make_plan
from mgadmm_jax.driver.read import read_request
from mgadmm_jax.linsys.rows import RowSolver

from ..support import close, long, long_unless, optimum, solve_quietly, solved, staged

pytestmark = pytest.mark.usefixtures("general_method", "x64")
RNG, M, N = np.random.default_rng(0), 70, 700
F = RNG.normal(size=(M, N)).cumsum(axis=1)
F /= np.linalg.norm(F, axis=0)
B, COSTS = F[:, ::100] @ RNG.normal(size=7) + RNG.normal(size=M) / 10, RNG.uniform(1, 3, N)
ROWS, GROUPS = RNG.random((M, N)), np.arange(N) // 5
BUDGET = 0.3 * ROWS.sum(axis=1)
X = cp.Variable(N)


def lasso(F=F, b=B, weight=0.02):
    return mg.Problem(f=smooth.LeastSquares(F, b), p=prox.L1(weight))


def plan_of(problem):
    return jax.eval_shape(make_plan, read_request(problem, None, None, None, None).inputs)


CASES = {
    "lasso": (lasso(), cp.sum_squares(F @ X - B) / 2 + 0.02 * cp.norm1(X)),
    "weighted logistic": (
        mg.Problem(f=smooth.Logistic(F, np.sign(B), COSTS[:M]), p=prox.L1(0.05)),
        COSTS[:M] @ cp.logistic(-cp.multiply(np.sign(B), F @ X)) + 0.05 * cp.norm1(X),
    ),
    "a loss of y": (
        mg.Problem(p=prox.L1(0.02), A=F, g=smooth.Huber(1.0, B, 0.05), B=-1),
        cp.sum(cp.huber(F @ X - B, 0.05)) / 2 + 0.02 * cp.norm1(X),
    ),
    "groups": (
        mg.Problem(f=smooth.LeastSquares(F, B), p=prox.GroupNorm(GROUPS, 0.05)),
        cp.sum_squares(F @ X - B) / 2 + 0.05 * cp.sum(cp.norm(X.reshape((-1, 5), "C"), axis=1)),
    ),
    "basis pursuit": (mg.Problem(p=prox.L1(1.0), A=F, c=B), cp.norm1(X), F @ X == B),
    "a callable and a function": (
        mg.Problem(
            f=lambda x: jnp.sum(jnp.exp(x) - COSTS * x),
            p=prox.Box(0, 1),
            A=operators.Function(lambda x: F @ x, N),
            c=0.3 * F.sum(axis=1),
        ),
        cp.sum(cp.exp(X)) - COSTS @ X,
        *(X >= 0, X <= 1, 0.3 * F.sum(axis=1) == F @ X),
    ),
    "a QP with bounds": (
        mg.models.QP(operators.Gram(F), -COSTS, ROWS, None, BUDGET, 0.0, 1.0),
        cp.sum_squares(F @ X) / 2 - COSTS @ X,
        *(X >= 0, X <= 1, ROWS @ X <= BUDGET),
    ),
}


@pytest.mark.parametrize(
    "name", long_unless(list(CASES), "lasso", "weighted logistic", "a callable and a function")
)
def test_newtons_steps_in_the_rows_reach_clarabels_optimum(name):
    problem, *twin = CASES[name]
    assert isinstance(plan_of(problem).solver.linear, RowSolver)
    result = solved(problem, tol=1e-8)
    assert result.finishing_steps > 0 and result.iterations + result.finishing_steps < 300
    close(result.objective, optimum(*twin), 1e-6)


def test_a_callable_that_couples_its_entries_is_left_alone():
    problem = mg.Problem(f=lambda x: jnp.sum((F @ x - B) ** 2), p=prox.L1(0.1), x_shape=N)
    assert not isinstance(plan_of(problem).solver.linear, RowSolver)


def test_the_x_step_has_a_factor_in_the_rows():
    wide, x = np.hstack([F, ROWS]), cp.Variable(2 * N)
    problem = mg.Problem(f=smooth.LeastSquares(wide, B), p=prox.L2Ball(0.1) + prox.Box(-1e-3, 1))
    assert any(isinstance(stage, Refactorisation) for stage in plan_of(problem).stages.stages)
    result = solved(problem, method=mg.MGADMM(polish=False))
    fit = cp.sum_squares(wide @ x - B) / 2
    close(result.objective, optimum(fit, cp.norm(x) <= 0.1, x >= -1e-3))


@pytest.mark.parametrize("demand", [1.0, long(1.1)])
def test_transport_on_an_accelerator(demand):
    n, device = 75, mg.base.device
    ones, eye = np.ones((1, n)), scipy.sparse.eye_array(n)
    A = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    sources, targets = np.random.default_rng(0).random((2, n))
    masses = np.repeat([1, demand], n) / n
    costs = (sources[:, None] - targets).ravel() ** 2
    model = mg.models.QP(None, costs, A, masses, masses, lb=0.0)
    with device.assuming(device.ACCELERATOR):
        assert isinstance(plan_of(model).solver.linear, RowSolver)
        result = solve_quietly(model, tol=1e-8)
    assert result.iterations + result.finishing_steps < 300 and mg.verify(model, result)
    if demand == 1:  # On a line, the sorted points are matched.
        close(result.objective, np.mean((np.sort(sources) - np.sort(targets)) ** 2))
    else:
        assert result.status == mg.Status.PRIMAL_INFEASIBLE


def test_the_derivative_of_a_wide_lasso():
    x = solved(lasso(), tol=1e-10).solution.x
    active = F[:, x != 0]
    expected = active @ np.linalg.solve(active.T @ active, COSTS[x != 0])
    close(staged(jax.grad(lambda b: COSTS @ mg.solve(lasso(b=b)).solution.x))(B), expected)


@pytest.mark.long
def test_bootstrap_samples_under_vmap():
    samples = np.random.default_rng(0).integers(0, M, (3, M))
    found = staged(jax.vmap(lambda F, b: mg.solve(lasso(F, b))))(F[samples], B[samples])
    assert found.converged.all() and np.max(found.iterations + found.finishing_steps) <= 150
    fits = (cp.sum_squares(F[own] @ X - B[own]) / 2 + 0.02 * cp.norm1(X) for own in samples)
    close(found.objective, list(map(optimum, fits)))
