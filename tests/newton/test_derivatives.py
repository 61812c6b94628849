"""Derivatives against closed forms and differences, to the second derivative."""

import functools

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import checker, generators
from benchmarks.peers.batched import Batch
from benchmarks.suites.reliability import judged, of_raw_data
from mgadmm_jax.base.fingerprint import equations

from ..support import SMALL_QP, close, long, long_unless, staged

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
H, q = SMALL_QP.A, SMALL_QP.q
PROBLEMS = {
    "QP": lambda t: mg.models.QP(
        SMALL_QP.P + t * np.eye(12), q, H + t * H[::-1], SMALL_QP.l, SMALL_QP.u
    ),
    "logistic lasso": lambda t: mg.Problem(
        f=mg.smooth.Logistic(H + t * H[::-1], np.sign(H @ q)), p=mg.prox.L1(t)
    ),
    "group lasso": lambda t: mg.Problem(
        f=mg.smooth.LeastSquares(H, H @ q), p=mg.prox.GroupNorm(np.arange(12) // 3, 30 * t)
    ),
    "exponential cone": lambda t: mg.Problem(
        f=mg.smooth.LeastSquares(1.0, jnp.stack([1 + t, 1.0, t**2])), p=mg.prox.ExponentialCone()
    ),
}


@pytest.mark.parametrize("name", long_unless(PROBLEMS, "QP"))
def test_second_derivatives_match_differences_of_the_first(name):
    def reading(t):
        x = mg.solve(PROBLEMS[name](t), tol=1e-11).solution.x
        return x @ np.cos(np.arange(x.size))

    derivatives = staged(jax.value_and_grad(jax.grad(reading)))
    (below, _), (_, second), (above, _) = (derivatives(0.5 + h) for h in (-1e-4, 0, 1e-4))
    assert abs(second) > 1e-3
    close(second, (above - below) / 2e-4, 1e-4)


@pytest.mark.parametrize(("dtype", "tol"), [long(np.float64, 1e-6), (np.float32, 1e-2)])
def test_a_batch_of_gradients_is_that_of_the_active_constraints(dtype, tol):
    qp = generators.layer_batch(50, 8, 12)
    data = Batch(qp.P, qp.q, qp.A, qp.u)

    def one(P, q, A, u):
        return mg.solve(mg.models.QP(P, q, A, None, u), tol=1e-5).solution.x

    gradient = staged(jax.grad(lambda *data: (jax.vmap(one)(*data) ** 2).sum(), 1))
    exact = np.array([daqp.solve(*member, primal_tol=1e-10)[0] for member in data.members()])
    found = gradient(*(part.astype(dtype) for part in data[:4]))
    assert found.dtype == dtype
    assert checker.batch_gradient_error(data, np.asarray(found), exact) < tol


def test_a_vertex_with_more_active_rows_than_variables_in_both_modes():
    A = np.array([[1.0, 0], [0, 1], [1, 1]])

    def vertex(corner):
        return mg.solve(mg.models.QP(None, [-1.0, -2], A, None, A @ corner), tol=1e-10).solution.x

    both = staged(lambda corner: (jax.jacfwd(vertex)(corner), jax.jacrev(vertex)(corner)))
    for jacobian in both(np.array([1.0, 2])):
        close(jacobian, np.eye(2), 1e-6)


def test_a_piecewise_linear_problem_needs_no_krylov_basis():
    jaxpr = jax.make_jaxpr(jax.grad(lambda t: mg.solve(PROBLEMS["QP"](t)).objective))(0.5).jaxpr
    assert (
        max(variable.aval.size for eqn in equations(jaxpr) for variable in eqn.outvars)
        <= 20**2  # A A'
    )


@pytest.mark.parametrize(
    ("dtype", "penalty"), [long(np.float64, 1e7), (np.float64, 1e12), long(np.float32, 100)]
)
def test_a_heavy_slack_in_both_modes(dtype, penalty):
    """Below h = -1 the input rests on its bound, and the slack takes up the rest."""

    def control(h):
        data = np.diag([1, penalty]), [-0.5, 0], [[1, -1], [1, 0]], [-np.inf, -1]
        return mg.solve(
            mg.models.QP(*(np.array(part, dtype) for part in data), jnp.stack([h, 1]))
        ).solution.x

    for slopes in staged(lambda h: (jax.jacfwd(control)(h), jax.jacrev(control)(h)))(dtype(-2)):
        close(slopes, [0, -1], 1e-2 if dtype == np.float32 else 1e-5)


def test_nearly_parallel_rows_give_the_right_derivative_or_nan():
    def last(q, gap):
        A = jnp.ones((2, 3)).at[1, 2].add(gap)  # Together the rows fix x[2], whatever q is.
        b = A @ np.array([0.2, 0.3, 0.5])
        return mg.solve(mg.models.QP(np.eye(3), q, A, b, b), tol=1e-10, max_iter=2000).solution.x[2]

    gradient, q = staged(jax.grad(last)), np.array([1.0, -1, 0.5])
    close(gradient(q, 1e-4), np.zeros(3), 1e-5)
    for gap in (1e-5, 1e-6, 1e-7):
        assert not np.any(abs(gradient(q, gap)) > 1e-3)


def test_the_objective_has_a_derivative_where_x_is_not_unique():
    """min c (x_1 + x_2) with x_1 + x_2 >= b and x >= 0 is c b, along a whole edge."""

    def solution(data):
        A, lower = np.array([[1.0, 1], [1, 0], [0, 1]]), jnp.zeros(3).at[0].set(data[1])
        return mg.solve(mg.models.QP(None, jnp.full(2, data[0]), A, lower, None))

    def objective(data):
        return solution(data).objective

    data = np.array([2.0, 3.0])
    for slopes in staged(lambda data: (jax.jacfwd(objective)(data), jax.grad(objective)(data)))(
        data
    ):
        close(slopes, [3, 2], 1e-5)


@pytest.mark.long
def test_a_likelihood_on_raw_columns_beside_a_ball():
    F = np.column_stack([np.ones(20), H[:, :3] * [1e3, 1, 1e-2] + [5e3, 0, 1]])
    counts = RNG.poisson(5, 20)

    def reading(radius):
        ball = mg.prox.L2Ball(radius).of(lambda x: x[1:])
        problem = mg.Problem(
            f=lambda x: (jnp.exp(F @ x) - counts * (F @ x)).sum(), p=ball, x_shape=4
        )
        return (F @ mg.solve(problem, tol=1e-10).solution.x)[0]

    both = staged(jax.value_and_grad(reading))
    (below, _), (_, slope), (above, _) = (both(0.01 + h) for h in (-1e-6, 0, 1e-6))
    close(slope, (above - below) / 2e-6, 1e-4)


def test_a_heavy_linear_slack_does_not_drown_the_curvature_in_float32():
    """The slack stays zero, so x is the projection of a goal on a'x <= h, and moves along a."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(64, 2)).astype(np.float32)
    prices = (10 ** rng.uniform(3, 4, 64)).astype(np.float32)

    def control(h, a, price):
        A = jnp.array([[a[0], a[1], -1], [0, 0, 1]], np.float32)
        P, q = np.diag(np.float32([1, 1, 0])), jnp.r_[-a, price]
        bounds = np.float32([-np.inf, 0]), jnp.stack([h, np.float32(np.inf)])
        return mg.solve(mg.models.QP(P, q, A, *bounds)).solution.x[:2]

    squares = np.sum(rows**2, axis=1)
    slopes = staged(jax.vmap(jax.jacfwd(control)))(squares / 2, rows, prices)
    errors = np.max(abs(slopes * squares[:, None] - rows), axis=1) / np.sqrt(squares)
    assert not np.any(errors > 0.05) and np.mean(errors <= 0.05) > 0.9


@pytest.mark.parametrize("mode", ["jit", "vmap"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.long
def test_slopes_beside_idle_limits_of_every_kind(dtype, mode):
    runs = judged(functools.partial(of_raw_data, "idle_limits", dtype), range(30), mode)
    slopes = [slope for _, slope, _ in runs if slope]
    assert len(slopes) > 15 and set(slopes) == {"right slope"}
