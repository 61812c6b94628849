import jax
import numpy as np
import pytest

from mgadmm_jax.prox import ExponentialCone

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
project = jax.jit(jax.vmap(ExponentialCone().project))
jacobian = jax.jit(jax.vmap(jax.jacrev(ExponentialCone().project)))


def test_the_jacobian_matches_differences_in_every_case():
    points = RNG.normal(size=(500, 3))
    columns = [project(points + step) - project(points - step) for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(jacobian(points), np.stack(columns, axis=2) / 2e-7, atol=1e-6)


def test_the_jacobian_is_that_of_a_projection_at_any_spread_in_float32():
    points = np.float32(RNG.normal(size=(5000, 3)) * 10 ** RNG.uniform(-9, 9, (5000, 3)))
    found, sizes = np.float64(jacobian(points)), abs(points).max(axis=1, keepdims=True)
    assert abs(np.linalg.eigvalsh(found) - 0.5).max() < 0.5 + 1e-5
    # A projection on a cone is homogeneous.
    assert abs(((found @ points[..., None])[..., 0] - project(points)) / sizes).max() < 1e-5
