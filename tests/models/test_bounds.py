"""`lb` and `ub`, and rows of one entry, by a factor and by products alone."""

import dataclasses

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import mgadmm_jax as mg
from mgadmm_jax.models import QP, Conic

from ..support import close, long_unless, optimum, solve_quietly, solved, staged

RNG = np.random.default_rng(0)
N = 9
ROOT, Q, LONG = RNG.normal(size=(4, N)), 3 * RNG.normal(size=N), RNG.normal(size=(4, N))
# The short rows bound x[0] twice from above and once from below, and fix x[1].
SHORT = np.array([2.0, -3.0, 1.0, 4.0])[:, None] * np.eye(N)[[0, 0, 0, 1]]
A = np.vstack([LONG[:2], SHORT, LONG[2:]])
L = np.array([-1, 0.5, -np.inf, -0.9, -0.4, 0.8, -np.inf, -1])
U = np.array([1, 0.5, 0.8, np.inf, np.inf, 0.8, 1, np.inf])
LB, UB = np.where(np.arange(N) == 3, -np.inf, -1.0), np.linspace(0.5, 2, N)
HESSIANS = {"linear": np.zeros((N, N)), "diagonal": np.eye(N), "full": ROOT.T @ ROOT}
PRODUCTS = mg.MGADMM(factorise=False)
both_ways = pytest.mark.parametrize("method", [None, PRODUCTS], ids=["factor", "products"])


def program(hessian="full", **changes):
    P = {"linear": None, "diagonal": 1.0}.get(hessian, HESSIANS["full"])
    return dataclasses.replace(QP(P, Q, A, L, U, LB, UB), **changes)


def support(y, lower, upper):
    return np.where(y > 0, upper, np.where(y < 0, lower, 0)) @ y


def assert_optimal(P, model, at):
    """The KKT conditions, in NumPy."""
    matrix = model.A @ np.eye(len(at.x))
    close(P @ at.x + at.dual @ matrix + at.bound_dual, -model.q)
    pairs = (matrix @ at.x, at.dual, model.l, model.u), (at.x, at.bound_dual, model.lb, model.ub)
    for image, y, lower, upper in pairs:
        close(image, np.clip(image, lower, upper))
        assert abs(support(y, lower, upper) - image @ y) < 1e-4


@both_ways
@pytest.mark.parametrize("hessian", HESSIANS)
def test_the_solution_has_the_multipliers_of_rows_and_bounds(hessian, method):
    model = program(hessian)
    result = solved(model, method=method, tol=1e-8)
    assert_optimal(HESSIANS[hessian], model, result.solution)
    assert result.solution.bound_dual.any() and mg.verify(model, result)
    assert solved(model, method=method, init=result).iterations <= 3


@pytest.mark.parametrize("kind", long_unless(["sparse", "dense", "function"], "sparse", "dense"))
def test_bounds_beside_a_larger_matrix(kind):
    rng, n = np.random.default_rng(1), 300
    matrix = scipy.sparse.random_array((100, n), density=0.03, rng=rng).tocsr()
    dense = matrix.toarray()
    given = {"sparse": matrix, "dense": dense}.get(
        kind, mg.operators.Function(lambda x: dense @ x, n)
    )
    model = QP(1.0, rng.normal(size=n), given, -0.2, 0.2, -0.5, 1.0)
    at = solved(model, tol=1e-8).solution
    assert_optimal(np.eye(n), dataclasses.replace(model, A=dense), at)


@both_ways
def test_bounds_alone(method):
    at = solved(QP(2.0, Q, lb=0.0), method=method, tol=1e-9).solution
    close(at.x, np.maximum(-Q / 2, 0))
    close(at.bound_dual, np.minimum(-Q, 0))
    assert at.dual.shape == (0,)


