"""Run by test_sharding.py: solves with explicit axes and within `shard_map`, on four devices."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import mgadmm_jax as mg
from mgadmm_jax.driver.read import read_request

from ..support import compilations

RNG = np.random.default_rng(0)
H, B, C = RNG.normal(size=(8, 5)), 3 * RNG.normal(size=(8, 5)), RNG.uniform(0.5, 1, 8)


def solution(H, b, c):
    result = mg.solve(mg.models.PenalizedQP(1.0, b, H, c, 0.1), tol=1e-9)
    return jnp.where(result.converged, result.solution.x, jnp.nan)


def fitted(H, b, _):
    """With a callable, which captures both a shared array and the member's own."""
    f = lambda x: jax.nn.softplus(H @ x).sum() + ((x - b) ** 2).sum()  # noqa: E731
    return mg.solve(mg.Problem(f=f, p=mg.prox.L1(0.1), x_shape=5), tol=1e-9).solution.x


def function(product):
    return mg.operators.Function(product, 5)


def batch(one):
    return jax.vmap(one, (None, 0, None))


def cases(mesh):
    """The sharded function, its twin on one device, b, and how H, b and c are spread."""

    def mapped(one, specs, out):
        return jax.shard_map(one, mesh=mesh, in_specs=specs, out_specs=out)

    def gathering(H, b, c):
        return solution(
            function(lambda x: jax.lax.all_gather(H @ x, "d", tiled=True, to="invarying")), b, c
        )

    def through_operator(H, b, c):
        product = mapped(jnp.matmul, (P("d"), P()), P("d"))
        return solution(function(lambda x: product(H, x)), b, c)

    members, rows, only_h = (P(), P("d"), P()), (P("d"), P(), P("d")), (P("d"), P(), P())
    return {
        "explicit batch": (batch(solution), batch(solution), B, members),
        "explicit rows": (solution, solution, B[0], rows),
        "explicit callable": (fitted, fitted, B[0], rows),
        "mapped batch": (mapped(batch(solution), members, P("d")), batch(solution), B, members),
        "mapped callable": (mapped(batch(fitted), members, P("d")), batch(fitted), B, members),
        "mapped rows": (mapped(gathering, only_h, P()), solution, B[0], only_h),
        "mapped operator": (through_operator, solution, B[0], rows),
    }


def with_gradients(solve):
    def loss(H, b, c):
        x = solve(H, b, c)
        return jnp.sum(jnp.sin(x)), x

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def compare(name):
    mesh = jax.make_mesh((4,), ("d",))
    sharded, alone, b, specs = cases(mesh)[name]
    data = jax.device_put((H, b, C), tuple(NamedSharding(mesh, spec) for spec in specs))
    with jax.set_mesh(mesh):
        found = jax.device_get(with_gradients(sharded)(*data))
    expected = with_gradients(alone)(H, b, C)
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-6, equal_nan=False)
    if name == "explicit rows":  # A plain call, with no mesh set.
        np.testing.assert_allclose(sharded(*data), expected[1], atol=1e-6)


def elsewhere():
    """Data on another device than the default is checked by one program, and solved there."""
    other = jax.devices()[3]
    model = mg.models.PenalizedQP(1.0, *jax.device_put((B[0], H, C), other), 0.1)
    with compilations() as seen:
        read_request(model, None, None, None, None)
    assert len(seen) == 1
    x = mg.solve(model, tol=1e-9).solution.x
    assert x.devices() == {other}
    np.testing.assert_allclose(x, solution(H, B[0], C), atol=1e-7)
    found = mg.solve_batch(
        lambda b: mg.Problem(f=mg.smooth.LeastSquares(1, b)),
        jax.device_put(B, other),
        method=mg.MGADMM.plain(),
    )
    assert {device for leaf in jax.tree.leaves(found) for device in leaf.devices()} == {other}
    np.testing.assert_allclose(found.solution.x, B, atol=1e-4)
    with pytest.raises(ValueError, match="H holds NaN or inf at index 2, 1"):
        mg.solve(dataclasses.replace(model, H=model.H.at[2, 1].set(np.nan)))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    for name in sys.argv[1:]:
        elsewhere() if name == "elsewhere" else compare(name)
        print("agrees", name)
