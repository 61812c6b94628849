"""solve under jit, vmap, grad and jvp."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg
from benchmarks import generators
from mgadmm_jax.base.fingerprint import equations

from ..support import (
    MODELS,
    SMALL_QP,
    changed,
    close,
    compilations,
    long_unless,
    member,
    solved,
    staged,
)

pytestmark = pytest.mark.usefixtures("x64")
H = SMALL_QP.A
VARIED = {
    **MODELS,
    "InverseCovariance": changed("InverseCovariance", S=np.eye(8) + 0.2 * np.eye(8)[::-1]),
    "NearestCorrelation": changed("NearestCorrelation", weights=1 + np.eye(3)[::-1]),
    "RobustPCA": changed("RobustPCA", M=H[:5, :4], lam=0.55),
    "sparse QP": generators.smoothing_qp(300),
}


def moved(name, t):
    """The model with all of its dense data moved by t along a fixed direction."""
    if name == "Problem":
        return changed(
            name, f=lambda x: jax.nn.softplus((H + t * H[::-1]) @ x).sum(), p=mg.prox.L1(0.5 + t)
        )
    rng = np.random.default_rng(0)

    def move(leaf):
        if not isinstance(leaf, np.ndarray | float):
            return leaf
        # JAX remembers the precision in which it has last seen an array, so this one is new.
        leaf = np.array(leaf)
        if np.ndim(leaf) < 2 or leaf.shape[-1] != leaf.shape[-2]:
            return leaf * (1 + t * rng.normal(size=np.shape(leaf)))
        mixer = np.eye(leaf.shape[-1]) + t * rng.normal(size=leaf.shape[-2:])
        return mixer @ leaf @ mixer.T

    return jax.tree.map(move, VARIED[name])


def reading(t, name):
    """One number that depends on the objective and on every entry of the solution."""
    result = mg.solve(moved(name, t), tol=1e-11)
    part = jax.tree.leaves(result.solution)[0].ravel()
    return result.objective + part @ np.cos(np.arange(part.size)), (result.status, result.objective)


@pytest.mark.parametrize(
    "name", long_unless(VARIED, "Problem", "QP", "InverseCovariance", "RobustPCA")
)
def test_a_batch_of_gradients_matches_central_differences_beside_a_nan_member(name):
    batch = staged(jax.vmap(lambda t: jax.value_and_grad(reading, has_aux=True)(t, name)))
    (values, (status, objectives)), slopes = batch(np.array([0, 1e-5, -1e-5, np.nan]))
    assert status.tolist() == [mg.Status.SOLVED] * 3 + [mg.Status.INVALID_INPUT]
    close(slopes[0], (values[1] - values[2]) / 2e-5, 1e-4)
    assert np.isnan(slopes[3])
    if VARIED[name] is MODELS.get(name):
        close(objectives[0], solved(MODELS[name]).objective)


def test_forward_and_reverse_jacobians_with_redundant_constraints():
    def projected(q):
        return mg.solve(mg.models.QP(np.eye(2), q, np.ones((2, 2)), 1.0, 1.0), tol=1e-10).solution.x

    both = staged(lambda q: (jax.jacfwd(projected)(q), jax.jacrev(projected)(q)))
    for jacobian in both(np.array([0.3, -0.2])):
        close(jacobian, [[-0.5, 0.5], [0.5, -0.5]], 1e-7)


def test_an_infeasible_member_can_be_masked_out_of_a_gradient():
    def loss(q, mask):
        def one(lower):
            result = mg.solve(
                mg.models.QP([[1.0]], q, [[1.0], [1.0]], jnp.stack([lower, -9]), [9, 2.0])
            )
            return result.solution.x[0], result.status

        x, status = jax.vmap(one)(np.array([0.0, 3.0]))
        return jnp.where(mask, x, 0).sum(), status

    gradient = staged(jax.grad(loss, has_aux=True))
    masked, status = gradient(np.array([-1.0]), np.array([True, False]))
    assert status.tolist() == [mg.Status.SOLVED, mg.Status.PRIMAL_INFEASIBLE]
    close(masked, [-1.0])
    assert np.isnan(gradient(np.array([-1.0]), np.array([True, True]))[0]).all()


def test_nested_vmap_over_data_and_warm_starts():
    costs, start = (
        np.random.default_rng(0).normal(size=(3, 12)),
        solved(SMALL_QP, tol=1e-9).solution,
    )
    costs[0] = SMALL_QP.q
    starts = jax.tree.map(lambda part: np.stack([part, 0 * part]), start)

    def one(q, init):
        return mg.solve(changed("QP", q=q), init=init)

    batch = staged(jax.vmap(jax.vmap(one, (None, 0)), (0, None)), jit=False)(costs, starts)
    assert batch.iterations[0, 0] < batch.iterations[0, 1]
    for index, q in enumerate(costs):
        close(member(batch, index).objective, [solved(changed("QP", q=q)).objective] * 2)


def test_a_batch_shares_its_factorisation_and_keeps_periodic_work_periodic():
    batched = jax.vmap(lambda q, u: mg.solve(changed("QP", q=q, u=u)))
    found = list(equations(jax.make_jaxpr(batched)(np.ones((7, 12)), np.ones((7, 20))).jaxpr))
    shapes = {variable.aval.shape for eqn in found for variable in eqn.outvars}
    assert (7, 12) in shapes
    assert [eqn.invars[0].aval.shape for eqn in found if eqn.primitive.name == "eigh"] == [(12, 12)]
    loops = [
        eqn.params["cond_jaxpr"].out_avals[0] for eqn in found if eqn.primitive.name == "while"
    ]
    assert all(condition.shape == () for condition in loops)


def test_under_jit_with_x64_off_everything_is_float32():
    with jax.enable_x64(False):
        model = dataclasses.replace(MODELS["Problem"], p=mg.prox.L1(0.5))
        result = staged(mg.solve)(dataclasses.replace(model, f=mg.smooth.Function(model.f)))
    assert result.converged
    assert result.solution.x.dtype == np.float32
    close(result.objective, solved(model).objective, 1e-4)


def test_the_gradient_of_a_jitted_batch_without_constraints():
    """Its empty slack and dual are constants, but their derivatives have the batch's axis."""

    def x(q):
        return mg.solve(mg.models.Conic(2 * np.eye(3), q, np.zeros((0, 3)), [], {})).solution.x

    gradient = jax.grad(lambda costs: jax.jit(jax.vmap(x))(costs).sum())
    close(staged(gradient, jit=False)(np.ones((5, 3))), -0.5)