def test_without_bounds_there_are_no_multipliers_for_them():
    assert solved(QP(1.0, Q, A, L, U)).solution.bound_dual is None


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"lb": UB + 1}, "lb exceeds ub in row 0"),
        ({"ub": UB[1:]}, "ub"),
        ({"lb": np.nan}, "lb holds NaN"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        mg.solve(program(**bounds))


@both_ways
@pytest.mark.parametrize("hessian", ["linear", "full"])
@pytest.mark.parametrize("cause", ["two short rows", "a long row"])
def test_a_certificate_weighs_rows_against_bounds(cause, hessian, method):
    l, u = L.copy(), U.copy()
    l[4], l[7] = (0.35, l[7]) if cause == "two short rows" else (l[4], 99.0)
    model = program(hessian, l=l, u=u, lb=-1.0)
    result = solve_quietly(model, method=method)
    assert result.status == mg.Status.PRIMAL_INFEASIBLE and mg.verify(model, result)
    y = result.certificate.multiplier
    assert -1.01 < support(y, l, u) + support(-y @ A, -1, UB) < -1 + 1e-6


@both_ways
def test_a_ray_respects_the_bounds(method):
    model = QP(None, [-1.0, -1.0, 1.0], [[1.0, -2.0, 0.0]], None, [1.0], 0.0, [np.inf, np.inf, 1])
    result = solve_quietly(model, method=method)
    assert result.status == mg.Status.DUAL_INFEASIBLE and mg.verify(model, result)
    assert result.certificate.direction.min() > -1e-9


@both_ways
def test_a_loop_of_warm_starts_sees_which_bound_is_the_tightest(method):
    result = None
    for limit in (0.2, 0.1, 5.0, -0.3):
        model = program("diagonal", q=-abs(Q), ub=np.where(np.arange(N) == 0, limit, UB))
        result = solved(model, method=method, init=result, tol=1e-8, compile=False)
        assert_optimal(np.eye(N), model, result.solution)


@pytest.mark.usefixtures("x64")
@both_ways
@pytest.mark.parametrize("hessian", long_unless(["diagonal", "full"], "diagonal"))
def test_derivatives_in_the_bounds(hessian, method):
    def loss(t):
        model = program(hessian, q=Q + t, u=U + t * (L < U), lb=LB - t, ub=UB + 2 * t)
        result = mg.solve(model, method=method, tol=1e-10)
        return result.solution.x @ Q + result.solution.bound_dual @ UB + result.objective

    close(staged(jax.grad(loss))(0.0), (loss(1e-5) - loss(-1e-5)) / 2e-5, 1e-4)


@pytest.mark.usefixtures("x64")
def test_a_batch_of_bounds_by_products():
    uppers = UB * np.array([[1.0], [2.0], [0.6]])
    found = staged(jax.vmap(lambda ub: mg.solve(program("linear", ub=ub), method=PRODUCTS)))(uppers)
    assert found.converged.all()
    close(found.objective, [solved(program("linear", ub=ub)).objective for ub in uppers])


def cone_program(cap):
    """One equation, a box as rows beside one long row, and a ball."""
    rows = [LONG[:1], np.eye(N), LONG[1:2], -2 * np.eye(N), np.zeros((1, N)), -np.eye(N)]
    b = np.concatenate([[0.1], np.full(N, cap), [0.3], np.ones(N), [1.2], np.zeros(N)])
    return Conic(None, Q, np.vstack(rows), b, {"z": 1, "l": 2 * N + 1, "q": [N + 1]})


def test_a_cone_program_by_products():
    model, x = cone_program(0.4), cp.Variable(N)
    result = solved(model, method=PRODUCTS, tol=1e-8)
    limits = LONG[0] @ x == 0.1, LONG[1] @ x <= 0.3, x <= 0.4, x >= -0.5, cp.norm(x) <= 1.2
    at = result.solution
    close(result.objective, optimum(Q @ x, *limits))
    close(model.A @ at.x + at.s, model.b)
    close(at.dual @ model.A, -Q)
    assert at.dual[1 : 2 * N + 2].min() >= 0 and abs(at.dual @ at.s) < 1e-5
    assert solved(model, method=PRODUCTS, init=result).iterations <= 3


def test_rows_of_a_cone_program_that_cross():
    model = cone_program(-0.6)
    result = solve_quietly(model, method=PRODUCTS)
    assert result.status == mg.Status.PRIMAL_INFEASIBLE and mg.verify(model, result)
