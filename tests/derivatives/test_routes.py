"""Both routes against closed forms and differences, to the second derivative."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import checker, generators
from benchmarks.peers.batched import Batch
from mgadmm_jax.base.fingerprint import equations

from ..support import SMALL_QP, close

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


@pytest.mark.parametrize("name", PROBLEMS)
def test_second_derivatives_match_differences_of_the_first(name):
    def reading(t):
        x = mg.solve(PROBLEMS[name](t), tol=1e-11).solution.x
        return x @ np.cos(np.arange(x.size))

    derivatives = jax.jit(jax.value_and_grad(jax.grad(reading)))
    (below, _), (_, second), (above, _) = (derivatives(0.5 + h) for h in (-1e-4, 0, 1e-4))
    assert abs(second) > 1e-3
    close(second, (above - below) / 2e-4, 1e-4)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-2)])
def test_a_batch_of_gradients_is_that_of_the_active_constraints(dtype, tol):
    qp = generators.layer_batch(50, 8, 12)
    data = Batch(qp.P, qp.q, qp.A, qp.u)

    def one(P, q, A, u):
        return mg.solve(mg.models.QP(P, q, A, None, u), tol=1e-5).solution.x

    gradient = jax.jit(jax.grad(lambda *data: (jax.vmap(one)(*data) ** 2).sum(), 1))
    exact = np.array([daqp.solve(*member, primal_tol=1e-10)[0] for member in data.members()])
    found = gradient(*(part.astype(dtype) for part in data[:4]))
    assert found.dtype == dtype
    assert checker.batch_gradient_error(data, np.asarray(found), exact) < tol


def test_a_vertex_with_more_active_rows_than_variables_in_both_modes():
    A = np.array([[1.0, 0], [0, 1], [1, 1]])

    def vertex(corner):
        return mg.solve(mg.models.QP(None, [-1.0, -2], A, None, A @ corner), tol=1e-10).solution.x

    both = jax.jit(lambda corner: (jax.jacfwd(vertex)(corner), jax.jacrev(vertex)(corner)))
    for jacobian in both(np.array([1.0, 2])):
        close(jacobian, np.eye(2), 1e-6)


def test_a_piecewise_linear_problem_needs_no_krylov_basis():
    jaxpr = jax.make_jaxpr(jax.grad(lambda t: mg.solve(PROBLEMS["QP"](t)).objective))(0.5).jaxpr
    assert (
        max(variable.aval.size for eqn in equations(jaxpr) for variable in eqn.outvars) <= 3 * 128
    )
