"""Conjugate gradients that test for convergence only after each run of steps.

JAX's own test after every step, which on a GPU is a round trip to the host.
"""

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.pytrees import Array, inner, ratio
from .spectrum import LinearMap

STEPS_PER_RUN = 20
MOST_RUNS = 25


def conjugate_gradients(apply: LinearMap, right: Array, diagonal: Array, tolerance: float) -> Array:
    """The solution of a definite system with this diagonal, to this relative residual."""

    def step(_: int, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size = carried
        image = apply(direction)
        length = ratio(size, inner(direction, image))
        residual -= length * image
        following = inner(residual, residual / diagonal)
        return (
            x + length * direction,
            residual,
            residual / diagonal + ratio(following, size) * direction,
            following,
        )

    size = inner(right, right / diagonal)
    return jax.lax.while_loop(
        lambda at: any_member(at[0][3] > tolerance**2 * size) & (at[1] < MOST_RUNS),
        lambda at: (jax.lax.fori_loop(0, STEPS_PER_RUN, step, at[0]), at[1] + 1),
        ((jnp.zeros_like(right), right, right / diagonal, size), 0),
    )[0][0]