def test_an_empty_batch_gives_empty_results_and_gradients():
    def x(q):
        return mg.solve(mg.models.QP(np.eye(2), q, np.eye(2), 0, 1)).solution.x

    empty = np.zeros((0, 2), np.float32)
    assert jax.vmap(x)(empty).shape == (0, 2)
    assert jax.vmap(jax.grad(lambda q: x(q).sum()))(empty).shape == (0, 2)


@pytest.mark.long
def test_an_exported_solve_returns_its_result():
    solve = jax.jit(lambda q: mg.solve(mg.models.QP(np.eye(2), q, np.eye(2), 0, 1)))
    q = np.float32([-0.5, -3])
    result = jax.export.deserialize(jax.export.export(solve)(q).serialize()).call(q)
    assert result.converged
    close(result.solution.x, [0.5, 1], 1e-3)


def nearest(goal, **options):
    """The projection on a half-plane, whose Jacobian is known."""
    return mg.solve(mg.models.QP(np.eye(2), -goal, [[1.0, 1.0]], None, 1.0), **options).solution.x


GOALS = np.array([[2.0, 1.0], [0.1, 0.2], [3.0, -1.0]])
ON_THE_EDGE = np.array([[0.5, -0.5], [-0.5, 0.5]])


@pytest.mark.usefixtures("cpu_route")
def test_without_jit_a_solve_begins_in_the_interpreter():
    with compilations() as seen:
        found, pull_back = jax.vjp(jax.vmap(nearest), GOALS)
        (slopes,) = pull_back(np.array([[1.0, 0]] * 3))
        forward = jax.jvp(nearest, (GOALS[0],), (np.array([0, 1.0]),))[1]
        nested = jax.vmap(jax.vmap(nearest), 1)(np.stack([GOALS, GOALS]))
    assert not {"jit(_solve)", "jit(deferred)"} & set(seen)
    close(found, [[1, 0], [0.1, 0.2], [2.5, -1.5]])
    close(slopes, [ON_THE_EDGE[0], [1, 0], ON_THE_EDGE[0]])
    close(forward, ON_THE_EDGE[1])
    close(nested[:, 1], found)


def test_second_derivatives_without_jit():
    def cubes(goal):
        return jnp.sum(nearest(goal) ** 3)

    expected = ON_THE_EDGE @ np.diag(6 * np.array([2.5, -1.5])) @ ON_THE_EDGE
    close(jax.hessian(cubes)(GOALS[2]), expected)


@pytest.mark.long
def test_a_derivative_that_began_without_jit_can_be_compiled():
    pull_back = jax.vjp(nearest, GOALS[0])[1]
    close(jax.jit(pull_back)(np.array([1.0, 0]))[0], ON_THE_EDGE[0])


@pytest.mark.long
@pytest.mark.usefixtures("cpu_route")
def test_a_batch_that_is_slow_in_the_interpreter_begins_again_in_compiled_code(monkeypatch):
    monkeypatch.setattr("mgadmm_jax.interpreter.programs.cost_of_compiling", lambda *_: 0.0)
    with compilations() as seen:
        close(jax.vmap(nearest)(GOALS[:2]), [[1, 0], [0.1, 0.2]])
    assert "jit(deferred)" in seen
