"""ADMM with nothing around it: the yardsticks for an iteration and for the first call."""

from typing import Any

import jax
import jax.numpy as jnp

SIGMA, RHO = 0.8, 1.6


def _penalized_step(H: Any, F: Any, b: Any, c: Any, point: tuple) -> tuple:
    """For (91) at gamma = 0, with a step so short that it is stable on any instance here."""
    (x, image, y, z), step = point, 1e-5
    v = x - step * ((F @ x) @ F - b + (z + SIGMA * (image + y - c)) @ H)
    x = v - jnp.clip(v, -step, step)
    image = H @ x
    t = z + SIGMA * (RHO * (image - c) - (1 - RHO) * y)
    return x, image, jnp.maximum(-t / SIGMA, 0), jnp.maximum(t, 0)


@jax.jit
def small_qp(P: Any, q: Any, A: Any, u: Any) -> Any:
    """Ten lines of ADMM for A x <= u, with a stopping test: the least that a user could compile."""
    factor = jax.scipy.linalg.cho_factor(P + A.T @ A)

    def step(carry: tuple) -> tuple:
        _, y, z, _, count = carry
        x = jax.scipy.linalg.cho_solve(factor, (y - z) @ A - q)
        moved = jnp.minimum(A @ x + z, u)
        error = jnp.maximum(abs(A @ x - moved).max(), abs((moved - y) @ A).max())
        return x, moved, z + A @ x - moved, error, count + 1

    start = 0 * q, 0 * u, 0 * u, 1.0, 0
    return jax.lax.while_loop(lambda c: (c[3] > 1e-6) & (c[4] < 10_000), step, start)[0]


@jax.jit
def penalized_qp(H: Any, F: Any, b: Any, c: Any, count: int) -> Any:
    start = 0 * b, 0 * c, 0 * c, 0 * c
    return jax.lax.fori_loop(0, count, lambda _, point: _penalized_step(H, F, b, c, point), start)


@jax.jit
def shared_qps(P: Any, q: Any, A: Any, l: Any, u: Any, count: int) -> Any:
    """One inverse for the whole batch, which lies along the first axis of q, l and u."""
    inverse = jnp.linalg.inv(P + SIGMA * A.T @ A)

    def step(_: int, point: tuple) -> tuple:
        _, y, z = point
        x = ((SIGMA * y - z) @ A - q) @ inverse
        t = RHO * x @ A.T + (1 - RHO) * y + z / SIGMA
        y = jnp.clip(t, l, u)
        return x, y, SIGMA * (t - y)

    return jax.lax.fori_loop(0, count, step, (0 * q, 0 * u, 0 * u))[0]


@jax.jit
def robust_pca(M: Any, count: int) -> Any:
    """Its one array of state is S + z / sigma, and singular values come from the Gram matrix."""
    level = jnp.mean(abs(M))
    threshold = level * max(M.shape) ** 0.5

    def step(_: int, t: Any) -> Any:
        z = jnp.clip(t, -level, level)
        X = M - t + 2 * z
        squares, V = jnp.linalg.eigh(jnp.tensordot(X, X, (0, 0)))
        kept = jnp.maximum(1 - threshold / jnp.sqrt(jnp.maximum(squares, 1e-30)), 0)
        return t + RHO * (M - X @ (V * kept @ V.T) - t + z)

    return jax.lax.fori_loop(0, count, step, jnp.zeros_like(M))
