import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg

from ..support import close, compilations, solved


def minimiser(f, **terms):
    return solved(mg.Problem(f=f, x_shape=3, **terms)).solution.x


def with_forward_rule(centre):
    """The value hides the centre, so only the rule tells two of these apart."""
    f = jax.custom_jvp(lambda x: jnp.sum(x**2))
    f.defjvps(lambda dx, _, x: 2 * (x - centre) @ dx)
    return f


def with_reverse_rule(centre):
    f = jax.custom_vjp(lambda x: jnp.sum((x - centre) ** 2))
    f.defvjp(lambda x: (f(x), x), lambda x, bar: (2 * bar * (x - centre),))
    return f


@pytest.mark.parametrize("build", [with_forward_rule, with_reverse_rule])
def test_a_program_is_reused_only_with_the_same_derivative_rule(build):
    first, second = np.array([1.0, 2, 3]), np.array([-4.0, 0, 1])
    close(minimiser(build(first)), first)
    close(minimiser(build(second)), second)
    with compilations() as seen:
        close(minimiser(build(second.copy())), second)
    assert not seen


def test_two_callbacks_are_told_apart():
    def pulled_to(centre):
        # A callback may run in a thread that has x64 off.
        point = np.full(3, centre, np.float32)
        return lambda x: jnp.sum((x - jax.pure_callback(lambda: point, point)) ** 2)

    with jax.enable_x64(True):
        for centre in (1.0, 2.0):
            close(minimiser(pulled_to(centre)), np.full(3, centre))


def test_a_jitted_loss_with_new_data_compiles_once():
    def loss_about(centre, weight):
        return jax.jit(lambda x: weight * jnp.sum(jnp.logaddexp(x - centre, centre - x)))

    minimiser(loss_about(np.array([1.0, 2, 3]), 2.0))
    with compilations() as seen:
        close(minimiser(loss_about(np.array([2.0, 1, -1]), 3.0)), [2, 1, -1])
    assert not seen


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: jnp.linalg.norm(x) ** 2 - 4 * x.sum(), 2),
        (lambda x: jnp.sum(x * jnp.log(x)), np.exp(-1)),
        (lambda x: -jnp.log(x).sum() - jnp.log(1 - x.sum()), 0.25),
        (lambda x: jnp.sum(-x - 2 * jnp.log(-x)), -2),
    ],
    ids=["norm", "entropy", "simplex", "negative"],
)
def test_a_function_without_a_gradient_at_zero(f, expected):
    close(minimiser(f), np.full(3, expected))


def test_a_complex_value_is_refused():
    with pytest.raises(TypeError, match="f must return a real number"):
        minimiser(lambda x: jnp.sum(jnp.fft.fft(x) ** 2))


def test_strict_promotion_under_grad():
    def objective(q):
        return mg.solve(mg.models.QP(np.eye(2), q, np.eye(2), -1, 1)).objective

    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        slope = jax.grad(objective)(np.array([0.5, -3]))
    close(slope, [-0.5, 1])


def test_answers_stay_right_if_jax_moves_its_own_functions(monkeypatch):
    """They then count as the user's, which is slower to compare and never wrong."""
    monkeypatch.setattr("mgadmm_jax.base.fingerprint._LIBRARY", ("nowhere",))
    for share in (0.25, 0.75):
        problem = mg.Problem(f=lambda x, s=share: jnp.sum(jnp.logaddexp(0, x) - s * x), x_shape=1)
        close(solved(problem).solution.x, np.log(share / (1 - share)))


def test_a_new_rule_on_one_of_jaxs_own_functions_is_seen():
    for centre in 1.0, -2.0:
        square = jax.custom_jvp(jnp.square)
        square.defjvps(lambda dx, _, x, centre=centre: 2 * (x - centre) * dx)
        close(minimiser(lambda x, square=square: square(x).sum()), np.full(3, centre))


@pytest.mark.parametrize("duplicate", [copy.copy, lambda own: pickle.loads(pickle.dumps(own))])
def test_statements_with_jitted_functions_can_be_copied_and_pickled(duplicate):
    difference = mg.operators.Function(jnp.diff, 3)
    for term in mg.prox.L1().of(jnp.diff), mg.prox.L1().of(difference):
        close(duplicate(term)([1.0, 4.0, 3.0]), 4)
    assert (
        duplicate(mg.Problem(f=jnp.sum)).f is duplicate(mg.smooth.Function(jnp.sum)).fn is jnp.sum
    )


def test_a_callable_may_capture_a_member_of_a_float64_batch_with_x64_off():
    centres = np.arange(6.0).reshape(2, 3)

    def nearest(centre):
        return mg.solve(mg.Problem(f=lambda x: jnp.sum((x - centre) ** 2), x_shape=3)).solution.x

    with jax.enable_x64(False):
        close(jax.vmap(nearest)(centres), centres, 1e-3)
