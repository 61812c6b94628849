"""Points far out along the edge of a cone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mgadmm_jax as mg
from mgadmm_jax.prox.automorphisms import automorphisms_of
from mgadmm_jax.prox.cones import DualCone, PackedPSDCone, SecondOrderCone
from mgadmm_jax.prox.exponential import ExponentialCone
from mgadmm_jax.prox.power import PowerCone

from ..support import close, solved, staged

pytestmark = pytest.mark.usefixtures("x64")
# min t, where t is the given row of A x + s = b: the cones, A, b(a), and the optimum.
FAR_OUT = {
    "square": ({"q": [3]}, [-1, -1, 0], lambda a: [1, -1, 2 * a], np.square),
    "exponential": ({"ep": 1}, [0, 0, -1], lambda a: [2 * jnp.log(a), 1, 0], np.square),
    "power": ({"p": [1 / 3]}, [-1, 0, 0], lambda a: [0, 1, a / 100], lambda a: (a / 100) ** 3),
    "semidefinite": ({"s": [2]}, [-1, 0, 0], lambda a: [0, 2**0.5 * a, 1], np.square),
}


def far_out(name, a):
    cones, column, b, _ = FAR_OUT[name]
    return mg.models.Conic(None, [1.0], np.array(column)[:, None], jnp.array(b(a)), cones)


@pytest.mark.parametrize("name", FAR_OUT)
def test_a_plain_call(name):
    for a in (1e3, 1e4, 1e5):
        close(solved(far_out(name, a), max_iter=1000).objective, FAR_OUT[name][3](a), 1e-4)


def test_each_member_of_a_batch_has_its_own_scale():
    sizes = np.array([1.0, 1e2, 1e4])
    batch = staged(jax.vmap(lambda a: mg.solve(far_out("square", a), max_iter=1000)))(sizes)
    assert batch.converged.all()
    np.testing.assert_allclose(batch.objective, sizes**2, rtol=1e-4)


@pytest.mark.parametrize(
    "cone",
    [
        *(SecondOrderCone(), ExponentialCone(), PowerCone(0.3), PackedPSDCone(2)),
        *(DualCone(ExponentialCone()), DualCone(PowerCone(0.3))),
    ],
)
def test_a_map_keeps_its_cone_and_has_an_inverse_and_an_adjoint(cone):
    family, rng = automorphisms_of(cone), np.random.default_rng(0)
    points = jax.vmap(cone.project)(rng.normal(size=(20, 3)))
    s = (
        jnp.array([1.0, 0.999, 0])
        if isinstance(cone, SecondOrderCone)
        else jnp.array([1, 1e-3, 1e-5])
    )
    logs = family.balancing(jnp.zeros(3), s, s[::-1] / 1e4, jnp.zeros((2, 3)))
    assert np.any(logs)
    forward, backward = family.map(logs), family.map(-logs)
    mapped = jax.vmap(forward.apply)(points)
    close(jax.vmap(cone.project)(mapped), mapped, 1e-8)
    close(jax.vmap(backward.apply)(mapped), points, 1e-8)
    close(jax.vmap(forward.adjoint)(np.eye(3)), jax.vmap(forward.apply)(np.eye(3)).T, 1e-12)
