"""The record of a run, in a fixed number of slots however long it is."""

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, pytree

SLOTS = 128
# The first checks get a slot each. Later ones share slots, this many for each doubling.
DENSE_SLOTS = 56
SLOTS_PER_DOUBLING = 8


@pytree
class History:
    """Residuals and sigma at up to 128 iterations, which thin out as a run gets long.

    Each field has shape (128,). Slots that a run did not need repeat its last record.
    """

    iteration: Array
    primal_residual: Array
    dual_residual: Array
    sigma: Array


def empty_history(dtype: Data) -> History:
    values = jnp.zeros(SLOTS, dtype)
    return History(jnp.zeros(SLOTS, jnp.int32), values, values, values)


def recorded(history: History, check: Array, record: History) -> History:
    """The history with the record of the check of this number, counted from zero."""
    slot = _slot(check)
    return jax.tree.map(
        lambda past, new: jax.lax.dynamic_update_index_in_dim(past, new, slot, 0), history, record
    )


def padded(history: History, last: History) -> History:
    """The history with the last record in all unused slots."""
    return jax.tree.map(
        lambda past, new: jnp.where(history.iteration > 0, past, new), history, last
    )


def _slot(check: Array) -> Array:
    doublings = jnp.log2(jnp.maximum(check.astype(jnp.float32) / DENSE_SLOTS, 1))
    late = (SLOTS_PER_DOUBLING * doublings).astype(jnp.int32)
    return jnp.minimum(jnp.minimum(check, DENSE_SLOTS) + late, SLOTS - 1)
