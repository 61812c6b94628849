"""Problems in which one huge number, or a point far out, could pass for a solution or for none."""

import dataclasses
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import mgadmm_jax as mg
from benchmarks.misleading_models import MISLEADING_FAMILIES
from benchmarks.referee import FALSE, RIGHT, outcome_of
from benchmarks.suites.reliability import judged, of_raw_data
from mgadmm_jax import prox, smooth
from mgadmm_jax.cvxpy_backend import MGADMMSolver
from mgadmm_jax.models import QP

from ..support import close, long_unless, solve_quietly, solved, staged


@pytest.mark.parametrize("dtype", long_unless([np.float64, np.float32], np.float64))
@pytest.mark.parametrize("family", MISLEADING_FAMILIES)
def test_random_members_of_each_family(family, dtype):
    runs = judged(functools.partial(of_raw_data, family, dtype), [0, 1, 4])
    assert all(outcome in RIGHT for outcome, *_ in runs)


def assignment(price, sparse=False):
    """Five workers and five jobs. Nobody may take the job with their own number."""
    costs = np.random.default_rng(3).uniform(1, 9, (5, 5))
    np.fill_diagonal(costs, price)
    A = np.r_[np.kron(np.eye(5), np.ones(5)), np.tile(np.eye(5), 5), np.eye(25)]
    lower, upper = np.r_[np.ones(10), np.zeros(25)], np.r_[np.ones(10), np.full(25, np.inf)]
    best = costs[scipy.optimize.linear_sum_assignment(costs)].sum()
    return QP(None, costs.ravel(), scipy.sparse.csr_array(A) if sparse else A, lower, upper), best


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("price", [1e6, 1e12, 1e15])
def test_forbidden_pairs(price, sparse):
    model, best = assignment(price, sparse)
    result = solved(model, max_iter=1000)
    close(result.objective, best)
    assert mg.verify(model, result)


@pytest.mark.parametrize("price", [1e5, 1e8])
def test_a_huge_entry_of_an_sdps_cost_hides_no_other(price):
    model, best = assignment(price)
    sdp = mg.models.SDP(np.diag(model.q), np.array([*map(np.diag, model.A[:10])]), np.ones(10))
    close(solved(sdp).objective, best)


@pytest.mark.parametrize("seed", [27, 69])
def test_the_dual_route_is_not_misled_by_closed_routes(seed):
    instance = of_raw_data("huge_costs, QP", np.float64, seed)
    result = solve_quietly(dataclasses.replace(instance.model, route="dual"), max_iter=500)
    assert outcome_of(instance, result) not in FALSE


def test_verify_sees_the_small_costs_beside_a_huge_one():
    model, best = assignment(1e12)
    wrong = solved(dataclasses.replace(model, q=np.where(model.q < 10, 10 - model.q, model.q)))
    cost = model.q @ wrong.solution.x
    assert cost > 1.2 * best
    verdict = mg.verify(model, dataclasses.replace(wrong, objective=cost))
    assert verdict.errors["dual"] > 1e-3


def soft_rows(rng, square, linear):
    """Two bounded inputs and three rows with a slack each, so that every member is feasible."""
    A = np.r_[np.c_[rng.normal(size=(3, 2)), -np.eye(3)], np.eye(5)]
    lower, upper = np.r_[[-np.inf] * 3, -1, -1, 0, 0, 0], np.r_[3 * rng.normal(size=3), 1, 1]
    P, q = np.diag([1, 1, *[square] * 3]), np.r_[2 * rng.normal(size=2), [linear] * 3]
    return jax.tree.map(np.float32, QP(P, q, A, lower, np.r_[upper, [np.inf] * 3]))


@pytest.mark.parametrize("square, linear", [(1e9, 0), (0, 1e4)])
def test_heavy_slacks_in_float32(square, linear):
    rng = np.random.default_rng(0)
    batch = jax.tree.map(
        lambda *a: np.stack(a), *(soft_rows(rng, square, linear) for _ in range(60))
    )
    assert not np.any(staged(jax.vmap(lambda own: mg.solve(own, max_iter=3000).status))(batch))


def test_verify_refuses_a_certificate_that_ignores_a_costly_slack():
    """x >= 1 and x - s <= 0 contradict each other only if s may not move."""
    hard = QP(np.diag([1.0, 1e20]), [0.0, 0.0], [[1, 0], [1, 0], [0, 1]], [1, -9, 0], [9, 0, 9])
    proof = solve_quietly(hard)
    assert proof.status == mg.Status.PRIMAL_INFEASIBLE and mg.verify(hard, proof)
    assert not mg.verify(dataclasses.replace(hard, A=[[1, 0], [1, -1], [0, 1]]), proof)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("sizes", [[1e4, 1, 1], [1, 1e-4, 1e-4], [1e3, 1e-2, 1]])
def test_a_saddle_beside_a_variable_in_large_units_is_refused(form, sizes):
    P = np.array([[1, 0, 0], [0, 1, 1.5], [0, 1.5, 1]]) * np.outer(sizes, sizes)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        mg.solve(QP(form(P), np.ones(3), np.eye(3), -1, 1))


@pytest.mark.parametrize("gap", [1e-9, 1e-11])
def test_a_definite_matrix_has_no_ray(gap):
    result = solve_quietly(QP([[1, -1], [-1, 1 + gap]], [0, gap**0.5]), max_iter=2000)
    assert result.status != mg.Status.DUAL_INFEASIBLE
    assert not result.converged or abs(result.objective + 0.5) < 1e-3


ENDLESS = {
    "logarithm": mg.Problem(f=lambda x: x[1] - jnp.log(x).sum(), x_shape=2),
    "root": mg.Problem(f=lambda x: -(x**0.3).sum(), p=prox.Box(1, np.inf), x_shape=2),
    "Poisson": mg.Problem(f=smooth.Linear([0.0, -1.0]), p=prox.Poisson([4.0, 3.0])),
    "Poisson of a map": mg.Problem(f=smooth.Linear([-3.0]), p=prox.Poisson(2.0).of([[1.0], [2.0]])),
    "log det": mg.Problem(f=smooth.Linear(np.ones((3, 3))), p=prox.NegLogDet()),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_an_objective_that_falls_slowly_without_end(name):
    with pytest.warns(mg.ConvergenceWarning, match="no minimiser"):
        result = mg.solve(ENDLESS[name])
    assert result.no_minimiser and not result.converged and result.iterations < 5000


def test_verify_refuses_a_point_far_along_a_logarithm():
    def problem(slope):
        return mg.Problem(f=lambda x: (slope * x - jnp.log(x)).sum(), x_shape=1)

    far = solved(problem(1e-9))
    close(far.solution.x, 1e9, 1e-3)
    assert mg.verify(problem(1e-9), far)
    assert not mg.verify(problem(0.0), dataclasses.replace(far, objective=far.objective - 1))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("gain", [cp.log, cp.sqrt])
def test_cvxpy_hears_that_it_is_unbounded(gain):
    problem = cp.Problem(cp.Maximize(gain(cp.Variable())))
    assert problem.solve(solver=MGADMMSolver()) == np.inf
    assert problem.status.startswith("unbounded")


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", long_unless([282, 316, 341], 316))
def test_a_root_that_stops_far_out_along_its_cone_is_not_called_unbounded(seed):
    instance = of_raw_data("slow_descent, second-order cones", np.float64, seed)
    assert not instance.no_minimiser
    assert solve_quietly(instance.model).status <= mg.Status.MAX_ITERATIONS
