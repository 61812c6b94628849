"""A cold start at which a user's own function and its gradient are finite."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Blocks, select
from ..base.reductions import squares, sums
from ..operators.spectrum import probe
from .form import Form, Side

# The entries of the points that are tried in turn, times about 1. The last is the identity matrix.
LEVELS = (0.0, 1.0, 1e-3, -1.0, 1e3, 0.0)


def inside(form: Form, side: Side, given: Blocks | None = None) -> Blocks:
    """The given point, or the first simple one that will do, in the prox term's domain."""
    zeros = form.zeros(side)
    given = zeros if given is None else tuple(map(jnp.asarray, given))
    if side.traits.trusted:
        return given

    def candidate(number: Array) -> Blocks:
        def entries(like: Array) -> Array:
            point = jnp.asarray(LEVELS, like.dtype)[number % len(LEVELS)] * (1 + probe(like) / 4)
            if like.ndim != 2:
                return point
            return point + (number == len(LEVELS) - 1) * jnp.eye(
                len(like), like.shape[1], dtype=like.dtype
            )

        first, *others = select(number % len(LEVELS) == 0, given, tuple(map(entries, zeros)))
        return side.prox.kernel(first, jnp.asarray(1e-6, form.c.dtype)), *others

    def attempt(carry: tuple[Blocks, Array, Array]) -> tuple[Blocks, Array, Array]:
        blocks = candidate(carry[2])
        value, slope = jax.value_and_grad(lambda x: side.smooth_value(x, sum(side.images(x))))(
            blocks
        )
        return blocks, jnp.isfinite(value + sums(squares(slope))[0]), carry[2] + 1

    # If none will do, the count comes round to the first again.
    first = zeros, jnp.asarray(False), jnp.zeros((), np.int32)
    return jax.lax.while_loop(lambda c: ~c[1] & (c[2] <= len(LEVELS)), attempt, first)[0]
