"""A first majorizer for a callable that comes without one. Backtracking corrects its size."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..base.pytrees import Array, Blocks, inner, ratio
from ..operators.spectrum import probe
from ..problem.form import Form, Side

# Up to this many variables each gets its own curvature, at one Hessian product apiece.
LARGEST_EXACT_DIAGONAL = 512


def guess_majorizer(form: Form, side: Side, start: Blocks) -> Blocks | None:
    """The diagonal of the Hessian at the start, less what the known majorizers cover."""
    if side.traits.complete:
        return None
    point, split = ravel_pytree(start)

    def value(flat: Array) -> Array:
        return side.smooth_value(split(flat), sum(side.images(split(flat))))

    def along(direction: Array) -> Array:
        return inner(direction, jax.jvp(jax.grad(value), (point,), (direction,))[1])

    if point.size <= LARGEST_EXACT_DIAGONAL:
        hessian = jax.lax.map(along, jnp.eye(point.size, dtype=point.dtype))
    else:
        hessian = jnp.full_like(point, along(probe(point)) / point.size)
    known = ravel_pytree([block.curvature_diagonal() for block in form.blocks(side)])[0]
    hessian = jnp.where(jnp.isfinite(hessian) & (hessian > 0), hessian, 0)
    typical = ratio(jnp.sum(hessian), jnp.sum(hessian > 0, dtype=point.dtype), 1)
    # A tiny entry is a matter of units, unless it promises a far greater gain than the others do.
    height, slopes = jax.value_and_grad(value)(point)
    gains, large = ratio(slopes**2, hessian, jnp.inf), hessian > 1e-14 * typical
    usual = abs(height) + jnp.max(jnp.where(large, gains, 0))
    hessian = jnp.where(large | (gains <= 1e4 * usual), hessian, typical)
    return split(jnp.maximum(hessian - known, hessian / 100))
